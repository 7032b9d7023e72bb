//! The blocks in memory, their handle counts, and the budget.
//!
//! A block stays while it has a handle or an address. No caller's code runs under the lock.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{BlockType, HeldBlock, MAX_BLOCK_LEN, Score, VentiError};

/// What a tiny block is charged, so that the budget bounds the number of blocks too.
const LEAST_CHARGE: usize = 64;

/// Stays with a block when a write changes its score.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Id(u64);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Name {
    Local(u32),
    Global(Score, BlockType),
}

pub(super) struct Resident {
    pub score: Score,
    pub block_type: BlockType,
    pub data: Arc<[u8]>,
    pub handles: usize,
}

impl Resident {
    fn name(&self) -> Name {
        self.score.address().map_or(Name::Global(self.score, self.block_type), Name::Local)
    }
}

#[derive(Clone)]
pub(super) struct SharedTable(Arc<Mutex<Table>>);

impl SharedTable {
    pub fn new(budget: usize) -> Self {
        Self(Arc::new(Mutex::new(Table { budget, ..Table::default() })))
    }

    pub fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
pub(super) struct Table {
    budget: usize,
    used: usize,
    blocks: BTreeMap<Id, Resident>,
    names: HashMap<Name, Id>,
    last_id: u64,
    last_address: u32,
}

impl Table {
    pub fn block(&mut self, id: Id) -> &mut Resident {
        self.blocks.get_mut(&id).expect("a block stays while it has a handle")
    }

    /// Finds a block, and counts a new handle on it.
    pub fn hold(&mut self, name: Name) -> Option<Id> {
        let id = *self.names.get(&name)?;
        self.block(id).handles += 1;
        Some(id)
    }

    pub fn release(&mut self, id: Id) {
        let block = self.block(id);
        block.handles -= 1;
        let (name, len, handles) = (block.name(), block.data.len(), block.handles);
        let has_address = matches!(name, Name::Local(_)) && self.names.get(&name) == Some(&id);
        if handles == 0 && !has_address {
            self.unname(id);
            self.blocks.remove(&id);
            self.used -= charge(len);
        }
    }

    /// Adds a block with one handle.
    pub fn add(
        &mut self,
        score: Score,
        block_type: BlockType,
        data: Arc<[u8]>,
    ) -> Result<Id, VentiError> {
        self.recharge(0, charge(data.len()))?;
        self.last_id += 1;
        let (id, block) = (Id(self.last_id), Resident { score, block_type, data, handles: 1 });
        self.names.insert(block.name(), id);
        self.blocks.insert(id, block);
        Ok(id)
    }

    /// Addresses go round, so that a stale one finds nothing for as long as can be. Zero is left
    /// out since it looks like an empty slot of a pointer block, and the last is C's `NilBlock`.
    /// Memory runs out before the addresses do.
    pub fn free_address(&mut self) -> u32 {
        loop {
            self.last_address = self.last_address % (u32::MAX - 1) + 1;
            if !self.names.contains_key(&Name::Local(self.last_address)) {
                return self.last_address;
            }
        }
    }

    /// The content of a block that may be changed.
    pub fn local_data(&mut self, id: Id) -> Result<&mut Arc<[u8]>, VentiError> {
        let block = self.block(id);
        block.score.address().map(|_| &mut block.data).ok_or(VentiError::Immutable(block.score))
    }

    pub fn resize(&mut self, id: Id, len: usize) -> Result<(), VentiError> {
        VentiError::check_len(len, MAX_BLOCK_LEN)?;
        let mut data = self.local_data(id)?.to_vec();
        self.recharge(charge(data.len()), charge(len))?;
        data.resize(len, 0);
        self.block(id).data = data.into();
        Ok(())
    }

    pub fn make_global(&mut self, id: Id, score: Score) {
        self.unname(id);
        self.block(id).score = score;
        let name = self.block(id).name();
        self.names.entry(name).or_insert(id);
    }

    /// Leaves the block to its present handles. Its name may belong to a twin with equal content.
    pub fn unname(&mut self, id: Id) {
        let name = self.block(id).name();
        if self.names.get(&name) == Some(&id) {
            self.names.remove(&name);
        }
    }

    fn recharge(&mut self, old: usize, new: usize) -> Result<(), VentiError> {
        if new > self.budget - (self.used - old) {
            let held = self.blocks.values().map(|block| HeldBlock {
                score: block.score,
                block_type: block.block_type,
                size: block.data.len(),
                handles: block.handles,
            });
            let (budget, wanted) = (self.budget, new - old);
            return Err(VentiError::OverBudget { budget, wanted, held: held.collect() });
        }
        self.used = self.used - old + new;
        Ok(())
    }
}

fn charge(len: usize) -> usize {
    len.max(LEAST_CHARGE)
}
