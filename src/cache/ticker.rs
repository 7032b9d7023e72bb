//! Pausing a future on any runtime. One thread wakes all that wait, and is idle while none does.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use arc_swap::ArcSwapOption;

use crate::sys::fork;

const TICK: Duration = Duration::from_millis(2);

/// With the fork generation that has the thread. A forked child starts its own.
static TICKER: ArcSwapOption<(u32, Sender<Waker>)> = ArcSwapOption::const_empty();

pub(super) async fn sleep(pause: Duration) -> io::Result<()> {
    let start = Instant::now();
    poll_fn(|context| {
        if start.elapsed() >= pause {
            return Poll::Ready(Ok(()));
        }
        match wake_soon(context.waker().clone()) {
            Ok(()) => Poll::Pending,
            failed => Poll::Ready(failed),
        }
    })
    .await
}

fn wake_soon(waker: Waker) -> io::Result<()> {
    let waker = match TICKER.load().as_deref().filter(|it| it.0 == fork::generation()) {
        Some((_, ticker)) => match ticker.send(waker) {
            Ok(()) => return Ok(()),
            // A waker has panicked, and ended the thread.
            Err(unsent) => unsent.0,
        },
        None => waker,
    };
    let (sender, wakers) = channel();
    thread::Builder::new().name("ringcache-ticker".into()).spawn(move || {
        for first in std::iter::once(waker).chain(&wakers) {
            thread::sleep(TICK);
            // Gathered first, since a woken task may be back at once.
            let others = Vec::from_iter(wakers.try_iter());
            std::iter::once(first).chain(others).for_each(Waker::wake);
        }
    })?;
    // The parent's channel may have been caught locked by the fork.
    let earlier = TICKER.swap(Some(Arc::new((fork::generation(), sender))));
    mem::forget(earlier.filter(|it| it.0 != fork::generation()));
    Ok(())
}
