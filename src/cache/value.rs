use std::time::{Duration, SystemTime};

use crate::engine::{Draft, Parts};
use crate::error::Result;
use crate::format::Header;
use crate::sys::clock;
use crate::types::Metadata;

/// When an entry stops being visible.
///
/// It converts from a [`Duration`], a [`SystemTime`], or an `Option` of either; for a bare `None`,
/// write [`Expiry::Never`]. It is kept as wall-clock time to the nanosecond, and
/// saturates in the year 2554.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Expiry {
    /// Only eviction or removal ends the entry.
    #[default]
    Never,
    /// This long after the call that stores or stages it.
    After(Duration),
    /// At this time.
    At(SystemTime),
}

impl Expiry {
    /// The record's field, in which zero means never.
    #[inline]
    pub(crate) fn to_nanos(self) -> u64 {
        match self {
            Self::Never => 0,
            Self::After(ttl) => {
                let ttl = ttl.as_nanos().try_into().unwrap_or(u64::MAX);
                clock::now_nanos().saturating_add(ttl).max(Header::TOMBSTONE + 1)
            }
            Self::At(time) => clock::unix_nanos(time).max(Header::TOMBSTONE + 1),
        }
    }
}

impl From<Duration> for Expiry {
    fn from(ttl: Duration) -> Self {
        Self::After(ttl)
    }
}

impl From<SystemTime> for Expiry {
    fn from(time: SystemTime) -> Self {
        Self::At(time)
    }
}

impl<T: Into<Self>> From<Option<T>> for Expiry {
    fn from(expiry: Option<T>) -> Self {
        expiry.map_or(Self::Never, T::into)
    }
}

/// A value with an expiry or a stamp. Every call that stores a value takes one.
///
/// ```
/// # let cache = ringcache::Cache::options().create_volatile(std::env::temp_dir())?;
/// use ringcache::{Slices, Value};
/// use std::time::Duration;
///
/// cache.put("page", Value::new("<p>hello").expiry(Duration::from_secs(60)).stamp(7))?;
/// cache.put("joined", Slices::new(&[b"head", b"body"]))?;
///
/// assert_eq!(cache.metadata("page")?.unwrap().stamp(), 7);
/// assert_eq!(cache.get("joined")?.unwrap(), b"headbody");
/// # Ok::<(), ringcache::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Value<B> {
    bytes: B,
    expiry: Expiry,
    stamp: u64,
}

impl<B: AsValue> Value<B> {
    /// A value that never expires and has no stamp, unless `bytes` is a `Value` that does.
    pub fn new(bytes: B) -> Self {
        let Content { expiry, stamp, .. } = bytes.content();
        Self { bytes, expiry, stamp }
    }

    /// Sets when the entry expires.
    pub fn expiry(self, expiry: impl Into<Expiry>) -> Self {
        Self { expiry: expiry.into(), ..self }
    }

    /// Sets 64 bits that belong to the application. The cache never interprets them.
    pub fn stamp(self, stamp: u64) -> Self {
        Self { stamp, ..self }
    }

    /// Takes from an earlier value whichever of the expiry and the stamp is not set.
    pub(super) fn or_as_in(self, earlier: Option<Metadata>) -> Self {
        let Some(earlier) = earlier else { return self };
        let expiry =
            if self.expiry == Expiry::Never { earlier.expiry().into() } else { self.expiry };
        Self { expiry, stamp: if self.stamp == 0 { earlier.stamp() } else { self.stamp }, ..self }
    }
}

/// Several slices, stored end to end as one value.
#[derive(Clone, Copy, Debug)]
pub struct Slices<'a>(&'a [&'a [u8]]);

impl<'a> Slices<'a> {
    /// Joins `slices` in order, without copying them.
    pub fn new(slices: &'a [&'a [u8]]) -> Self {
        Self(slices)
    }
}

/// Whatever can be stored: any `AsRef<[u8]>`, [`Slices`], or a [`Value`] around either.
pub trait AsValue: sealed::Sealed {}

impl<T: sealed::Sealed> AsValue for T {}

mod sealed {
    use super::Expiry;

    pub struct Content<'a> {
        pub(super) first: &'a [u8],
        pub(super) rest: &'a [&'a [u8]],
        pub(super) expiry: Expiry,
        pub(super) stamp: u64,
    }

    pub trait Sealed {
        fn content(&self) -> Content<'_>;
    }
}

pub(crate) use sealed::Content;
use sealed::Sealed;

impl<T: AsRef<[u8]>> Sealed for T {
    #[inline]
    fn content(&self) -> Content<'_> {
        Content { first: self.as_ref(), rest: &[], expiry: Expiry::Never, stamp: 0 }
    }
}

impl Sealed for Slices<'_> {
    fn content(&self) -> Content<'_> {
        let (first, rest) = self.0.split_first().map_or((&[][..], self.0), |(it, rest)| (it, rest));
        Content { first, rest, expiry: Expiry::Never, stamp: 0 }
    }
}

impl<B: AsValue> Sealed for Value<B> {
    #[inline]
    fn content(&self) -> Content<'_> {
        Content { expiry: self.expiry, stamp: self.stamp, ..self.bytes.content() }
    }
}

/// The record that puts `value` under `key`.
#[inline]
pub(crate) fn draft<'a>(key: &'a [u8], value: &'a impl AsValue) -> Result<Draft<'a>> {
    value.content().draft(key)
}

impl<'a> Content<'a> {
    #[inline]
    pub(crate) fn len(&self) -> u64 {
        Parts { first: self.first, rest: self.rest }.len()
    }

    #[inline(always)]
    pub(crate) fn draft(self, key: &'a [u8]) -> Result<Draft<'a>> {
        let Self { first, rest, expiry, stamp } = self;
        Draft::put(key, Parts { first, rest }, expiry.to_nanos(), stamp)
    }
}

pub(super) fn to_owned(value: &impl AsValue) -> Value<Vec<u8>> {
    let Content { expiry, stamp, .. } = value.content();
    Value { bytes: to_vec(value), expiry, stamp }
}

pub(crate) fn to_vec(value: &impl AsValue) -> Vec<u8> {
    let Content { first, rest, .. } = value.content();
    let mut bytes = first.to_vec();
    rest.iter().for_each(|part| bytes.extend_from_slice(part));
    bytes
}
