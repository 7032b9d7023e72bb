//! A disk that keeps only what it was asked to keep.
//!
//! This test program defines `msync` itself, so the library's calls come here. Each sector has a
//! list of the contents that it has had since it was last synced, and a power cut leaves it with
//! any one of them. The file likewise has any length that it has had since a sync of any part of it,
//! and new space starts as zeros. The program also defines `fsync` and `fdatasync`. A cache that
//! changes its file needs a whole [`volume`].

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use crate::volume;

const SECTOR: usize = 512;
const HEADER_SECTORS: usize = 128;

thread_local!(static DISK: RefCell<Option<Disk>> = const { RefCell::new(None) });

thread_local!(static SYNCED_FILES: RefCell<Vec<PathBuf>> = const { RefCell::new(Vec::new()) });

thread_local!(static MSYNC_CALLS: Cell<usize> = const { Cell::new(0) });

pub struct Disk {
    path: PathBuf,
    versions: Vec<Vec<[u8; SECTOR]>>,
    /// In sectors. The last is that of `versions`.
    lengths: Vec<usize>,
    pub random: fastrand::Rng,
    /// `msync` insists on this alignment, as a kernel with such pages does.
    pub page_size: usize,
    /// Cuts in the middle of syncs, for the test to collect.
    pub cuts_during_syncs: Vec<Vec<u8>>,
    /// Syncs fail once this many more have succeeded, and only that once.
    pub fail_after: Option<usize>,
    /// The file that the cache is in front of, which loses power at the same instant.
    pub origin: Option<Box<Disk>>,
    /// Cuts of the cache and its origin. With an origin, those in the middle of syncs come here.
    pub cuts_with_origin: Vec<[Vec<u8>; 2]>,
}

/// Puts the file on the simulated disk, as it is now, for this thread.
pub fn attach(path: &Path, seed: u64) {
    DISK.set(Some(Disk::new(path, seed)));
}

pub fn with<T>(action: impl FnOnce(&mut Disk) -> T) -> T {
    DISK.with_borrow_mut(|disk| action(disk.as_mut().unwrap()))
}

/// The cuts during the syncs since the last call, and one now.
pub fn cuts() -> Vec<Vec<u8>> {
    with(|disk| {
        disk.collect_cut();
        std::mem::take(&mut disk.cuts_during_syncs)
    })
}

impl Disk {
    pub fn new(path: &Path, seed: u64) -> Self {
        let bytes = std::fs::read(path).unwrap();
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            path: path.to_owned(),
            versions: bytes.as_chunks().0.iter().map(|sector| vec![*sector]).collect(),
            lengths: vec![bytes.len() / SECTOR],
            page_size: random.choice([4 << 10, 16 << 10, 64 << 10]).unwrap(),
            random,
            cuts_during_syncs: Vec::new(),
            fail_after: None,
            origin: None,
            cuts_with_origin: Vec::new(),
        }
    }

    /// For a new file, of which nothing has reached the disk.
    pub fn blank(path: &Path, seed: u64) -> Self {
        let mut disk = Self::new(path, seed);
        disk.versions.fill(vec![[0; SECTOR]]);
        disk.observe();
        disk
    }

    /// Notes that these bytes, and the file's length, are on the disk as they were last observed.
    pub fn keep(&mut self, range: Range<usize>) {
        keep_newest(&mut self.versions[range.start / SECTOR..range.end.div_ceil(SECTOR)]);
        self.lengths = vec![self.versions.len()];
    }

    pub fn keep_all(&mut self) {
        self.keep(0..self.versions.len() * SECTOR);
    }

    /// Notes that the kernel may have written any sector back as it is now.
    pub fn observe(&mut self) {
        let bytes = std::fs::read(&self.path).unwrap();
        let length = bytes.len() / SECTOR;
        assert!(length >= self.versions.len(), "the file has been shortened");
        if length > self.versions.len() {
            self.versions.resize(length, vec![[0; SECTOR]]);
            self.lengths.push(length);
        }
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
        // Recovery turns on which few sectors of the header agree, so those often go their own ways.
        if self.origin.is_none() && random.u8(..3) == 0 {
            let header = image.as_chunks_mut().0.iter_mut().take(HEADER_SECTORS);
            header.zip(&self.versions).for_each(|(sector, all)| *sector = *any_of(all, random));
        }
        let (shortest, length) = (self.lengths[0], *any_of(&self.lengths, random));
        // One call may lengthen the file in several steps.
        let length = if random.u8(..8) == 0 { random.usize(shortest..=length) } else { length };
        image.truncate(length * SECTOR);
        image
    }

    /// Keeps a cut of this instant for the test to judge later.
    pub fn collect_cut(&mut self) {
        self.observe();
        let cut = self.cut();
        match &mut self.origin {
            Some(origin) => {
                origin.observe();
                self.cuts_with_origin.push([cut, origin.cut()]);
            }
            None => self.cuts_during_syncs.push(cut),
        }
    }

    fn sync(&mut self, ranges: Vec<Range<usize>>) -> Result<(), Errno> {
        if !ranges[0].start.is_multiple_of(self.page_size) {
            return Err(Errno::EINVAL);
        }
        self.collect_cut();
        let fails = self.fail_after == Some(0);
        self.fail_after = self.fail_after.and_then(|left| left.checked_sub(1));
        if fails {
            return Err(Errno::EIO);
        }
        ranges.into_iter().for_each(|range| self.keep(range));
        Ok(())
    }

    fn sync_file(&mut self, path: &Path) {
        if self.path == path {
            self.collect_cut();
            self.keep_all();
        } else if self.origin.as_ref().is_some_and(|origin| origin.path == path) {
            self.collect_cut();
            self.origin.as_mut().unwrap().keep_all();
        }
    }
}

/// One of a list that goes from old to new. Its two ends are the likeliest.
fn any_of<'a, T>(versions: &'a [T], random: &mut fastrand::Rng) -> &'a T {
    let (any, newest) = (random.usize(..versions.len()), versions.len() - 1);
    &versions[random.choice([0, any, newest]).unwrap()]
}

/// The inode that a stretch of memory maps, and the parts of that file, in order of their addresses.
pub fn mapped_at(memory: Range<usize>) -> Option<(u64, Vec<Range<usize>>)> {
    let hex = |text: &str| usize::from_str_radix(text, 16).unwrap();
    let (mut inode, mut parts) = (None, Vec::new());
    for line in std::fs::read_to_string("/proc/self/maps").unwrap().lines() {
        let (start, end) = line.split_once(' ').unwrap().0.split_once('-').unwrap();
        let (from, to) = (memory.start.max(hex(start)), memory.end.min(hex(end)));
        if from < to {
            let fields: Vec<_> = line.split_whitespace().collect();
            let (file, offset) = (fields[4].parse().unwrap(), hex(fields[2]) + from - hex(start));
            assert_eq!(*inode.get_or_insert(file), file, "one sync spans two files");
            parts.push(offset..offset + to - from);
        }
    }
    Some((inode?, parts))
}

/// What a sync does to the lists of contents that a cut may leave.
pub fn keep_newest<T>(lists: &mut [Vec<T>]) {
    for versions in lists {
        versions.drain(..versions.len() - 1);
    }
}

/// This thread's, on any file.
pub fn msync_calls() -> usize {
    MSYNC_CALLS.get()
}

#[unsafe(no_mangle)]
extern "C" fn msync(address: *mut c_void, len: usize, flags: c_int) -> c_int {
    MSYNC_CALLS.set(MSYNC_CALLS.get() + 1);
    let memory = address as usize..address as usize + len;
    if flags & nix::libc::MS_SYNC != 0 {
        volume::with(|volume| volume.note_msync(memory.clone()));
    }
    let outcome = DISK.with_borrow_mut(|disk| {
        let disk = disk.as_mut().filter(|_| flags & nix::libc::MS_SYNC != 0)?;
        let (inode, parts) = mapped_at(memory)?;
        (inode == disk.path.metadata().ok()?.ino()).then(|| disk.sync(parts))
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
    let link = PathBuf::from(format!("/proc/self/fd/{descriptor}"));
    if let Ok(path) = std::fs::read_link(&link) {
        volume::with(|volume| volume.note_fsync(&link));
        DISK.with_borrow_mut(|disk| disk.iter_mut().for_each(|disk| disk.sync_file(&path)));
        SYNCED_FILES.with_borrow_mut(|files| files.push(path));
    }
    0
}

#[unsafe(no_mangle)]
extern "C" fn fdatasync(descriptor: c_int) -> c_int {
    fsync(descriptor)
}
