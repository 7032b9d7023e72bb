//! Telling one origin from another, across reboots.
//!
//! Device numbers can change at each boot and inode numbers are reused, so neither will do alone.
//! Where the kernel offers nothing better they are used all the same, because a wrong refusal can
//! be overridden and a wrong match destroys data.

use std::fs::{File, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{io, thread};

use nix::libc;
use nix::sys::statvfs::fstatvfs;
use twox_hash::XxHash3_64;

use crate::sys::clock::unix_nanos;
use crate::sys::{file, host};

/// Longer than a tick of the clock that stamps files.
const TICK: Duration = Duration::from_millis(20);

/// Attributes in sysfs that stay with a device, best first.
const DEVICE_NAMES: [&str; 7] =
    ["dm/uuid", "md/uuid", "wwid", "device/wwid", "serial", "device/serial", "loop/backing_file"];

/// Stored in the label, so these numbers are part of the file format.
#[derive(Clone, Copy)]
enum Scheme {
    InodeAndBirth = 1,
    InodeAndFileSystem = 2,
    DeviceName = 3,
    DeviceNumber = 4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct OriginIdentity {
    /// A scheme and its two words.
    pub name: [u64; 3],
    /// A file's volume and the device under that, each zero if unknown. A snapshot of either keeps
    /// the file's inode and birth time.
    pub place: [u64; 2],
}

impl OriginIdentity {
    pub fn of(file: &File, metadata: &Metadata) -> io::Result<Self> {
        if metadata.file_type().is_block_device() {
            let name = device_name(metadata.rdev())?;
            let (scheme, words) = name
                .map_or((Scheme::DeviceNumber, [metadata.rdev(), 0]), |name| {
                    (Scheme::DeviceName, name)
                });
            return Ok(Self { name: [scheme as u64, words[0], words[1]], place: [0; 2] });
        }
        let file_system = fstatvfs(file)?.filesystem_id() as _;
        let (scheme, second) = match metadata.created() {
            Ok(birth) => {
                // The next file to get this inode must be born in a later tick. No file can get the
                // inode while this one is open.
                if birth.elapsed().is_ok_and(|age| age < TICK) {
                    thread::sleep(TICK);
                }
                (Scheme::InodeAndBirth, unix_nanos(birth))
            }
            Err(_) => (Scheme::InodeAndFileSystem, file_system),
        };
        let volume = if host::numbers_its_volumes(file)? { file_system } else { 0 };
        let device = device_name(metadata.dev())?.map_or(0, |[name, place]| name ^ place);
        Ok(Self { name: [scheme as u64, metadata.ino(), second], place: [volume, device] })
    }

    /// What both identities know together, unless they are of different origins.
    pub fn merged(self, other: Self) -> Option<Self> {
        let agree = |(ours, its): (u64, u64)| ours == its || ours == 0 || its == 0;
        let is_same = self.name == other.name && self.place.into_iter().zip(other.place).all(agree);
        is_same.then(|| Self { place: [0, 1].map(|i| self.place[i] | other.place[i]), ..self })
    }
}

/// Hashes of a device's lasting name, and of where it starts in what has that name.
fn device_name(number: u64) -> io::Result<Option<[u64; 2]>> {
    let (major, minor) = (libc::major(number as _), libc::minor(number as _));
    let own = PathBuf::from(format!("/sys/dev/block/{major}:{minor}"));
    // A partition has no name of its own, so it goes by its disk's and by where it starts.
    let start = attribute(&own, "start")?;
    let disk = if start.is_some() { own.join("..") } else { own };
    let name = DEVICE_NAMES.iter().find_map(|name| attribute(&disk, name).transpose());
    let Some(name) = name.transpose()? else { return Ok(None) };
    let place = [start, attribute(&disk, "loop/offset")?].map(Option::unwrap_or_default);
    Ok(Some([name, place.join(&b' ')].map(|text| XxHash3_64::oneshot(&text))))
}

fn attribute(device: &Path, name: &str) -> io::Result<Option<Vec<u8>>> {
    let text = file::read_if_shown(&device.join(name))?;
    Ok(Some(text.trim_ascii().to_vec()).filter(|text| !text.is_empty()))
}
