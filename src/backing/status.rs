use crate::types::figures;

figures! {
    /// The state of write-back, from [`Backed::status`](super::Backed::status). The amounts are
    /// those of the file, for all processes.
    #[derive(Clone, Debug, PartialEq, Eq)]
    Status {
        /// The cache's capacity.
        capacity: u64,
        /// The capacity that no entry, clean or dirty, takes.
        available_bytes: u64,
        /// The capacity that dirty entries take.
        dirty_bytes: u64,
        /// The entries and removals that the store does not have yet.
        dirty_entries: u64,
        /// The dirty entries that are being written back now.
        in_flight_entries: u64,
    }
    {
        last_error: Option<String>,
    }
}

impl Status {
    /// Why this handle's latest write-back failed, or `None` if it succeeded.
    pub fn last_error(&self) -> Option<&str> {
        self.last_error.as_deref()
    }
}
