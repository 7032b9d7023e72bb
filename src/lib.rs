//! A persistent cache in one file that many processes map and share.
//!
//! There is no server. Each process opens the file, and from then on a get takes no lock and an
//! ordinary put makes no system call. Every read is checksummed, a process may be killed at any
//! instruction, and after a power cut the file opens by itself.
//!
//! ```
//! # fn main() -> ringcache::Result<()> {
//! # let directory = tempfile::tempdir().unwrap();
//! # let path = directory.path().join("app.cache");
//! use ringcache::{Cache, Value};
//! use std::time::Duration;
//!
//! let cache = Cache::options().open_or_create(&path)?;
//! cache.put("colour", "teal")?;
//! cache.put("token", Value::new("c0ffee").expiry(Duration::from_secs(90)))?;
//!
//! // Any other process may open the same file.
//! let reader = Cache::open_read_only(&path)?;
//! assert_eq!(reader.get("colour")?.as_deref(), Some(&b"teal"[..]));
//!
//! // Others see all of a transaction or none of it.
//! let mut batch = cache.transaction();
//! batch.put("colour", "ochre")?;
//! batch.remove("token")?;
//! batch.commit()?;
//! # Ok(())
//! # }
//! ```
//!
//! # Where to look
//!
//! | To | See |
//! |---|---|
//! | Create or open a cache | [`Options`] |
//! | Read and write | [`Cache`], [`Value`] |
//! | Compute a missing value once across processes | [`Cache::get_or_insert_with`], [`Cache::get_or_insert_async`] |
//! | Change a value in one step | [`Cache::update`], [`Cache::increment`], [`Cache::take`] |
//! | Change several keys as one | [`Transaction`], [`Cache::lock`] |
//! | Read without copying | [`Cache::lock_shared`] |
//! | Choose what is evicted | [`Policy`], [`Options::on_evict`] |
//! | Write from several processes at once | [`Shards`] |
//! | Survive power cuts | [`Cache::sync`], [`Autosync`] |
//!
//! `Typed`, which stores your own types, needs the Cargo feature `serde`. The modules `disk` and
//! `venti`, and `backing::RedisStore`, need the features `disk`, `venti` and `redis`.
//!
//! # What it costs
//!
//! - The file starts at about a megabyte, and [grows](Options::max_capacity) up to 1 GiB unless
//!   it is given another size.
//! - One writer works at a time. Gets never wait for it.
//! - Keys have no order, so there are no range scans.
//! - The first open after a reboot reads the whole file, unless it was
//!   [checkpointed](Cache::checkpoint).
//!
//! # Hazards
//!
//! - Truncating a file that is in use, as `cp` over it does, kills its users with `SIGBUS`. Use
//!   `mv` or `rm`, which handles follow.
//! - So can a full copy-on-write file system (Btrfs, ZFS), where preallocation reserves nothing.
//! - Whoever may write to the file is trusted with its content.

pub mod backing;
mod cache;
#[cfg(feature = "disk")]
pub mod disk;
mod engine;
mod error;
mod format;
#[cfg(test)]
mod properties;
mod shards;
mod sys;
#[cfg(feature = "serde")]
mod typed;
mod types;
#[cfg(feature = "venti")]
pub mod venti;

pub use cache::{
    AsValue, Cache, Claim, Excerpt, ExclusiveGuard, Expiry, Flight, Iter, Options, SharedGuard,
    Slices, Spooled, Transaction, Value, ValueReader, View, Waiter, Walk,
};
pub use error::{Error, ErrorKind, Limit, Result};
pub use shards::Shards;
#[cfg(feature = "serde")]
pub use typed::Typed;
pub use types::{
    Activity, Autosync, BusyProcess, Entry, Eviction, EvictionReason, Figure, FigureKind,
    FigureValue, Inspection, LockHolder, Metadata, Policy, Problem, Report, Reshape, Residence,
    Rights, Span, Stats, Verdict,
};

/// The most bytes in a key.
pub const MAX_KEY_LEN: usize = format::MAX_KEY_LEN as usize;

/// The most bytes of capacity that an entry takes beside its key and value.
pub const MAX_ENTRY_OVERHEAD: u64 = format::Header::MAX_OVERHEAD;
