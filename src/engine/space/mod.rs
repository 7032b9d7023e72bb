//! Making room.

pub(super) mod admit;
pub(super) mod compact;
pub(super) mod evict;
pub(super) mod room;
pub(super) mod score;
pub(super) mod tail;
