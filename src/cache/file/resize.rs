//! Changing a cache's limits: in place if they hold what it has, and otherwise by a copy.

use std::time::Duration;

use super::rewrite::Purpose;
use crate::cache::{Cache, Options};
use crate::engine::{Copier, Engine};
use crate::error::{Error, ErrorKind, Limit, Result};
use crate::format::{Layout, Limits};
use crate::types::{Policy, Reshape};

/// How long a clear waits for others in order to give the disk back.
const SHRINK_TIMEOUT: Duration = Duration::from_secs(1);

/// The limits that a cache is to have, given its present layout.
type NewLimits<'a> = &'a dyn Fn(&Layout) -> Result<Limits>;

impl Cache {
    /// Changes the cache's size, for every process.
    ///
    /// For a cache that [grows](Options::max_capacity), `capacity` is the size that it keeps at
    /// least, and its limit is raised to that if need be. With `max_entries` as `None`, a default
    /// entry limit follows the capacity and a chosen one stays.
    ///
    /// A cache gets larger in place, and no entry is copied. To get smaller it moves to a new file,
    /// so the disk must hold both. If the entries do not fit, the policy picks which stay; if it may
    /// not, the resize fails and changes nothing. Gets go on, and writers wait only for the end of
    /// the copy, unless they outrun it or this handle has an eviction hook.
    pub fn resize(&self, capacity: u64, max_entries: Option<u64>) -> Result<()> {
        self.change_limits(&|old| {
            let limit = old.limits.grows().then_some(old.limits.most.capacity.max(capacity));
            limits_after(old, Some(capacity), limit, max_entries)
        })
    }

    /// Changes the capacity up to which the cache [grows](Options::max_capacity), for every process.
    /// `None` fixes it at its present size.
    ///
    /// A limit below the present size makes the cache smaller, as a [`resize`](Self::resize) does.
    pub fn set_max_capacity(&self, bytes: impl Into<Option<u64>>) -> Result<()> {
        let bytes = bytes.into();
        self.change_limits(&|old| limits_after(old, None, bytes, None))
    }

    /// Gives back the disk that the entries do not need, by moving them to a smaller file.
    ///
    /// A growing cache goes no lower than the capacity that it began with, and any other keeps its
    /// capacity. Others go on as in a [`resize`](Self::resize).
    pub fn shrink(&self) -> Result<()> {
        let smaller = |engine: &Engine| {
            let new = Copier::superblock_for(engine, engine.layout.limits);
            let is_smaller = new.first_layout().end() < engine.layout.end();
            Ok((is_smaller || new.is_sparse).then_some(new))
        };
        self.named(|| self.rewrite(Purpose::Shrink, &smaller))
    }

    /// Follows a clear. The entries are gone whether or not the disk comes back.
    pub(in crate::cache) fn shrink_if_grown(&self) {
        let has_grown = |layout: &Layout| layout.capacity > layout.limits.first_capacity();
        // The new file would be of a version that an earlier release cannot follow to.
        let shrinks = |it: &Engine| has_grown(&it.layout) && !it.is_shared_with_version_1();
        if shrinks(self.last_engine().last_mapped()) {
            let timeout =
                self.timeouts.for_locks.map_or(SHRINK_TIMEOUT, |it| it.min(SHRINK_TIMEOUT));
            let _ = self.with_lock_timeout(timeout).shrink();
        }
    }

    /// Gives an existing cache the size, entry limit and policy that `options` ask for.
    pub(super) fn reshape(&self, options: &Options) -> Result<()> {
        let is_whole_truth = options.reshape == Reshape::All;
        if options.read_only || options.reshape == Reshape::Never {
            return Ok(());
        }
        let limits = |old: &Layout| match (options.capacity, options.max_capacity) {
            _ if is_whole_truth => options.limits(),
            (None, None) => {
                let Limits { least_capacity, most, .. } = old.limits;
                let limit = least_capacity.map(|_| most.capacity);
                limits_after(old, least_capacity, limit, options.max_entries)
            }
            (capacity, limit) => limits_after(old, capacity, limit, options.max_entries),
        };
        // A cache is made larger before its policy changes, and smaller after. So the entries have
        // the most room for the change, and it is the new policy that may or may not evict them.
        let is_done = self.change_limits_in_place(&limits)?;
        let present = self.last_engine().policy();
        let policy = options.policy.or(is_whole_truth.then(Policy::default));
        let policy = policy.filter(|&it| it != present);
        policy.map_or(Ok(()), |policy| self.set_policy(policy))?;
        if is_done {
            return Ok(());
        }
        self.change_limits(&limits).map_err(|error| {
            // An open that fails must not leave its policy to the cache's other users.
            let _ = policy.map(|_| self.set_policy(present));
            explain_refusal(error)
        })
    }

    fn change_limits(&self, limits: NewLimits<'_>) -> Result<()> {
        let shape = |engine: &Engine| {
            let new = limits(&engine.layout)?;
            Ok((new != engine.layout.limits).then(|| Copier::superblock_for(engine, new)))
        };
        if self.change_limits_in_place(limits)? {
            return Ok(());
        }
        self.named(|| self.rewrite(Purpose::Resize, &shape))
    }

    /// False if that takes a copy. Other writers get the lock while the disk is being prepared.
    fn change_limits_in_place(&self, limits: NewLimits<'_>) -> Result<bool> {
        if self.read(|engine| Ok(limits(&engine.layout)? == engine.layout.limits))? {
            return Ok(true);
        }
        loop {
            let outcome = self.write(0, |writer| {
                let new = limits(&writer.layout)?;
                if !writer.layout.is_within(&new) || writer.is_shared_with_version_1() {
                    return Ok(Some(false));
                }
                Ok(writer.set_limits(new)?.then_some(true))
            })?;
            if let Some(is_done) = outcome {
                return Ok(is_done);
            }
        }
    }
}

/// The limits of a cache that grows up to `max_capacity` or, without one, is fixed. What is not
/// given stays as it is, but a default entry limit follows the capacity.
fn limits_after(
    old: &Layout,
    capacity: Option<u64>,
    max_capacity: Option<u64>,
    max_entries: Option<u64>,
) -> Result<Limits> {
    let stays_fixed = !old.limits.grows() && max_capacity.is_none();
    if stays_fixed && capacity.is_none_or(|it| it == old.capacity) && max_entries.is_none() {
        return Ok(old.limits);
    }
    let max_entries = max_entries.or(old.limits.chosen_max_entries());
    if let Some(limit) = max_capacity {
        let least = capacity.or(old.limits.least_capacity.map(|least| least.min(limit)));
        return Limits::growing(least, limit, max_entries);
    }
    let new = Limits::fixed(capacity.unwrap_or(old.capacity), max_entries)?;
    // A ring that gets no smaller must not lose entries to a limit that nobody chose.
    let keeps_all = max_entries.is_none() && new.most.capacity >= old.capacity;
    Ok(if keeps_all { new.with_room_for(old.max_entries()) } else { new })
}

fn explain_refusal(error: Error) -> Error {
    let cure = match error.kind() {
        ErrorKind::Full => "its policy is `none`; remove some, or name another policy",
        ErrorKind::FullOfDirty => "they are dirty; write them back to their store first",
        ErrorKind::OutOfRange { limit: Limit::Entry, .. } => "one of them is too large; remove it",
        _ => return error,
    };
    Error::invalid(format!(
        "the size or entry limit that was asked for would drop entries that may not be evicted, \
         since {cure}, or ask for larger limits"
    ))
}
