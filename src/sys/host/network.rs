//! Telling which of Linux's file systems other machines may have mounted too.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use nix::sys::stat::{major, minor};

use super::own::magic;
use crate::sys::file::read_if_shown;

const FUSE: u32 = 0x6573_5546;

/// How the names of FUSE's network file systems begin, in lower case.
const OVER_FUSE: [&str; 27] = [
    "alluxio",
    "blobfuse",
    "ceph",
    "cubefs",
    "curlftpfs",
    "davfs",
    "dfuse",
    "gcsfuse",
    "geesefs",
    "glusterfs",
    "goofys",
    "gvfs",
    "juicefs",
    "kbfs",
    "lizardfs",
    "mfs",
    "moosefs",
    "mountpoint-s3",
    "nfs",
    "onedriver",
    "ossfs",
    "rclone",
    "s3fs",
    "saunafs",
    "seaweedfs",
    "smbnetfs",
    "sshfs",
];

/// The name of the file's file system, if other machines may have it mounted too.
pub(crate) fn network_file_system(file: &File) -> io::Result<Option<String>> {
    let name = match magic(file)? {
        0x6969 => "NFS",
        0x517b | 0xff53_4d42 | 0xfe53_4d42 => "SMB",
        0x00c3_6400 => "Ceph",
        0x0102_1997 => "9P",
        0x5346_414f | 0x6b41_4653 => "AFS",
        0x7375_7245 => "Coda",
        0x0bd0_0bd0 => "Lustre",
        0x0116_1970 => "GFS2",
        0x7461_636f => "OCFS2",
        FUSE => {
            let (device, mounts) = (file.metadata()?.dev(), "/proc/thread-self/mountinfo");
            let device = format!("{}:{}", major(device), minor(device));
            let mounts = read_if_shown(mounts.as_ref())?;
            return Ok(over_fuse(&String::from_utf8_lossy(&mounts), &device));
        }
        _ => return Ok(None),
    };
    Ok(Some(name.into()))
}

/// A FUSE program names itself in the mount's type, as in `fuse.sshfs`, or else in its source.
fn over_fuse(mounts: &str, device: &str) -> Option<String> {
    let mount = mounts.lines().find(|mount| mount.split(' ').nth(2) == Some(device))?;
    let mut fields = mount.split_once(" - ")?.1.split(' ');
    let (kind, source) = (fields.next()?, fields.next()?);
    let name = kind.strip_prefix("fuse.").or(source.split('#').next())?;
    let lower = name.to_ascii_lowercase();
    (name.contains("://") || OVER_FUSE.iter().any(|known| lower.starts_with(known)))
        .then(|| if name.contains("://") { "WebDAV" } else { name }.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fuse_mount_is_known_by_its_type_or_else_its_source() {
        for (kind_and_source, expected) in [
            ("fuse.sshfs user@host:/data", Some("sshfs")),
            ("fuse.glusterfs host:/volume", Some("glusterfs")),
            ("fuse.ceph-fuse ceph-fuse", Some("ceph-fuse")),
            ("fuse sshfs#user@host:", Some("sshfs")),
            ("fuse blobfuse2", Some("blobfuse2")),
            ("fuse https://host/dav", Some("WebDAV")),
            ("fuse /home/sshfs", None),
            ("fuse.gocryptfs sshfs", None),
            ("fuseblk /dev/sda1", None),
        ] {
            let mounts = format!(
                "20 1 0:4 / /other rw - fuse.rclone remote: rw\n\
                 21 1 0:44 / /a\\040-\\040b rw shared:1 - {kind_and_source} rw\n"
            );
            assert_eq!(over_fuse(&mounts, "0:44").as_deref(), expected, "{kind_and_source}");
        }
    }
}
