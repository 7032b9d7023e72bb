//! Making and freeing a handle.

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;
use std::path::Path;
use std::ptr;
use std::time::Duration;

use ringcache::Autosync;

use crate::hook::{self, Context, EvictionHook, MissHook};
use crate::pointer::{bytes, check_range, path_at, required, slot_for};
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
    /// How long a call waits for a lock, or for another's miss hook before it runs its own. The
    /// default is 30 seconds for a lock, and ten minutes for a hook.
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
    pub residence: u32,
    /// Accept a network file system. That is safe only if one machine uses the file.
    pub allow_network_file_system: bool,
}

impl Options {
    /// Copies a program's options, which an earlier or a later header may have declared. The fields
    /// that the program lacks get their defaults, and those that this release lacks must be zero.
    ///
    /// # Safety
    ///
    /// Unless it is null, `start` must point to options of `size` bytes.
    unsafe fn read(start: *const Self, size: usize) -> Result<Self> {
        check_range(start.cast(), size, "options")?;
        let known = size.min(size_of::<Self>());
        // SAFETY: these are the last of the bytes that the caller vouches for.
        let unknown = unsafe { bytes(start.byte_add(known).cast(), size - known, "options") }?;
        if unknown.iter().any(|&byte| byte != 0) {
            return Err(Failure::invalid(
                "`options` sets a field of a later release; upgrade libringcache",
            ));
        }
        let mut options = MaybeUninit::<Self>::zeroed();
        // SAFETY: both structs have `known` bytes, and zero is valid for every field.
        unsafe {
            ptr::copy_nonoverlapping(start.cast::<u8>(), options.as_mut_ptr().cast(), known);
            Ok(options.assume_init())
        }
    }

    fn convert(&self) -> Result<ringcache::Options> {
        let known = RESIDENCES.iter().find(|(residence, _)| *residence as u32 == self.residence);
        let (_, residence) =
            known.ok_or_else(|| Failure::invalid("`options->residence` is unknown"))?;
        let mut options = ringcache::Cache::options()
            .residence(*residence)
            .allow_network_file_system(self.allow_network_file_system)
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
/// Unless it is null, `path` must point to a string that ends with a NUL, and `options` to options
/// of `size` bytes.
unsafe fn open_with(
    path: *const c_char,
    options: *const Options,
    size: usize,
    cache: Option<&mut MaybeUninit<*mut Cache>>,
    open: fn(&ringcache::Options, &Path) -> ringcache::Result<ringcache::Cache>,
) -> Status {
    boundary(|| {
        let slot = slot_for(cache, "cache")?;
        // SAFETY: the caller vouches for the string.
        let path = unsafe { path_at(path, "path") }?;
        // SAFETY: the caller vouches for the options.
        let options = unsafe { Options::read(options, size) }?.convert()?;
        let opened = open(&options, path)?;
        *slot = Box::into_raw(Box::new(Cache(opened)));
        Ok(())
    })
}

/// What ringcache_create() calls, with the size of the options.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_create_sized(
    path: *const c_char,
    options: *const Options,
    size: usize,
    cache: Option<&mut MaybeUninit<*mut Cache>>,
) -> Status {
    // SAFETY: the header requires a valid string and valid options.
    unsafe { open_with(path, options, size, cache, |options, path| options.create(path)) }
}

/// What ringcache_open() calls, with the size of the options.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_open_sized(
    path: *const c_char,
    options: *const Options,
    size: usize,
    cache: Option<&mut MaybeUninit<*mut Cache>>,
) -> Status {
    // SAFETY: the header requires a valid string and valid options.
    unsafe { open_with(path, options, size, cache, |options, path| options.open(path)) }
}

/// What ringcache_open_or_create() calls, with the size of the options.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_open_or_create_sized(
    path: *const c_char,
    options: *const Options,
    size: usize,
    cache: Option<&mut MaybeUninit<*mut Cache>>,
) -> Status {
    // SAFETY: the header requires a valid string and valid options.
    unsafe { open_with(path, options, size, cache, |options, path| options.open_or_create(path)) }
}

/// What ringcache_create_volatile() calls, with the size of the options.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_create_volatile_sized(
    directory: *const c_char,
    options: *const Options,
    size: usize,
    cache: Option<&mut MaybeUninit<*mut Cache>>,
) -> Status {
    // SAFETY: the header requires a valid string and valid options.
    unsafe {
        open_with(directory, options, size, cache, |options, path| options.create_volatile(path))
    }
}

/// Frees a handle that no call is using. Its transactions and guards stay usable.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_close(cache: Option<Box<Cache>>) -> Status {
    boundary(|| required(cache, "cache").map(drop))
}
