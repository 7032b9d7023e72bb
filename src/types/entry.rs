use std::borrow::Cow;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// What is known of a value without reading it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata {
    pub(crate) value_len: u32,
    pub(crate) expiry: u64,
    pub(crate) stamp: u64,
    pub(crate) offset: u64,
}

impl Metadata {
    /// The value's length in bytes.
    pub fn value_len(&self) -> u64 {
        self.value_len.into()
    }

    /// When the entry expires, if it does.
    pub fn expiry(&self) -> Option<SystemTime> {
        (self.expiry != 0).then(|| UNIX_EPOCH + Duration::from_nanos(self.expiry))
    }

    /// The application's stamp. Zero if none was given.
    pub fn stamp(&self) -> u64 {
        self.stamp
    }

    /// Where the entry's record starts in the file. Any later write may move it.
    pub fn file_offset(&self) -> u64 {
        self.offset
    }
}

/// A key and one of its values. Under a guard both are borrowed from the file itself.
#[derive(Clone, Debug)]
pub struct Entry<'a> {
    key: Cow<'a, [u8]>,
    value: Cow<'a, [u8]>,
    metadata: Metadata,
}

impl<'a> Entry<'a> {
    pub(crate) fn new(
        key: impl Into<Cow<'a, [u8]>>,
        value: impl Into<Cow<'a, [u8]>>,
        metadata: Metadata,
    ) -> Self {
        Self { key: key.into(), value: value.into(), metadata }
    }

    /// The key.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// The value.
    pub fn value(&self) -> &[u8] {
        &self.value
    }

    /// The expiry, stamp and position.
    pub fn metadata(&self) -> Metadata {
        self.metadata
    }

    /// The key and the value, copied only if they were borrowed.
    pub fn into_pair(self) -> (Vec<u8>, Vec<u8>) {
        (self.key.into_owned(), self.value.into_owned())
    }
}
