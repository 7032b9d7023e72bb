//! A directory on the simulated disk, for caches that move from one file to another.
//!
//! Each file has a [`Disk`] of its own, whether or not it has a name. Each name has a list of the
//! files that it has led to since the directory was last synced, and a cut leaves any one of them.

use std::cell::RefCell;
use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use crate::disk::{Disk, keep_newest};

type Shared = Arc<Mutex<Volume>>;

thread_local!(static VOLUME: RefCell<Option<Shared>> = const { RefCell::new(None) });

/// The one volume that the timers of autosync reach, and the process that it belongs to. A forked
/// child must leave the lock alone, since another thread may have held it.
static FOR_TIMERS: Mutex<Option<Shared>> = Mutex::new(None);
static TIMERS_PROCESS: AtomicU32 = AtomicU32::new(0);

/// What a power cut leaves under the two names.
pub struct Cut {
    pub cache: Vec<u8>,
    pub backup: Option<Vec<u8>>,
}

pub struct Volume {
    paths: [PathBuf; 2],
    /// For each path, the inodes that it may lead to.
    names: [Vec<Option<u64>>; 2],
    /// A file is held open, so that it can be read after it has lost its name.
    files: Vec<(u64, Disk, File)>,
    random: fastrand::Rng,
    cuts: Vec<Cut>,
    pub cuts_per_sync: usize,
    /// The calls of `msync` that spanned several mappings.
    pub scattered_syncs: usize,
}

pub fn backup_of(cache: &Path) -> PathBuf {
    cache.with_extension("backup")
}

/// Puts the directory of a cache on the simulated disk, as it is now, for this thread.
pub fn attach(cache: &Path, seed: u64) {
    let mut volume = Volume {
        paths: [cache.into(), backup_of(cache)],
        names: Default::default(),
        files: Vec::new(),
        random: fastrand::Rng::with_seed(seed),
        cuts: Vec::new(),
        cuts_per_sync: 1,
        scattered_syncs: 0,
    };
    volume.adopt(cache).keep_all();
    volume.observe();
    VOLUME.set(Some(Arc::new(Mutex::new(volume))));
}

/// Runs `action` with no volume, or with one that it attaches for itself.
pub fn aside<T>(action: impl FnOnce() -> T) -> T {
    let (volume, result) = (VOLUME.take(), action());
    VOLUME.set(volume);
    result
}

/// Lets the timers of autosync sync this thread's volume too. Only one test may do that.
pub fn share_with_timers() {
    *FOR_TIMERS.lock().unwrap() = VOLUME.with_borrow(Clone::clone);
    TIMERS_PROCESS.store(std::process::id(), SeqCst);
}

/// Runs `action` if this thread has a volume.
pub fn with<T>(action: impl FnOnce(&mut Volume) -> T) -> Option<T> {
    let is_timer = TIMERS_PROCESS.load(SeqCst) == std::process::id()
        && std::thread::current().name() == Some("ringcache-sync");
    let volume = if is_timer {
        FOR_TIMERS.lock().unwrap().clone()
    } else {
        VOLUME.with_borrow(Clone::clone)
    };
    volume.map(|volume| action(&mut volume.lock().unwrap()))
}

/// The cuts during the syncs since the last call, and `now` more.
pub fn cuts(now: usize) -> Vec<Cut> {
    let take = |volume: &mut Volume| {
        volume.collect_cuts(now);
        std::mem::take(&mut volume.cuts)
    };
    with(take).unwrap()
}

impl Volume {
    pub fn note_msync(&mut self, memory: Range<usize>) {
        let Some((inode, parts)) = crate::disk::mapped_at(memory) else { return };
        if self.disk(inode).is_some() {
            self.collect_cuts(self.cuts_per_sync);
            self.scattered_syncs += usize::from(parts.len() > 1);
            parts.into_iter().for_each(|part| self.disk(inode).unwrap().keep(part));
        }
    }

    /// `link` leads to the file or directory, even if that has no name.
    pub fn note_fsync(&mut self, link: &Path) {
        let (real, directory) = (std::fs::read_link(link).unwrap(), self.paths[0].parent());
        // The images that a test judges lie in the same directory.
        let is_image = real.extension().is_some_and(|it| it == "copy");
        if Some(&*real) == directory {
            self.collect_cuts(1);
            keep_newest(&mut self.names);
        } else if real.parent() == directory && !is_image {
            self.collect_cuts(1);
            self.adopt(link).keep_all();
        }
    }

    fn disk(&mut self, inode: u64) -> Option<&mut Disk> {
        self.files.iter_mut().find(|it| it.0 == inode).map(|it| &mut it.1)
    }

    /// A file that is seen for the first time has nothing on the disk yet.
    fn adopt(&mut self, path: &Path) -> &mut Disk {
        let file = File::open(path).unwrap();
        let inode = file.metadata().unwrap().ino();
        if self.disk(inode).is_none() {
            let link = format!("/proc/self/fd/{}", file.as_raw_fd());
            self.files.push((inode, Disk::blank(link.as_ref(), self.random.u64(..)), file));
        }
        self.disk(inode).unwrap()
    }

    fn observe(&mut self) {
        for (number, path) in self.paths.clone().iter().enumerate() {
            let inode = path.metadata().ok().map(|it| it.ino());
            if self.names[number].last() != Some(&inode) {
                self.names[number].push(inode);
                inode.inspect(|_| _ = self.adopt(path));
            }
        }
        // The newest file may be waiting for its name. No cut can lead to any other that has none.
        let newest = self.files.last().map(|it| it.0);
        let named = self.names.concat();
        self.files.retain(|it| Some(it.0) == newest || named.contains(&Some(it.0)));
        self.files.iter_mut().for_each(|it| it.1.observe());
    }

    fn collect_cuts(&mut self, count: usize) {
        self.observe();
        for _ in 0..count {
            let [cache, backup] = [0, 1].map(|number| {
                let names = &self.names[number];
                // Among many files, the newest would seldom have its turn.
                let any = self.random.usize(..names.len());
                let inode = names[if self.random.bool() { any } else { names.len() - 1 }];
                inode.map(|inode| self.disk(inode).unwrap().cut())
            });
            self.cuts.push(Cut { cache: cache.unwrap(), backup });
        }
    }
}
