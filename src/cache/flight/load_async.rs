//! Filling a miss once, in async code.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{panic, thread};

use super::claim::{Claim, Flight};
use super::timer;
use super::waiter::LOADER;
use crate::cache::Cache;
use crate::cache::value::{self, AsValue, Value};
use crate::engine::Deadline;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::types::Entry;

impl Cache {
    /// [`get_or_insert_with`](Self::get_or_insert_with) for async code, on any runtime.
    ///
    /// While another task, thread or process loads the key or holds the writer lock, it yields.
    /// Dropping the future at any point is safe. A waiter then takes over,
    /// unless the value is already being stored. Like any call here, it may wait for the disk.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> ringcache::Result<()> {
    /// # let cache = ringcache::Cache::options().create_volatile(std::env::temp_dir())?;
    /// assert_eq!(cache.get_or_insert_async("answer", async { "42" }).await?, b"42");
    /// assert_eq!(cache.get_or_insert_async("answer", async { "not run" }).await?, b"42");
    /// # Ok(())
    /// # }
    /// ```
    pub async fn get_or_insert_async<V: AsValue>(
        &self,
        key: impl AsRef<[u8]>,
        loader: impl Future<Output = V>,
    ) -> Result<Vec<u8>> {
        self.try_get_or_insert_async(key, async { Ok(loader.await) }).await
    }

    /// The same with a loader that can fail. Its error goes to its own caller alone, and those
    /// who were waiting all run their own at once.
    pub async fn try_get_or_insert_async<V: AsValue, E: From<Error>>(
        &self,
        key: impl AsRef<[u8]>,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<Vec<u8>, E> {
        let loader = async { loader.await.map(|value| (value::to_vec(&value), value)) };
        self.get_or_load_async(key.as_ref(), |entry| Ok(entry.into_pair().1), loader).await
    }

    /// Gives what `found` makes of the key's entry. Or else `loader` gives the result, and a value
    /// to store.
    pub(crate) async fn get_or_load_async<T, V: AsValue, E: From<Error>>(
        &self,
        key: &[u8],
        found: impl FnOnce(Entry<'static>) -> Result<T>,
        loader: impl Future<Output = Result<(T, V), E>>,
    ) -> Result<T, E> {
        let (hasty, mut waiter) = (self.with_lock_timeout(Duration::ZERO), self.waiter());
        if let Some(entry) = self.patiently(|| hasty.get_entry(key)).await? {
            return Ok(found(entry)?);
        }
        let mut claim = loop {
            match self.patiently(|| hasty.poll_to_load(key, &mut waiter)).await? {
                Flight::Ready(entry) => return Ok(found(entry)?),
                Flight::Claimed(claim) => break claim,
                Flight::Loading => self.sleep(waiter.next_pause().unwrap_or_default()).await?,
            }
        };
        // A loader that needs its own key must hear so, and not wait for itself.
        let (mut loader, held) = (pin!(loader), &mut claim);
        let polled = poll_fn(move |context| {
            let _holding = held.holding();
            loader.as_mut().poll(context)
        });
        let (result, value) = match polled.await {
            Ok(loaded) => loaded,
            Err(error) => {
                claim.fail();
                return Err(error);
            }
        };
        let landed = match claim.land(&value) {
            Err(error) if is_timeout(&error) => {
                let (claim, landed) = self.land_when_free(claim, value::to_owned(&value)).await?;
                return claim.conclude(result, landed);
            }
            landed => landed,
        };
        claim.conclude(result, landed)
    }

    /// Stores a value past the holder of a lock. Only a writer that really waits goes ahead of new
    /// shared guards, so retrying alone would not do.
    async fn land_when_free(
        &self,
        mut claim: Claim,
        value: Value<Vec<u8>>,
    ) -> Result<(Claim, Result<bool>)> {
        let mut deadline = self.deadline();
        while self.shared.has_lander.swap(true, Relaxed) {
            match claim.land(&value) {
                Err(error) if is_timeout(&error) => self.pause(&mut deadline, &error).await?,
                landed => return Ok((claim, landed)),
            }
        }
        claim.cache = self.clone();
        let lander = thread::Builder::new().spawn(move || {
            let landed = claim.land(&value);
            claim.cache.shared.has_lander.store(false, Relaxed);
            (claim, landed)
        });
        if lander.is_err() {
            self.shared.has_lander.store(false, Relaxed);
        }
        let lander = self.named(|| lander.context("start a thread to store the value"))?;
        let mut endless = Deadline::after(None);
        while !lander.is_finished() {
            self.sleep(endless.next_pause(LOADER)?).await?;
        }
        Ok(lander.join().unwrap_or_else(|panic| panic::resume_unwind(panic)))
    }

    /// Repeats a call that gives up on a lock at once, for up to the lock timeout.
    async fn patiently<T>(&self, mut call: impl FnMut() -> Result<T>) -> Result<T> {
        let mut deadline = self.deadline();
        loop {
            match call() {
                Err(error) if is_timeout(&error) => self.pause(&mut deadline, &error).await?,
                done => return done,
            }
        }
    }

    async fn pause(&self, deadline: &mut Deadline, timeout: &Error) -> Result<()> {
        let holder =
            if let ErrorKind::Timeout { holder, .. } = timeout.kind() { holder } else { LOADER };
        self.sleep(self.named(|| deadline.next_pause(holder))?).await
    }

    async fn sleep(&self, pause: Duration) -> Result<()> {
        let slept = timer::sleep(pause).await;
        self.named(|| slept.context("start a thread to wake the task"))
    }
}

fn is_timeout(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Timeout { .. })
}
