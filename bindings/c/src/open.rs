//! Making and freeing a handle.

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;
use std::path::Path;
use std::time::Duration;

use ringcache::Autosync;

use crate::hook::{self, Context, EvictionHook, MissHook};
use crate::pointer::{path_at, required, slot_for};
use crate::status::{Failure, Result, Status, boundary};

/// As a `timeout_ms`: wait for ever.
pub const RINGCACHE_WAIT_FOREVER: i64 = -1;
/// As a `timeout_ms`: do not wait.
pub const RINGCACHE_NO_WAIT: i64 = -2;

/// An open cache.
pub struct Cache(pub ringcache::Cache);

/// What a full cache gives up.
#[repr(C)]
#[derive(Clone, Copy)]
pub enum Policy {
    /// In the options: LRU for a new cache, and an existing one keeps its own.
    RingcachePolicyDefault = 0,
    /// The entry written longest ago.
    RingcachePolicyFifo = 1,
    /// The entry used least often.
    RingcachePolicyLfu = 2,
    /// The entry used least often for its size.
    RingcachePolicyGdsf = 3,
    /// Nothing: a full cache refuses the put.
    RingcachePolicyNone = 4,
    /// The entry least likely to be used again. It misses less than LRU, and writes more.
    RingcachePolicyAdaptive = 5,
    /// The entry used longest ago.
    RingcachePolicyLru = 6,
}

/// Where a handle expects the cache's pages to be. It affects speed alone.
#[repr(C)]
#[derive(Clone, Copy)]
pub enum Residence {
    /// On disk for a capacity of 1 GiB or more, unless the file is on tmpfs.
    RingcacheResidenceAuto = 0,
    /// A cold read brings in megabytes around it. The index and the ring use huge pages, so a sync
    /// may write 2 MiB for one small change.
    RingcacheResidenceMemory = 1,
    /// A cold get reads just its own pages.
    RingcacheResidenceDisk = 2,
}

/// cbindgen:ignore
const RESIDENCES: [(Residence, ringcache::Residence); 3] = [
    (Residence::RingcacheResidenceAuto, ringcache::Residence::Auto),
    (Residence::RingcacheResidenceMemory, ringcache::Residence::Memory),
    (Residence::RingcacheResidenceDisk, ringcache::Residence::Disk),
];

/// cbindgen:ignore
pub const POLICIES: [(Policy, ringcache::Policy); 6] = [
    (Policy::RingcachePolicyLru, ringcache::Policy::Lru),
    (Policy::RingcachePolicyFifo, ringcache::Policy::Fifo),
    (Policy::RingcachePolicyLfu, ringcache::Policy::Lfu),
    (Policy::RingcachePolicyGdsf, ringcache::Policy::Gdsf),
    (Policy::RingcachePolicyNone, ringcache::Policy::None),
    (Policy::RingcachePolicyAdaptive, ringcache::Policy::Adaptive),
];

/// How to create or open a cache. Start from all zeros, which is the default for every field.
/// An existing cache takes the sizes, entry limit and policy that are not zero, and keeps the rest.
/// `mode` and `sparse` shape a new file only.
#[repr(C)]
pub struct Options {
    /// The bytes of a fixed cache or, with `max_capacity`, the size that a growing one starts at.
    pub capacity: u64,
    /// The most entries at once. The default is one for every 128 bytes of capacity, or no limit
    /// for a cache that grows.
    pub max_entries: u64,
    /// A ringcache_policy.
    pub policy: u32,
    /// The file's permission bits, to which the umask does not apply. The default is 0600.
    pub mode: u32,
    /// Take disk space as it is needed.
    pub sparse: bool,
    /// Need no write permission, and change no byte.
    pub read_only: bool,
    /// Sync before each write returns.
    pub sync_every_write: bool,
    /// How long a call waits for a lock. The default is 30 seconds.
    pub timeout_ms: i64,
    /// May be null.
    pub on_evict: EvictionHook,
    /// May be null.
    pub on_miss: MissHook,
    /// Passed to both hooks, on whichever thread made the call.
    pub context: *mut c_void,
    /// Start small and grow up to this many bytes. With no size given, a new cache grows to 1 GiB.
    pub max_capacity: u64,
    /// A ringcache_residence.
    pub residence: u64,
    /// If it is 1, accept a network file system. That is safe only if one machine uses the file.
    pub allow_network_file_system: u64,
    /// Room for later releases. Must be zero.
    pub reserved: [u64; 1],
}

impl Options {
    fn convert(&self) -> Result<ringcache::Options> {
        if self.reserved != [0; 1] {
            return Err(Failure::invalid("`options->reserved` must be zero"));
        }
        if self.allow_network_file_system > 1 {
            return Err(Failure::invalid("`options->allow_network_file_system` must be 0 or 1"));
        }
        let known = RESIDENCES.iter().find(|(residence, _)| *residence as u64 == self.residence);
        let (_, residence) =
            known.ok_or_else(|| Failure::invalid("`options->residence` is unknown"))?;
        let mut options = ringcache::Cache::options()
            .residence(*residence)
            .allow_network_file_system(self.allow_network_file_system == 1)
            .sparse(self.sparse)
            .read_only(self.read_only)
            .autosync(if self.sync_every_write { Autosync::EveryWrite } else { Autosync::Off });
        if self.policy != Policy::RingcachePolicyDefault as u32 {
            let known = POLICIES.iter().find(|(policy, _)| *policy as u32 == self.policy);
            let (_, policy) =
                known.ok_or_else(|| Failure::invalid("`options->policy` is unknown"))?;
            options = options.policy(*policy);
        }
        if self.capacity != 0 {
            options = options.capacity(self.capacity);
        }
        if self.max_capacity != 0 {
            options = options.max_capacity(self.max_capacity);
        }
        if self.max_entries != 0 {
            options = options.max_entries(self.max_entries);
        }
        if self.mode != 0 {
            options = options.mode(self.mode);
        }
        options = match self.timeout_ms {
            0 => options,
            RINGCACHE_WAIT_FOREVER => options.lock_timeout(None),
            RINGCACHE_NO_WAIT => options.lock_timeout(Duration::ZERO),
            millis @ 1.. => options.lock_timeout(Duration::from_millis(millis.unsigned_abs())),
            _ => return Err(Failure::invalid("`options->timeout_ms` is negative")),
        };
        Ok(hook::install(options, self.on_evict, self.on_miss, Context(self.context)))
    }
}

/// # Safety
///
/// Unless it is null, `path` must point to a string that ends with a NUL.
unsafe fn open_with(
    path: *const c_char,
    options: Option<&Options>,
    cache: Option<&mut MaybeUninit<*mut Cache>>,
    open: fn(&ringcache::Options, &Path) -> ringcache::Result<ringcache::Cache>,
) -> Status {
    boundary(|| {
        let slot = slot_for(cache, "cache")?;
        // SAFETY: the caller vouches for the string.
        let path = unsafe { path_at(path, "path") }?;
        let options = required(options, "options")?.convert()?;
        let opened = open(&options, path)?;
        *slot = Box::into_raw(Box::new(Cache(opened)));
        Ok(())
    })
}

/// Creates a cache, unless a file has that name. After an error `*cache` is null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_create(
    path: *const c_char,
    options: Option<&Options>,
    cache: Option<&mut MaybeUninit<*mut Cache>>,
) -> Status {
    // SAFETY: the header requires a valid string.
    unsafe { open_with(path, options, cache, |options, path| options.create(path)) }
}

/// Opens an existing cache. After an error `*cache` is null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_open(
    path: *const c_char,
    options: Option<&Options>,
    cache: Option<&mut MaybeUninit<*mut Cache>>,
) -> Status {
    // SAFETY: the header requires a valid string.
    unsafe { open_with(path, options, cache, |options, path| options.open(path)) }
}

/// Opens a cache, or creates it if there is none. Any number of processes may race.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_open_or_create(
    path: *const c_char,
    options: Option<&Options>,
    cache: Option<&mut MaybeUninit<*mut Cache>>,
) -> Status {
    // SAFETY: the header requires a valid string.
    unsafe { open_with(path, options, cache, |options, path| options.open_or_create(path)) }
}

/// Creates a cache in an unnamed file in `directory`, such as "/dev/shm". Forked children share it.
/// It is never synced, cannot be made smaller or repaired, and vanishes with its last handle.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_create_volatile(
    directory: *const c_char,
    options: Option<&Options>,
    cache: Option<&mut MaybeUninit<*mut Cache>>,
) -> Status {
    // SAFETY: the header requires a valid string.
    unsafe { open_with(directory, options, cache, |options, path| options.create_volatile(path)) }
}

/// Frees a handle that no call is using. Its transactions and guards stay usable.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_close(cache: Option<Box<Cache>>) -> Status {
    boundary(|| required(cache, "cache").map(drop))
}
