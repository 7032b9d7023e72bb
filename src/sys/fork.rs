//! Noticing a fork, and giving the child locks of its own.

use std::cell::Cell;
use std::io;
use std::mem::ManuallyDrop;
use std::sync::MutexGuard;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use nix::libc;

use super::lock::{self, Table};
use super::streams::{self, Placeholders};

static GENERATION: AtomicU32 = AtomicU32::new(1);

/// Differs between a process and any descendant forked after a cache was opened. Never zero.
#[inline]
pub(crate) fn generation() -> u32 {
    GENERATION.load(Relaxed)
}

/// A number whose low bits concurrent threads, of any process, are unlikely to share.
#[inline]
pub(crate) fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static KNOWN: Cell<(u32, usize)> = const { Cell::new((0, 0)) });
    if KNOWN.get().0 != generation() {
        // The workers of a server have neighbouring IDs, so the threads of each are set apart.
        let number = std::process::id() as usize + 23 * THREADS.fetch_add(1, Relaxed);
        KNOWN.set((generation(), number));
    }
    KNOWN.get().1
}

/// Installs the fork handlers. Call it before relying on [`generation`].
pub(crate) fn watch() -> io::Result<()> {
    static mut ONCE: libc::pthread_once_t = libc::PTHREAD_ONCE_INIT;
    static ERROR: AtomicU32 = AtomicU32::new(0);

    // The library's two mutexes are held across a fork, so that no other thread has either.
    type Held = ManuallyDrop<(MutexGuard<'static, Table>, MutexGuard<'static, Placeholders>)>;
    thread_local!(static HELD: Cell<Option<Held>> = const { Cell::new(None) });

    extern "C" fn install() {
        // SAFETY: the handlers are plain functions that do not unwind.
        let status = unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
        ERROR.store(status as u32, Relaxed);
    }
    extern "C" fn before() {
        // A fork in the middle of `install` has the child install the handlers a second time.
        let held = HELD.take();
        HELD.set(
            held.or_else(|| Some(ManuallyDrop::new((lock::table(), streams::placeholders())))),
        );
    }
    extern "C" fn in_parent() {
        drop(HELD.take().map(ManuallyDrop::into_inner));
    }
    extern "C" fn in_child() {
        if let Some((mut table, mut placeholders)) = HELD.take().map(ManuallyDrop::into_inner) {
            let errno = nix::errno::Errno::last_raw();
            GENERATION.fetch_add(1, Relaxed);
            placeholders.remove();
            drop(placeholders);
            table.part_from_parent();
            nix::errno::Errno::set_raw(errno);
        }
    }

    #[cfg(target_os = "macos")]
    let install = Some(install as unsafe extern "C" fn());
    // SAFETY: only `pthread_once` touches `ONCE`. Unlike `std::sync::Once`, it copes with a
    // fork while another thread is inside it.
    unsafe { libc::pthread_once(&raw mut ONCE, install) };
    match ERROR.load(Relaxed) {
        0 => Ok(()),
        errno => Err(io::Error::from_raw_os_error(errno as i32)),
    }
}
