//! Pausing a future on any runtime. One thread wakes all that wait, and is idle while none does.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use arc_swap::ArcSwapOption;

use crate::sys::fork;

/// A task, and when to wake it.
type Alarm = (Instant, Waker);

/// With the fork generation that has the thread. A forked child starts its own.
static TIMER: ArcSwapOption<(u32, Sender<Alarm>)> = ArcSwapOption::const_empty();

pub(super) async fn sleep(pause: Duration) -> io::Result<()> {
    let end = Instant::now() + pause;
    let mut has_yielded = false;
    poll_fn(|context| {
        if mem::replace(&mut has_yielded, true) && Instant::now() >= end {
            return Poll::Ready(Ok(()));
        }
        match set((end, context.waker().clone())) {
            Ok(()) => Poll::Pending,
            failed => Poll::Ready(failed),
        }
    })
    .await
}

fn set(alarm: Alarm) -> io::Result<()> {
    let alarm = match TIMER.load().as_deref().filter(|it| it.0 == fork::generation()) {
        Some((_, timer)) => match timer.send(alarm) {
            Ok(()) => return Ok(()),
            // A waker has panicked, and ended the thread.
            Err(unsent) => unsent.0,
        },
        None => alarm,
    };
    let (sender, alarms) = channel();
    thread::Builder::new().name("ringcache-timer".into()).spawn(move || ring(alarm, &alarms))?;
    // The parent's channel may have been caught locked by the fork.
    let earlier = TIMER.swap(Some(Arc::new((fork::generation(), sender))));
    mem::forget(earlier.filter(|it| it.0 != fork::generation()));
    Ok(())
}

/// Runs until another thread has taken this one's place, and all of its own alarms have rung.
fn ring((time, waker): Alarm, alarms: &Receiver<Alarm>) {
    let mut pending = BTreeMap::from([(time, vec![waker])]);
    loop {
        while let Some(due) = pending.first_entry().filter(|first| *first.key() <= Instant::now()) {
            due.remove().into_iter().for_each(Waker::wake);
        }
        let next = pending.keys().next().map(|time| time.saturating_duration_since(Instant::now()));
        match (alarms.recv_timeout(next.unwrap_or(Duration::MAX)), next) {
            (Ok((time, waker)), _) => pending.entry(time).or_default().push(waker),
            (Err(RecvTimeoutError::Timeout), _) => {}
            (Err(RecvTimeoutError::Disconnected), Some(next)) => thread::sleep(next),
            (Err(RecvTimeoutError::Disconnected), None) => return,
        }
    }
}
