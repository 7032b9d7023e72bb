use super::figures;

figures! {
    /// A file's inner state, from [`Cache::inspect`](crate::Cache::inspect). Offsets count from
    /// the start of the file.
    #[derive(Clone, Debug)]
    Inspection {
        /// The version of the file format.
        format_version: u64,
        /// Whether the ring takes disk space only as it is written.
        sparse: bool,
        /// Where the index starts.
        index_offset: u64,
        /// Where the ring starts.
        ring_offset: u64,
        /// The stretches of the file that make up the ring. There is one until the cache grows.
        ring_extents: u64,
        /// The capacity, rounded up to a multiple of 64 KiB.
        ring_bytes: u64,
        /// Where the oldest record starts.
        tail_offset: u64,
        /// Where the next record will start.
        head_offset: u64,
        /// How far into the ring the oldest record starts.
        tail_in_ring: u64,
        /// How far into the ring the next record will start.
        head_in_ring: u64,
        /// The bytes of log that a power cut could take.
        unsynced_bytes: u64,
        /// Whether nothing has been written since a checkpoint.
        checkpointed: bool,
        /// Whether the next writer will first recover the file. This is what that will give.
        needs_recovery: bool,
        /// The records that are committed and not yet replayed.
        pending_records: u64,
        /// Who holds the writer lock.
        lock_holder: Option<LockHolder>,
        /// Whether any shared guard is held.
        shared_guards: bool,
        /// The bytes of ring in each of [`spans`](Self::spans) but perhaps the last.
        span_bytes: u64,
    }
    {
        busy_processes: Vec<BusyProcess>,
        spans: Vec<Span>,
        value_lens: Vec<u64>,
        probe_lens: Vec<u64>,
    }
}

impl Inspection {
    /// Those whom others may be waiting for, beside the [holder](Self::lock_holder) of the writer
    /// lock. A process is listed once for each thing that it does.
    pub fn busy_processes(&self) -> &[BusyProcess] {
        &self.busy_processes
    }

    /// The ring from its first byte to its last, in equal parts.
    pub fn spans(&self) -> &[Span] {
        &self.spans
    }

    /// How many values have each size. Element `n` counts lengths of `n` bits: 0, 1, 2 to 3, 4 to
    /// 7, and so on.
    pub fn value_lens(&self) -> &[u64] {
        &self.value_lens
    }

    /// Element `n` counts the entries that a get finds in the `n + 1`th bucket that it tries.
    pub fn probe_lens(&self) -> &[u64] {
        &self.probe_lens
    }
}

figures! {
    /// What one part of the ring holds, in bytes. The rest of it is free.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    Span {
        /// Clean entries, and records not yet replayed.
        live: u64,
        /// Entries that a backing store does not have yet.
        dirty: u64,
        /// Overwritten and removed entries, and the records that removed them.
        dead: u64,
        /// Bytes that hold no readable record.
        damaged: u64,
    }
}

figures! {
    /// The holder of the writer lock.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    LockHolder {
        /// Its process ID in its own namespace. This is for people: no lock depends on it.
        pid: u32,
        /// Its process ID in this process's `/proc`, which differs if it is in a container. `None`
        /// if it cannot be found there, as when it is dead or another user's.
        pid_here: Option<u32>,
        /// If false, the next writer takes the lock over.
        is_alive: bool,
    }
}

figures! {
    /// A process that others may be waiting for.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    BusyProcess {
        /// What it is doing.
        activity: Activity,
        /// Its process ID in its own namespace. Only a loader's is known without a look into `/proc`.
        pid: Option<u32>,
        /// Its process ID in this process's `/proc`. `None` if it cannot be found there, as when it
        /// is another user's.
        pid_here: Option<u32>,
        /// How many keys it is loading.
        keys: u64,
    }
}

/// What a [`BusyProcess`] is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Activity {
    /// It holds a shared guard, for which writers wait.
    SharedGuard,
    /// It is copying the cache to a smaller or repaired file, for which other such changes wait.
    Copy,
    /// It is writing to a backing store or keeping others from that, and write-back waits.
    StoreCall,
    /// It is loading keys or writing them through, and whoever misses one of those waits.
    Load,
}
