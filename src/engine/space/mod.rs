//! Making room.
//!
//! Only the tail frees space. There a dead record is passed, and a live one is evicted or moved to
//! the head. An entry that may not be evicted (a dirty one, or any under policy `none`) is
//! *pinned*. Moving needs free space, so a *reserve* is held back.
//!
//! | File | Job |
//! |---|---|
//! | `demand` | What a commit asks for |
//! | `grow` | Below the limits: compacting or growing, so that nothing need be evicted |
//! | `growth` | How far to grow in one step. Pure |
//! | `plan` | Whether it can have that, and what must be freed. Pure |
//! | `sweep` | What that means for each record at the tail. Pure |
//! | `room` | Carrying the plan out, once nothing can refuse it |
//! | `compact` | A few steps with each put, so that a plan is seldom needed |
//! | `purge` | Removing expired entries on request |
//! | `tail` | Passing, evicting or moving one record |
//! | `bounds` | The largest record and the earliest expiry |
//! | `outsized` | Where the records are that need a large reserve |
//! | `policy` | Which entries are worth keeping |

mod bounds;
mod compact;
mod demand;
mod grow;
mod growth;
mod outsized;
mod plan;
pub(super) mod policy;
#[cfg(test)]
mod properties;
mod purge;
mod room;
mod sweep;
mod tail;

pub(crate) use demand::DirtyVictim;
pub(crate) use growth::Content;
pub(crate) use plan::entry_limit;
