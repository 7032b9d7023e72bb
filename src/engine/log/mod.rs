//! The ring as a log: appending records, applying them to the index, and syncing them.

pub(super) mod commit;
pub(super) mod draft;
pub(super) mod edit;
pub(super) mod head;
pub(super) mod replay;
pub(super) mod ring;
pub(super) mod sync;
mod wipe;
