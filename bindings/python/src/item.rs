use std::borrow::Cow;

use ringcache::{Entry, Expiry, Value};

/// A value as the file holds it.
#[derive(Clone)]
pub struct Item<'a> {
    pub bytes: Cow<'a, [u8]>,
    pub stamp: u64,
    pub expiry: Expiry,
}

impl Item<'_> {
    pub fn as_value(&self) -> Value<&[u8]> {
        Value::new(&*self.bytes).stamp(self.stamp).expiry(self.expiry)
    }

    pub fn into_owned(self) -> Item<'static> {
        Item { bytes: self.bytes.into_owned().into(), ..self }
    }
}

impl From<Entry<'_>> for Item<'static> {
    fn from(entry: Entry<'_>) -> Self {
        let metadata = entry.metadata();
        let (_, bytes) = entry.into_pair();
        Self { bytes: bytes.into(), stamp: metadata.stamp(), expiry: metadata.expiry().into() }
    }
}
