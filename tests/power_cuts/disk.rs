//! A disk that keeps only what it was asked to keep.
//!
//! This test program defines `msync` itself, so the library's calls come here. Each sector has a
//! list of the contents that it has had since it was last synced, and a power cut leaves it with
//! any one of them. It also defines `fsync` and `fdatasync`, which only note their file.

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

const SECTOR: usize = 512;

thread_local!(static DISK: RefCell<Option<Disk>> = const { RefCell::new(None) });

thread_local!(static SYNCED_FILES: RefCell<Vec<PathBuf>> = const { RefCell::new(Vec::new()) });

thread_local!(static MSYNC_CALLS: Cell<usize> = const { Cell::new(0) });

pub struct Disk {
    path: PathBuf,
    versions: Vec<Vec<[u8; SECTOR]>>,
    pub random: fastrand::Rng,
    /// `msync` insists on this alignment, as a kernel with such pages does.
    pub page_size: usize,
    /// Cuts in the middle of syncs, for the test to collect.
    pub cuts_during_syncs: Vec<Vec<u8>>,
    /// Syncs fail once this many more have succeeded, and only that once.
    pub fail_after: Option<usize>,
}

/// Puts the file on the simulated disk, as it is now, for this thread.
pub fn attach(path: &Path, seed: u64) {
    let bytes = std::fs::read(path).unwrap();
    let mut random = fastrand::Rng::with_seed(seed);
    DISK.set(Some(Disk {
        path: path.to_owned(),
        versions: bytes.as_chunks().0.iter().map(|sector| vec![*sector]).collect(),
        page_size: random.choice([4 << 10, 16 << 10, 64 << 10]).unwrap(),
        random,
        cuts_during_syncs: Vec::new(),
        fail_after: None,
    }));
}

pub fn with<T>(action: impl FnOnce(&mut Disk) -> T) -> T {
    DISK.with_borrow_mut(|disk| action(disk.as_mut().unwrap()))
}

impl Disk {
    /// Notes that the kernel may have written any sector back as it is now.
    pub fn observe(&mut self) {
        let bytes = std::fs::read(&self.path).unwrap();
        for (versions, sector) in self.versions.iter_mut().zip(bytes.as_chunks().0) {
            if versions.last() != Some(sector) {
                versions.push(*sector);
            }
        }
    }

    /// What the file may hold after a power cut now.
    pub fn cut(&mut self) -> Vec<u8> {
        let random = &mut self.random;
        // Sectors share a fate in runs, and most runs have one of two fates. Otherwise almost
        // every cut would break the log at its first unsynced record.
        let run = random.choice([1, 8, 32, 128]).unwrap();
        let usual = random.choice([0.0, 0.999, 0.999, 0.5]).unwrap();
        let odds = random.choice([0.0, 0.02, 0.2, 1.0]).unwrap();
        let mut image = Vec::with_capacity(self.versions.len() * SECTOR);
        for sectors in self.versions.chunks(run) {
            let age = if random.f64() < odds { random.f64() } else { usual };
            for versions in sectors {
                image.extend_from_slice(&versions[(age * versions.len() as f64) as usize]);
            }
        }
        image
    }

    fn sync(&mut self, range: Range<usize>) -> Result<(), Errno> {
        if !range.start.is_multiple_of(self.page_size) {
            return Err(Errno::EINVAL);
        }
        self.observe();
        let cut = self.cut();
        self.cuts_during_syncs.push(cut);
        let fails = self.fail_after == Some(0);
        self.fail_after = self.fail_after.and_then(|left| left.checked_sub(1));
        if fails {
            return Err(Errno::EIO);
        }
        for versions in &mut self.versions[range.start / SECTOR..range.end.div_ceil(SECTOR)] {
            versions.drain(..versions.len() - 1);
        }
        Ok(())
    }

    /// The offset in this disk's file that `address` maps, if it maps that file.
    fn offset_of(&self, address: usize) -> Option<usize> {
        use std::os::unix::fs::MetadataExt;
        let inode = self.path.metadata().ok()?.ino().to_string();
        let hex = |text: &str| usize::from_str_radix(text, 16).unwrap();
        std::fs::read_to_string("/proc/self/maps").unwrap().lines().find_map(|line| {
            let fields: Vec<_> = line.split_whitespace().collect();
            let (start, end) = fields[0].split_once('-').unwrap();
            let inside = (hex(start)..hex(end)).contains(&address) && fields[4] == inode;
            inside.then(|| hex(fields[2]) + address - hex(start))
        })
    }
}

/// This thread's, on any file.
pub fn msync_calls() -> usize {
    MSYNC_CALLS.get()
}

#[unsafe(no_mangle)]
extern "C" fn msync(address: *mut c_void, len: usize, flags: c_int) -> c_int {
    MSYNC_CALLS.set(MSYNC_CALLS.get() + 1);
    let outcome = DISK.with_borrow_mut(|disk| {
        let disk = disk.as_mut().filter(|_| flags & nix::libc::MS_SYNC != 0)?;
        let start = disk.offset_of(address as usize)?;
        Some(disk.sync(start..start + len))
    });
    outcome.and_then(Result::err).map_or(0, |errno| {
        errno.set();
        -1
    })
}

/// The files and directories that this thread has synced since the last call.
pub fn take_synced_files() -> Vec<PathBuf> {
    SYNCED_FILES.take()
}

#[unsafe(no_mangle)]
extern "C" fn fsync(descriptor: c_int) -> c_int {
    let path = std::fs::read_link(format!("/proc/self/fd/{descriptor}"));
    SYNCED_FILES.with_borrow_mut(|files| files.extend(path));
    0
}

#[unsafe(no_mangle)]
extern "C" fn fdatasync(descriptor: c_int) -> c_int {
    fsync(descriptor)
}
