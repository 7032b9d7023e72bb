//! Making room.
//!
//! Only the tail frees space. There a dead record is passed, and a live one is evicted or moved to
//! the head. An entry that may not be evicted (a dirty one, or any under policy `none`) is
//! *pinned*. Three amounts decide the rest:
//!
//! - The *reserve* is the free space that is always held back, so that any entry can be moved.
//! - A *goal* is the free space, and the number of victims, at which the tail may stop.
//! - A *budget* is how much the tail may copy on its way there.
//!
//! | File | Job |
//! |---|---|
//! | `admit` | Where a commit starts: what it asks for, and which of the ways below gets that |
//! | `state` | The cache's totals and a commit's demand, with the reserve. Pure |
//! | `grow` | Below the limits: compacting or growing, so that nothing need be evicted |
//! | `growth` | How far to grow in one step. Pure |
//! | `plan` | At the limits: a refusal, or the goals and budgets for the tail. Pure |
//! | `sweep` | What a plan means for each record at the tail. Pure |
//! | `room` | Carrying a plan out, once nothing can refuse it |
//! | `facts` | Measuring the records, where a loose bound would cost a refusal or an entry |
//! | `compact` | Moving the tail with no loss, for growth and purges, and a little with each put |
//! | `purge` | Removing expired entries on request |
//! | `tail` | The one loop that moves the tail |
//! | `policy` | Which entries are worth keeping |

mod admit;
mod compact;
mod facts;
mod grow;
mod growth;
mod plan;
pub(super) mod policy;
#[cfg(test)]
mod properties;
mod purge;
mod room;
mod state;
mod sweep;
pub(super) mod tail;

pub(crate) use admit::DirtyVictim;
pub(crate) use growth::Occupancy;
pub(crate) use state::entry_limit;
