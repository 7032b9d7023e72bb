//! Several caches that act as one, so that as many processes can write at once.

mod directory;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::cache::{AsValue, Cache, Excerpt, Expiry, Flight, Options, ValueReader, Waiter};
use crate::error::{Error, Result};
use crate::format::KeyHash;
use crate::types::{Entry, Metadata, Stats};

/// With this, a key's shard is fixed for good: files depend on it.
const SEED: u64 = u64::from_le_bytes(*b"ringshrd");
const MOST_SHARDS: usize = 1024;

/// Ordinary cache files in one directory, each of which has the keys that a hash gives it.
///
/// One file has one writer at a time, and these have one each. In return no transaction or guard
/// spans keys of different shards, `clear` is not one step, and the largest entry is that of one
/// shard. Like a [`Cache`], it is cheap to clone and works after a fork.
///
/// ```
/// # let directory = tempfile::tempdir()?;
/// let shards = ringcache::Cache::options().capacity(8 << 20).open_or_create_shards(&directory, 8)?;
/// shards.put("colour", "teal")?;
/// assert_eq!(shards.get("colour")?.unwrap(), b"teal");
///
/// // Every other call is there on the key's own cache.
/// let mut guard = shards.cache_for("colour").lock()?;
/// guard.append("colour", "ochre")?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Shards(Arc<[Cache]>);

impl Options {
    /// Opens the `count` shards in a directory, and creates it and them if need be. The capacity
    /// and the limits are for all of them together.
    ///
    /// Any number of processes may race. It fails if the directory has another number of shards.
    pub fn open_or_create_shards(
        &self,
        directory: impl AsRef<Path>,
        count: usize,
    ) -> Result<Shards> {
        let directory = directory.as_ref();
        let open = || {
            if !(1..=MOST_SHARDS).contains(&count) {
                return Err(Error::invalid(format!("there must be 1 to {MOST_SHARDS} shards")));
            }
            let options = self.for_one_of(count as u64)?;
            directory::agree(directory, count, (!self.read_only).then_some(self.mode))?;
            let paths = Vec::from_iter(directory::paths(directory, count));
            // Any that are missing are made like one that is there, in what this caller leaves open.
            let model =
                options.open_or_create(paths.iter().find(|it| it.exists()).unwrap_or(&paths[0]));
            let like_model = options.shaped_like(model?.last_engine().last_mapped());
            let open = |path: &PathBuf| {
                let options = if path.exists() { &options } else { &like_model };
                options.open_or_create(path)
            };
            paths.iter().map(open).collect()
        };
        open().map(Shards).map_err(|error| error.in_file(Some(directory)))
    }

    /// Opens the shards in a directory, however many it has.
    pub fn open_shards(&self, directory: impl AsRef<Path>) -> Result<Shards> {
        let directory = directory.as_ref();
        let open = || {
            let count = directory::count(directory)?;
            let options = self.for_one_of(count as u64)?;
            directory::paths(directory, count).map(|path| options.open(path)).collect::<Result<_>>()
        };
        open().map(Shards).map_err(|error| error.in_file(Some(directory)))
    }
}

/// Declares methods that go to the key's cache.
macro_rules! by_key {
    ($(
        $name:ident $(<$($generic:ident: $bound:path),+>)? ($($argument:ident: $type:ty),*)
            -> $result:ty;
    )+) => {$(
        #[doc = concat!("See [`Cache::", stringify!($name), "`].")]
        #[inline]
        pub fn $name $(<$($generic: $bound),+>)? (
            &self,
            key: impl AsRef<[u8]>,
            $($argument: $type),*
        ) -> $result {
            self.cache_for(key.as_ref()).$name(key, $($argument),*)
        }
    )+};
}

impl Shards {
    /// The number of the shard that has a key, among `count`. No release will change it.
    #[inline]
    pub fn route(key: impl AsRef<[u8]>, count: usize) -> usize {
        KeyHash::of(key.as_ref(), SEED).home(count as u64) as usize
    }

    /// The key's own cache, for a transaction, a guard or any call that is not here. Store no key
    /// in it that belongs to another.
    #[inline]
    pub fn cache_for(&self, key: impl AsRef<[u8]>) -> &Cache {
        &self.0[Self::route(key, self.0.len())]
    }

    /// Every shard, as to resize, check or back up each.
    pub fn caches(&self) -> &[Cache] {
        &self.0
    }

    by_key! {
        get() -> Result<Option<Vec<u8>>>;
        get_into(buffer: &mut Vec<u8>) -> Result<bool>;
        get_entry() -> Result<Option<Entry<'static>>>;
        get_all() -> Result<Vec<Entry<'static>>>;
        get_range(offset: u64, buffer: &mut [u8]) -> Result<Option<Excerpt>>;
        reader() -> Result<Option<ValueReader>>;
        readers() -> Result<Vec<ValueReader>>;
        peek() -> Result<Option<ValueReader>>;
        metadata() -> Result<Option<Metadata>>;
        contains() -> Result<bool>;
        value_count() -> Result<usize>;
        put(value: impl AsValue) -> Result<()>;
        append(value: impl AsValue) -> Result<()>;
        put_if_absent(value: impl AsValue) -> Result<bool>;
        compare_and_swap(expected: Option<&[u8]>, value: impl AsValue) -> Result<bool>;
        increment(amount: i64) -> Result<i64>;
        increment_with_expiry(amount: i64, expiry: impl Into<Expiry>) -> Result<i64>;
        update<V: AsValue>(change: impl FnOnce(Option<&[u8]>) -> Option<V>)
            -> Result<Option<Vec<u8>>>;
        take() -> Result<Option<Vec<u8>>>;
        touch(expiry: impl Into<Expiry>) -> Result<bool>;
        remove() -> Result<bool>;
        remove_nth(n: usize) -> Result<bool>;
        evict() -> Result<bool>;
        get_or_claim() -> Result<Flight>;
        get_or_claim_if(is_stale: impl Fn(&Entry<'_>) -> bool) -> Result<Flight>;
        poll_claim(waiter: &mut Waiter, is_stale: impl Fn(&Entry<'_>) -> bool) -> Result<Flight>;
        get_or_insert_with<V: AsValue>(loader: impl FnOnce() -> V) -> Result<Vec<u8>>;
        try_get_or_insert_with<V: AsValue, E: From<Error>>(loader: impl FnOnce() -> Result<V, E>)
            -> Result<Vec<u8>, E>;
    }

    /// See [`Cache::get_or_insert_async`].
    pub async fn get_or_insert_async<V: AsValue>(
        &self,
        key: impl AsRef<[u8]>,
        loader: impl Future<Output = V>,
    ) -> Result<Vec<u8>> {
        self.cache_for(key.as_ref()).get_or_insert_async(key, loader).await
    }

    /// See [`Cache::try_get_or_insert_async`].
    pub async fn try_get_or_insert_async<V: AsValue, E: From<Error>>(
        &self,
        key: impl AsRef<[u8]>,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<Vec<u8>, E> {
        self.cache_for(key.as_ref()).try_get_or_insert_async(key, loader).await
    }

    /// See [`Cache::get_many`]. The values come in the order of the keys.
    pub fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Vec<u8>>>> {
        let route = |(place, key)| (Self::route(key, self.0.len()), place);
        let mut routes = Vec::from_iter(keys.iter().enumerate().map(route));
        routes.sort_unstable();
        let mut values = vec![None; keys.len()];
        for group in routes.chunk_by(|a, b| a.0 == b.0) {
            let keys = Vec::from_iter(group.iter().map(|&(_, place)| &keys[place]));
            self.0[group[0].0]
                .get_each(&keys, |i, value| values[group[i].1] = value.map(<[u8]>::to_vec))?;
        }
        Ok(values)
    }

    /// Iterates over one shard after another, each as [`Cache::iter`] does.
    pub fn iter(&self) -> Result<impl Iterator<Item = Result<Entry<'static>>> + Send + use<>> {
        let iterators = self.0.iter().map(Cache::iter).collect::<Result<Vec<_>>>()?;
        Ok(iterators.into_iter().flatten())
    }

    /// The number of entries in all.
    pub fn len(&self) -> Result<u64> {
        self.0.iter().map(Cache::len).sum()
    }

    /// Whether no shard has an entry.
    pub fn is_empty(&self) -> Result<bool> {
        self.len().map(|len| len == 0)
    }

    /// Clears one shard after another.
    pub fn clear(&self) -> Result<()> {
        self.0.iter().try_for_each(Cache::clear)
    }

    /// Syncs every shard.
    pub fn sync(&self) -> Result<()> {
        self.0.iter().try_for_each(Cache::sync)
    }

    /// [Closes](Cache::close) every shard, and gives the first error.
    pub fn close(self) -> Result<()> {
        Vec::from_iter(self.0.iter().cloned().map(Cache::close)).into_iter().collect()
    }

    /// The shards' figures, [added up](Stats::plus).
    pub fn stats(&self) -> Result<Stats> {
        self.0[1..].iter().try_fold(self.0[0].stats()?, |sum, cache| Ok(sum.plus(&cache.stats()?)))
    }
}
