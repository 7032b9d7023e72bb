//! Choosing victims at the tail until a goal is met.

use super::room::{BUDGET_FACTOR, Demand, DirtyVictim, Goal, Subject, is_reclaimable};
use crate::engine::Writer;
use crate::engine::log::replay::Live;
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Position, Usage};
use crate::types::{EvictionReason, Policy};

/// The budget when the right victim is known to exist: an expired entry, or a small cache's worst.
const SEARCH_BUDGET: u64 = 1 << 20;
/// From this lap of one search on, the policy's wishes are ignored.
const FORCED_LAP: u32 = 2;

/// One run of the tail towards a goal.
struct Search<'a> {
    writer: Writer<'a>,
    subject: Subject<'a>,
    dirty_victim: DirtyVictim,
    /// What must be reached, and what is reached too if it comes cheaply.
    goal: Goal,
    batch: Goal,
    budget: u64,
    start: Position,
    lap: u32,
    /// The hook has already let go of every evictable entry before this position.
    approved_until: Position,
    requested: Option<EvictionReason>,
}

impl Writer<'_> {
    pub(super) fn evict_until(
        self,
        goal: Goal,
        demand: &Demand<'_>,
        budget: u64,
        requested: Option<EvictionReason>,
    ) -> Result<()> {
        // A hook is asked about no entry that could have stayed.
        let batch =
            if self.hook.is_none() && requested.is_none() { self.with_batch(goal) } else { goal };
        let batch_bytes = (batch.free - goal.free)
            .max((goal.entries - batch.entries).saturating_mul(self.mean_len()));
        let budget = budget.saturating_add(batch_bytes.saturating_mul(BUDGET_FACTOR));
        Search {
            writer: self,
            subject: demand.subject,
            dirty_victim: demand.dirty_victim,
            goal,
            batch,
            budget,
            start: self.header.head(),
            lap: 0,
            approved_until: Position::default(),
            requested,
        }
        .run()
    }
}

impl Search<'_> {
    fn run(mut self) -> Result<()> {
        let writer = self.writer;
        writer.spend_complete_sample();
        while self.lap < FORCED_LAP + 2 {
            for step in writer.scan_ahead(writer.header.tail(), writer.header.head()) {
                let needed = !writer.meets(self.goal) || step.start() < self.approved_until;
                if !needed && (self.copied() >= self.budget || writer.meets(self.batch)) {
                    return Ok(());
                }
                if let Some(live) = writer.pass_unless_live(step)
                    && !self.deal_with(&live, needed)?
                {
                    return Ok(());
                }
            }
            if writer.meets(self.goal) {
                return Ok(());
            }
            if self.lap == FORCED_LAP {
                // Everything evictable is gone, so a goal still unmet means that the tally is off.
                writer.recount();
            }
            self.lap += 1;
        }
        Err(writer.full().into())
    }

    fn copied(&self) -> u64 {
        self.writer.header.head() - self.start
    }

    /// Keeps or evicts the oldest entry. False if it is better to stop, which is only when the
    /// room is not `needed`.
    #[inline]
    fn deal_with(&mut self, live: &Live, needed: bool) -> Result<bool> {
        let (writer, key) = (self.writer, live.record.hash);
        let own = self.subject.writes(key);
        if own && !needed {
            return Ok(false);
        }
        let for_entries = writer.header.entries() > self.batch.entries;
        let reason = if is_reclaimable(live) {
            EvictionReason::Expired
        } else if writer.pinned(live.tally()).0 > 0 {
            return self.move_pinned(live, own, for_entries, needed);
        } else {
            match self.wish_to_keep(live, own, for_entries) {
                Some(usage) if writer.keep(live, usage)? => return Ok(true),
                Some(_) if !needed => return Ok(false),
                _ if for_entries => self.requested.unwrap_or(EvictionReason::Entries),
                _ => self.requested.unwrap_or(EvictionReason::Space),
            }
        };
        if own && live.record.position >= self.approved_until {
            self.ask_ahead()?;
        }
        let ask = !self.subject.discards(key) && live.record.position >= self.approved_until;
        if writer.evict(live, reason, ask) { Ok(true) } else { Err(ErrorKind::Vetoed.into()) }
    }

    fn move_pinned(&self, live: &Live, own: bool, for_entries: bool, needed: bool) -> Result<bool> {
        let writer = self.writer;
        let is_victim = self.dirty_victim == DirtyVictim::Fails
            && writer.header.policy() != Policy::None
            && live.record.position >= self.approved_until
            && self.wish_to_keep(live, own, for_entries).is_none();
        match is_victim {
            true if needed => Err(ErrorKind::FullOfDirty.into()),
            true => Ok(false),
            false if writer.keep(live, live.at.slot.usage())? => Ok(true),
            false => Err(Error::damaged("no room to move an entry")),
        }
    }

    /// The usage with which the entry should stay, if it should.
    #[inline]
    fn wish_to_keep(&self, live: &Live, own: bool, for_entries: bool) -> Option<Usage> {
        let forced = self.lap >= FORCED_LAP || live.record.position < self.approved_until;
        if forced || self.writer.header.policy() == Policy::Fifo {
            None
        } else if own || self.goal.keep_all && !for_entries {
            Some(live.at.slot.usage())
        } else {
            let budget = |sure| if sure { self.budget.max(SEARCH_BUDGET) } else { self.budget };
            self.writer.judge(live, self.subject, |sure| self.copied() < budget(sure))
        }
    }

    /// A key being written is about to lose its old value. A veto after that would leave it with
    /// neither, so the hook first hears of every victim.
    fn ask_ahead(&mut self) -> Result<()> {
        let writer = self.writer;
        let mut missing = self.goal.free.saturating_sub(writer.free_bytes());
        let mut surplus = writer.header.entries().saturating_sub(self.goal.entries);
        for step in writer.ring.scan(writer.header.tail(), writer.header.head()) {
            if writer.hook.is_none() || missing == 0 && surplus == 0 {
                break;
            }
            self.approved_until = step.end();
            if let Some(live) = step.record().and_then(|record| writer.live(record)) {
                let reason = match (is_reclaimable(&live), missing) {
                    (true, _) => EvictionReason::Expired,
                    _ if writer.pinned(live.tally()).0 > 0 => continue,
                    (_, 0) => EvictionReason::Entries,
                    _ => EvictionReason::Space,
                };
                if !writer.hook_allows(&live.record, reason) {
                    return Err(ErrorKind::Vetoed.into());
                }
                // A transaction may need the slot of its own key back.
                let rewritten = matches!(self.subject, Subject::Transaction(_))
                    && self.subject.writes(live.record.hash);
                surplus = surplus.saturating_sub(u64::from(!rewritten));
            }
            missing = missing.saturating_sub(step.end() - step.start());
        }
        Ok(())
    }
}
