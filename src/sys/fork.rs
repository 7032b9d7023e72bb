//! Descriptors that a forked child does not inherit.
//!
//! An open-file-description lock lasts until the last copy of its descriptor closes. A child
//! that kept a copy would make a dead parent look alive, so a fork handler closes them all.

use std::cell::{Cell, UnsafeCell};
use std::fs::File;
use std::io;
use std::os::fd::{BorrowedFd, IntoRawFd, RawFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};

use nix::libc;

static GENERATION: AtomicU32 = AtomicU32::new(1);
static REGISTRY: Registry =
    Registry { busy: AtomicBool::new(false), descriptors: UnsafeCell::new(Vec::new()) };

/// Differs between a process and any descendant forked after a cache was opened. Never zero.
#[inline]
pub(crate) fn generation() -> u32 {
    GENERATION.load(Relaxed)
}

/// A small number that concurrent threads, of any process, are unlikely to share.
#[inline]
pub(crate) fn thread_number() -> usize {
    thread_local!(static KNOWN: Cell<(u32, usize)> = const { Cell::new((0, 0)) });
    if KNOWN.get().0 != generation() {
        KNOWN.set((generation(), nix::unistd::gettid().as_raw() as usize));
    }
    KNOWN.get().1
}

/// Installs the fork handlers. Call it before relying on [`generation`].
pub(crate) fn watch() -> io::Result<()> {
    static mut ONCE: libc::pthread_once_t = libc::PTHREAD_ONCE_INIT;
    static ERROR: AtomicU32 = AtomicU32::new(0);

    extern "C" fn install() {
        // SAFETY: the handlers are plain functions that do not unwind.
        let status = unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
        ERROR.store(status as u32, Relaxed);
    }
    extern "C" fn before() {
        REGISTRY.acquire();
    }
    extern "C" fn in_parent() {
        REGISTRY.release();
    }
    extern "C" fn in_child() {
        // SAFETY: `before` took the registry, and the child has no other thread.
        for descriptor in unsafe { &mut *REGISTRY.descriptors.get() }.drain(..) {
            close(descriptor);
        }
        GENERATION.fetch_add(1, Relaxed);
        REGISTRY.release();
    }

    // SAFETY: only `pthread_once` touches `ONCE`. Unlike `std::sync::Once`, it copes with a
    // fork while another thread is inside it.
    unsafe { libc::pthread_once(&raw mut ONCE, install) };
    match ERROR.load(Relaxed) {
        0 => Ok(()),
        errno => Err(io::Error::from_raw_os_error(errno as i32)),
    }
}

/// A descriptor of this process alone.
#[derive(Debug)]
pub(crate) struct Uninherited {
    descriptor: RawFd,
    generation: u32,
}

impl Uninherited {
    pub fn open(open: impl FnOnce() -> io::Result<File>) -> io::Result<Self> {
        // Opening inside the registry keeps a fork from slipping in before the entry exists.
        REGISTRY.with(|descriptors| {
            let descriptor = open()?.into_raw_fd();
            descriptors.push(descriptor);
            Ok(Self { descriptor, generation: generation() })
        })
    }

    /// The descriptor, or `None` in a child, where it is closed.
    pub fn get(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: within its generation the descriptor stays open until `self` is dropped.
        (self.generation == generation())
            .then(|| unsafe { BorrowedFd::borrow_raw(self.descriptor) })
    }
}

impl Drop for Uninherited {
    fn drop(&mut self) {
        if self.generation == generation() {
            REGISTRY.with(|descriptors| {
                descriptors.retain(|&other| other != self.descriptor);
                close(self.descriptor);
            });
        }
    }
}

fn close(descriptor: RawFd) {
    // SAFETY: the registry owns the descriptor, and each caller has just removed it.
    unsafe { libc::close(descriptor) };
}

/// A list behind a lock that one fork handler can take and another release, as `Mutex` cannot.
struct Registry {
    busy: AtomicBool,
    descriptors: UnsafeCell<Vec<RawFd>>,
}

// SAFETY: `descriptors` is touched only between `acquire` and `release`.
unsafe impl Sync for Registry {}

impl Registry {
    fn acquire(&self) {
        while self.busy.swap(true, Acquire) {
            std::thread::sleep(std::time::Duration::from_micros(10));
        }
    }

    fn release(&self) {
        self.busy.store(false, Release);
    }

    fn with<T>(&self, action: impl FnOnce(&mut Vec<RawFd>) -> T) -> T {
        self.acquire();
        // SAFETY: the lock is held, and no action in this module re-enters it.
        let result = action(unsafe { &mut *self.descriptors.get() });
        self.release();
        result
    }
}
