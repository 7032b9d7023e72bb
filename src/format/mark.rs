//! The sync mark: the part of the changing state that can be believed after a power cut.

use super::{FileOffset, Layout, Position, is_sealed, sealed, words_of};
use crate::types::Policy;

pub(crate) const MARK_LEN: usize = 128;
/// Two copies, so that neither a kill in mid-write nor one bad sector of up to 16 KiB takes both.
pub(crate) const MARK_OFFSETS: [FileOffset; 2] = [FileOffset(4096), FileOffset(24_576)];

const CLEAN: u64 = 1;
const PROTECTED: u64 = 2;

/// Tells a file from its copies and its replacements.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Identity {
    pub device: u64,
    pub inode: u64,
    /// Tells apart files that were given the same inode number in turn.
    pub birth_nanos: u64,
}

impl Identity {
    /// Tells a file from all others that are open.
    pub fn file(&self) -> (u64, u64) {
        (self.device, self.inode)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mark {
    pub sequence: u64,
    pub tail: Position,
    /// The log from `tail` up to here was on disk when the mark was written.
    pub synced: Position,
    pub epoch: u64,
    pub policy: Policy,
    /// The whole file, index included, is on disk.
    pub clean: bool,
    /// The synced stretch holds entries that may not be lost, so nothing overwrites it.
    pub protected: bool,
    pub identity: Identity,
    /// While this boot lasts, the page cache has every write. Zero if it is not known.
    pub boot: u128,
    /// The sequence of the layout at the sync. The synced log cannot be read under an earlier one.
    pub layout: u64,
}

impl Mark {
    pub fn encode(&self) -> [u8; MARK_LEN] {
        let clean = if self.clean { CLEAN } else { 0 };
        let protected = if self.protected { PROTECTED } else { 0 };
        sealed(&[
            self.sequence,
            self.tail.to_word(),
            self.synced.to_word(),
            self.epoch,
            self.policy.to_word(),
            clean | protected,
            self.boot as u64,
            (self.boot >> 64) as u64,
            self.identity.device,
            self.identity.inode,
            self.identity.birth_nanos,
            self.layout,
        ])
    }

    pub fn decode(block: &[u8; MARK_LEN]) -> Option<Self> {
        let [sequence, tail, synced, epoch, policy, flags, rest @ ..] = words_of::<12>(block);
        let [low, high, device, inode, birth_nanos, layout] = rest;
        let boot = u128::from(high) << 64 | u128::from(low);
        let mark = Self {
            sequence,
            tail: Position::from_word(tail),
            synced: Position::from_word(synced),
            epoch,
            policy: Policy::from_word(policy)?,
            clean: flags & CLEAN != 0,
            protected: flags & PROTECTED != 0,
            identity: Identity { device, inode, birth_nanos },
            boot,
            layout,
        };
        let in_range = mark.synced.is_reachable() && mark.tail <= mark.synced;
        (is_sealed(block) && in_range).then_some(mark)
    }

    /// Whether the log that this mark describes can be read under `layout`. A power cut in the
    /// middle of a sync may leave the mark on disk without the layout that was written with it.
    pub fn suits(&self, layout: &Layout) -> bool {
        self.layout <= layout.sequence && self.synced - self.tail <= layout.capacity
    }
}
