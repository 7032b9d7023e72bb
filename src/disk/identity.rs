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
use crate::sys::file;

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

/// A scheme and its two words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Identity(pub [u64; 3]);

impl Identity {
    pub fn of(file: &File, metadata: &Metadata) -> io::Result<Self> {
        if metadata.file_type().is_block_device() {
            return Self::of_device(metadata.rdev());
        }
        let Ok(birth) = metadata.created() else {
            let file_system = fstatvfs(file)?.filesystem_id();
            return Ok(Self::new(Scheme::InodeAndFileSystem, metadata.ino(), file_system as _));
        };
        // The next file to get this inode must be born in a later tick. None can while it is open.
        if birth.elapsed().is_ok_and(|age| age < TICK) {
            thread::sleep(TICK);
        }
        Ok(Self::new(Scheme::InodeAndBirth, metadata.ino(), unix_nanos(birth)))
    }

    fn of_device(number: u64) -> io::Result<Self> {
        let (major, minor) = (libc::major(number as _), libc::minor(number as _));
        let own = PathBuf::from(format!("/sys/dev/block/{major}:{minor}"));
        // A partition has no name of its own, so it goes by its disk's and by where it starts.
        let start = attribute(&own, "start")?;
        let disk = if start.is_some() { own.join("..") } else { own };
        let name = DEVICE_NAMES.iter().find_map(|name| attribute(&disk, name).transpose());
        let Some(name) = name.transpose()? else {
            return Ok(Self::new(Scheme::DeviceNumber, number, 0));
        };
        let place = [start, attribute(&disk, "loop/offset")?].map(Option::unwrap_or_default);
        let [name, place] = [name, place.join(&b' ')].map(|text| XxHash3_64::oneshot(&text));
        Ok(Self::new(Scheme::DeviceName, name, place))
    }

    fn new(scheme: Scheme, first: u64, second: u64) -> Self {
        Self([scheme as u64, first, second])
    }
}

fn attribute(device: &Path, name: &str) -> io::Result<Option<Vec<u8>>> {
    let text = file::read_if_shown(&device.join(name))?;
    Ok(Some(text.trim_ascii().to_vec()).filter(|text| !text.is_empty()))
}
