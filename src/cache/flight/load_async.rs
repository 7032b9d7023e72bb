//! Filling a miss once, in async code.

use std::future::poll_fn;
use std::pin::pin;
use std::time::Duration;
use std::{panic, thread};

use super::claim::{Claim, Flight};
use super::load::{LOADER, is_not_storable};
use crate::cache::value::{self, AsValue, Value};
use crate::cache::{Cache, ticker};
use crate::engine::Deadline;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::types::Entry;

/// A waiter pauses for this part of the time that it has waited, within these bounds.
const PAUSE_DIVISOR: u32 = 8;
const PAUSES: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(50)];

impl Cache {
    /// [`get_or_insert_with`](Self::get_or_insert_with) for async code, on any runtime.
    ///
    /// While another task, thread or process loads the key or holds the writer lock, it yields, for
    /// up to the lock timeout. Dropping the future at any point is safe. A waiter then takes over,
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

    /// The same with a loader that can fail. Its error goes to its own caller alone, and a waiting
    /// one takes over.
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
        let (hasty, deadline) = (self.with_lock_timeout(Duration::ZERO), &mut self.deadline());
        if let Some(entry) = self.patiently(deadline, || hasty.get_entry(key)).await? {
            return Ok(found(entry)?);
        }
        let mut claim = loop {
            match self.patiently(deadline, || hasty.get_or_claim(key)).await? {
                Flight::Ready(entry) => return Ok(found(entry)?),
                Flight::Claimed(claim) => break claim,
                Flight::Loading => self.pause(deadline, LOADER).await?,
            }
        };
        // A loader that needs its own key must hear so, and not wait for itself.
        let (mut loader, held) = (pin!(loader), &mut claim);
        let polled = poll_fn(move |context| {
            let _holding = held.holding();
            loader.as_mut().poll(context)
        });
        let (result, value) = polled.await?;
        let landed = match claim.land(&value) {
            Err(error) if matches!(error.kind(), ErrorKind::Timeout { .. }) => {
                self.land_on_a_thread(claim, value::to_owned(&value)).await
            }
            landed => landed,
        };
        match landed {
            Err(error) if !is_not_storable(&error) => Err(error.into()),
            _ => Ok(result),
        }
    }

    /// Only a writer that really waits goes ahead of new shared guards, so retrying would not do.
    async fn land_on_a_thread(&self, mut claim: Claim, value: Value<Vec<u8>>) -> Result<bool> {
        claim.cache = self.clone();
        let lander = thread::Builder::new().spawn(move || claim.land(&value));
        let lander = self.named(|| lander.context("start a thread to store the value"))?;
        let mut endless = Deadline::after(None);
        while !lander.is_finished() {
            self.pause(&mut endless, LOADER).await?;
        }
        lander.join().unwrap_or_else(|panic| panic::resume_unwind(panic))
    }

    /// Repeats a call that gives up on a lock at once.
    async fn patiently<T>(
        &self,
        deadline: &mut Deadline,
        mut call: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        loop {
            let holder = match call() {
                Ok(done) => return Ok(done),
                Err(error) => match error.kind() {
                    ErrorKind::Timeout { holder, .. } => *holder,
                    _ => return Err(error),
                },
            };
            self.pause(deadline, holder).await?;
        }
    }

    async fn pause(&self, deadline: &mut Deadline, holder: &'static str) -> Result<()> {
        self.named(|| deadline.check(holder))?;
        let slept =
            ticker::sleep((deadline.waited() / PAUSE_DIVISOR).clamp(PAUSES[0], PAUSES[1])).await;
        self.named(|| slept.context("start a thread to wake the task"))
    }
}
