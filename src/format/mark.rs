//! The sync mark: the part of the changing state that can be believed after a power cut.

use super::{FileOffset, Position, is_sealed, sealed, words_of};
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
}

impl Mark {
    pub fn encode(&self) -> [u8; MARK_LEN] {
        sealed(&[
            self.sequence,
            self.tail.to_word(),
            self.synced.to_word(),
            self.epoch,
            self.policy.to_word(),
            (u64::from(self.clean) * CLEAN) | (u64::from(self.protected) * PROTECTED),
            self.boot as u64,
            (self.boot >> 64) as u64,
            self.identity.device,
            self.identity.inode,
            self.identity.birth_nanos,
        ])
    }

    pub fn decode(block: &[u8; MARK_LEN], capacity: u64) -> Option<Self> {
        let [sequence, tail, synced, epoch, policy, flags, low, high, device, inode, birth_nanos] =
            words_of(block);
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
        };
        let in_range = mark.synced.is_reachable()
            && mark.tail <= mark.synced
            && mark.synced - mark.tail <= capacity;
        (is_sealed(block) && in_range).then_some(mark)
    }
}
