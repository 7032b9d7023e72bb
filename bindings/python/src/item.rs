//! Values as the file holds them.

use std::borrow::Cow;
use std::time::SystemTime;

use ringcache::{Entry, Expiry, Slices, Value};

use crate::interpreter::Buffer;

/// A value that has been read, or staged in a transaction.
#[derive(Clone)]
pub struct Item {
    pub bytes: Vec<u8>,
    pub stamp: u64,
    pub expiry: Expiry,
}

impl Item {
    pub fn as_value(&self) -> Value<&[u8]> {
        Value::new(&*self.bytes).stamp(self.stamp).expiry(self.expiry)
    }

    pub fn expires_at(&self) -> Option<SystemTime> {
        match self.expiry {
            Expiry::At(time) => Some(time),
            Expiry::After(ttl) => SystemTime::now().checked_add(ttl),
            _ => None,
        }
    }
}

impl From<Entry<'_>> for Item {
    #[inline]
    fn from(entry: Entry<'_>) -> Self {
        let metadata = entry.metadata();
        let (_, bytes) = entry.into_pair();
        Self { bytes, stamp: metadata.stamp(), expiry: metadata.expiry().into() }
    }
}

/// Bytes, of which the large stretches still lie in Python's objects.
pub struct Pieces<'a> {
    pub bytes: Cow<'a, [u8]>,
    /// Each with the place in `bytes` where it belongs.
    pub lent: Vec<(usize, Buffer)>,
}

impl Pieces<'_> {
    fn slices(&self) -> Vec<&[u8]> {
        let (mut slices, mut start) = (Vec::new(), 0);
        for (end, buffer) in &self.lent {
            slices.extend([&self.bytes[start..*end], buffer.bytes()]);
            start = *end;
        }
        slices.push(&self.bytes[start..]);
        slices
    }

    pub fn joined(self) -> Vec<u8> {
        if self.lent.is_empty() { self.bytes.into_owned() } else { self.slices().concat() }
    }
}

/// A value on its way to the file.
pub struct Outgoing<'a> {
    pub pieces: Pieces<'a>,
    pub stamp: u64,
    pub expiry: Expiry,
}

impl Outgoing<'_> {
    #[inline]
    pub fn len(&self) -> usize {
        let lent = self.pieces.lent.iter().map(|(_, buffer)| buffer.bytes().len());
        self.pieces.bytes.len() + lent.sum::<usize>()
    }

    #[inline]
    pub fn lend<T>(&self, store: impl FnOnce(Value<Slices<'_>>) -> T) -> T {
        let (one, several) = ([&*self.pieces.bytes], &self.pieces);
        let several = (!several.lent.is_empty()).then(|| several.slices());
        let slices = Slices::new(several.as_deref().unwrap_or(&one));
        store(Value::new(slices).stamp(self.stamp).expiry(self.expiry))
    }

    pub fn into_item(self) -> Item {
        Item { bytes: self.pieces.joined(), stamp: self.stamp, expiry: self.expiry }
    }
}

impl From<Item> for Outgoing<'static> {
    fn from(Item { bytes, stamp, expiry }: Item) -> Self {
        Self { pieces: Pieces { bytes: bytes.into(), lent: Vec::new() }, stamp, expiry }
    }
}
