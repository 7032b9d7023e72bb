//! The plain public types, which every level shares. They import nothing from the rest.

mod autosync;
#[cfg(feature = "venti")]
mod block_type;
mod entry;
mod figures;
mod hook;
mod inspection;
mod policy;
mod report;
mod reshape;
mod residence;
mod rights;
#[cfg(feature = "venti")]
mod score;
mod stats;
mod stats_list;

pub use autosync::Autosync;
#[cfg(feature = "venti")]
pub use block_type::BlockType;
pub use entry::{Entry, Metadata};
pub(crate) use figures::figures;
pub use hook::{Eviction, EvictionReason, Verdict};
pub use inspection::{Activity, BusyProcess, Inspection, LockHolder, Span};
pub use policy::Policy;
pub use report::{Problem, Report};
pub use reshape::Reshape;
pub use residence::Residence;
pub use rights::Rights;
#[cfg(feature = "venti")]
pub use score::Score;
pub use stats::Stats;
pub use stats_list::{Figure, FigureKind, FigureValue};
