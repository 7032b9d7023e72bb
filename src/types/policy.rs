use std::fmt;

/// What a full cache gives up. It is stored in the file and binds every process.
///
/// `Lru`, `Lfu`, `Gdsf` and `Adaptive` rank by a sample: each judges the oldest record against some
/// of the others, then drops it or copies it to the head. A policy parses from, and prints as, its
/// lower-case name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// The entry written longest ago, in strict round-robin order. Reads change nothing.
    Fifo = 1,
    /// The entry used longest ago.
    #[default]
    Lru = 2,
    /// The entry used least often, with ageing so that old favourites fade.
    Lfu = 3,
    /// The entry used least often for its size (greedy dual-size frequency).
    Gdsf = 4,
    /// Nothing: a full cache refuses the put. Removals always work.
    None = 5,
    /// The entry least likely to be used again, by how lately and how often it was, and by a
    /// history of evicted keys. It misses less than `Lru` and writes about twice as much.
    Adaptive = 6,
}

impl Policy {
    /// Every policy.
    pub const ALL: &[Self] =
        &[Self::Fifo, Self::Lru, Self::Lfu, Self::Gdsf, Self::None, Self::Adaptive];

    /// The name that [`FromStr`](std::str::FromStr) accepts.
    pub fn name(self) -> &'static str {
        match self {
            Self::Fifo => "fifo",
            Self::Lru => "lru",
            Self::Lfu => "lfu",
            Self::Gdsf => "gdsf",
            Self::None => "none",
            Self::Adaptive => "adaptive",
        }
    }

    pub(crate) fn to_word(self) -> u64 {
        self as u64
    }

    #[inline]
    pub(crate) fn from_word(word: u64) -> Option<Self> {
        Some(match word {
            1 => Self::Fifo,
            2 => Self::Lru,
            3 => Self::Lfu,
            4 => Self::Gdsf,
            5 => Self::None,
            6 => Self::Adaptive,
            _ => return None,
        })
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
