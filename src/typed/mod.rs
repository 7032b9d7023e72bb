//! A view of a cache whose keys and values are Rust types.

mod key;
mod value;

use std::borrow::Borrow;
use std::fmt;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cache::{Cache, Expiry, Value};
use crate::error::{Error, Result};
use crate::types::Entry;
use value::Encoding;

/// A [`Cache`] with keys of type `K` and values of type `V`. It needs the feature `serde`.
///
/// Values are stored as CBOR, or as [JSON](Self::json). One that does not decode as a `V` gives
/// [`ErrorKind::WrongType`](crate::ErrorKind::WrongType), and stays in the cache. Both encodings
/// write `Some(None)` and `Some(())` as they write `None`, and those are one key too.
///
/// A key that is a string is stored as its UTF-8, so views and plain calls share such keys. Equal
/// keys must serialize alike, which a `HashSet` does not.
///
/// ```
/// # let cache = ringcache::Cache::options().create_volatile(std::env::temp_dir())?;
/// #[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
/// struct User {
///     name: String,
/// }
///
/// let users = cache.typed::<u64, User>().expiry(std::time::Duration::from_secs(60));
/// users.put(&7, &User { name: "Ada".into() })?;
/// assert_eq!(users.get(&7)?.unwrap().name, "Ada");
/// assert!(cache.typed::<u64, bool>().get(&7).is_err());
/// # Ok::<(), ringcache::Error>(())
/// ```
pub struct Typed<K, V> {
    cache: Cache,
    encoding: Encoding,
    expiry: Expiry,
    types: PhantomData<fn() -> (K, V)>,
}

impl Cache {
    /// A view with typed keys and values. It needs the feature `serde`.
    pub fn typed<K, V>(&self) -> Typed<K, V> {
        let (encoding, expiry) = (Encoding::Cbor, Expiry::Never);
        Typed { cache: self.clone(), encoding, expiry, types: PhantomData }
    }
}

impl<K, V> Typed<K, V> {
    /// A view that stores JSON, which the Python package reads as its own lists, dicts and numbers.
    /// Every view reads Python's JSON and text. Strings, integers and tuples are the same keys in
    /// both languages.
    #[must_use]
    pub fn json(&self) -> Self {
        Self { encoding: Encoding::Json, ..self.clone() }
    }

    /// A view that gives this expiry to what it stores.
    #[must_use]
    pub fn expiry(&self, expiry: impl Into<Expiry>) -> Self {
        Self { expiry: expiry.into(), ..self.clone() }
    }

    /// The cache, for every other call.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    /// The bytes that stand for a key in the cache.
    pub fn key<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<Vec<u8>>
    where
        K: Borrow<Q>,
    {
        self.cache.named(|| key::encode(key))
    }

    /// See [`Cache::contains`].
    pub fn contains<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<bool>
    where
        K: Borrow<Q>,
    {
        self.cache.contains(self.key(key)?)
    }

    /// See [`Cache::remove`].
    pub fn remove<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<bool>
    where
        K: Borrow<Q>,
    {
        self.cache.remove(self.key(key)?)
    }
}

impl<K, V: Serialize + DeserializeOwned> Typed<K, V> {
    /// The key's value. The miss hook is not asked.
    pub fn get<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<Option<V>>
    where
        K: Borrow<Q>,
    {
        self.cache.get_entry(self.key(key)?)?.map(|entry| self.decode(&entry)).transpose()
    }

    /// See [`Cache::put`].
    pub fn put<Q: Serialize + ?Sized>(&self, key: &Q, value: &V) -> Result<()>
    where
        K: Borrow<Q>,
    {
        self.cache.put(self.key(key)?, self.encode(value)?)
    }

    /// See [`Cache::put_if_absent`].
    pub fn put_if_absent<Q: Serialize + ?Sized>(&self, key: &Q, value: &V) -> Result<bool>
    where
        K: Borrow<Q>,
    {
        self.cache.put_if_absent(self.key(key)?, self.encode(value)?)
    }

    /// See [`Cache::take`].
    pub fn take<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<Option<V>>
    where
        K: Borrow<Q>,
    {
        self.cache.change_entry(&self.key(key)?, |entry| {
            Ok((entry.map(|entry| self.decode(entry)).transpose()?, None::<&[u8]>))
        })
    }

    /// See [`Cache::update`]. An entry keeps its encoding, so that its writer can still read it.
    pub fn update<Q: Serialize + ?Sized>(
        &self,
        key: &Q,
        change: impl FnOnce(Option<V>) -> Option<V>,
    ) -> Result<Option<V>>
    where
        K: Borrow<Q>,
    {
        self.cache.change_entry(&self.key(key)?, |entry| {
            let new = change(entry.map(|entry| self.decode(entry)).transpose()?);
            let view = Self { encoding: entry.map_or(self.encoding, Encoding::of), ..self.clone() };
            let encoded = new.as_ref().map(|value| view.encode(value)).transpose()?;
            Ok((new, encoded))
        })
    }

    /// See [`Cache::get_or_insert_with`].
    pub fn get_or_insert_with<Q: Serialize + ?Sized>(
        &self,
        key: &Q,
        loader: impl FnOnce() -> V,
    ) -> Result<V>
    where
        K: Borrow<Q>,
    {
        self.try_get_or_insert_with(key, || Ok(loader()))
    }

    /// See [`Cache::try_get_or_insert_with`].
    pub fn try_get_or_insert_with<Q: Serialize + ?Sized, E: From<Error>>(
        &self,
        key: &Q,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
    {
        let key = self.key(key)?;
        if let Some(entry) = self.cache.get_entry(&key)? {
            return Ok(self.decode(&entry)?);
        }
        self.cache.load_as(
            &key,
            |entry| self.decode(&entry),
            || {
                let (value, encoded) = self.with_encoded(loader()?)?;
                Ok((value, Some(encoded)))
            },
        )
    }

    /// See [`Cache::get_or_insert_async`].
    pub async fn get_or_insert_async<Q: Serialize + ?Sized>(
        &self,
        key: &Q,
        loader: impl Future<Output = V>,
    ) -> Result<V>
    where
        K: Borrow<Q>,
    {
        self.try_get_or_insert_async(key, async { Ok(loader.await) }).await
    }

    /// See [`Cache::try_get_or_insert_async`].
    pub async fn try_get_or_insert_async<Q: Serialize + ?Sized, E: From<Error>>(
        &self,
        key: &Q,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
    {
        let (key, loader) = (self.key(key)?, async { Ok(self.with_encoded(loader.await?)?) });
        self.cache.get_or_load_async(&key, |entry| self.decode(&entry), loader).await
    }

    /// See [`Cache::iter`]. An entry of other types is an error, after which it goes on.
    pub fn iter(&self) -> Result<impl Iterator<Item = Result<(K, V)>>>
    where
        K: DeserializeOwned,
    {
        let pair = |entry: Entry<'_>| Ok((key::decode(entry.key())?, value::decode(&entry)?));
        Ok(self.cache.iter()?.map(move |entry| self.cache.named(|| pair(entry?))))
    }

    fn encode(&self, value: &V) -> Result<Value<Vec<u8>>> {
        self.cache.named(|| Ok(value::encode(value, self.encoding)?.expiry(self.expiry)))
    }

    fn with_encoded(&self, value: V) -> Result<(V, Value<Vec<u8>>)> {
        self.encode(&value).map(|encoded| (value, encoded))
    }

    fn decode(&self, entry: &Entry<'_>) -> Result<V> {
        self.cache.named(|| value::decode(entry))
    }
}

impl<K, V> Clone for Typed<K, V> {
    fn clone(&self) -> Self {
        Self { cache: self.cache.clone(), ..*self }
    }
}

impl<K, V> fmt::Debug for Typed<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cache, encoding, expiry, .. } = self;
        f.debug_struct("Typed")
            .field("cache", cache)
            .field("encoding", encoding)
            .field("expiry", expiry)
            .finish()
    }
}
