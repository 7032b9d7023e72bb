use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use super::figures;

figures! {
    /// Who could have written a file.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    Rights {
        /// The user ID of its owner.
        owner: u32,
        /// Its permission bits.
        mode: u32,
        /// Whether an access list may let someone write whom the mode does not. That is never so on
        /// Linux, where the group's bits are the most that a list grants.
        is_writable_by_list: bool,
    }
}

impl Rights {
    pub(crate) fn new(metadata: &Metadata, is_writable_by_list: bool) -> Self {
        Self { owner: metadata.uid(), mode: metadata.mode() & 0o7777, is_writable_by_list }
    }
}
