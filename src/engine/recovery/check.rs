//! The one integrity checker. It takes no lock and changes nothing.

use super::loss::{LOST_VALUE, LOST_WRITE};
use crate::engine::Engine;
use crate::engine::header::Tally;
use crate::engine::index::read::Overtaken;
use crate::engine::log::replay::Live;
use crate::engine::log::ring::Step;
use crate::error::Result;
use crate::format::{
    FileOffset, MARK_OFFSETS, Position, Record, SUPERBLOCK_LEN, SUPERBLOCK_OFFSETS, WORD_LEN, Word,
};
use crate::types::{Problem, Report};

/// Records lie in no order of their slots, so each is prefetched this many slots before its turn.
const SLOTS_AHEAD: usize = 8;

impl Engine {
    pub fn check(&self) -> Result<Report> {
        let mut report = Report::default();
        let activity =
            || (self.header.head(), self.header.indexed(), self.header.tail(), self.header.tally());
        let (before, settled) = (activity(), self.is_settled());

        self.check_header(&mut report, self.is_writer_at_work()?);
        self.check_ring(&mut report)?;
        let counted = self.check_index(&mut report)?;

        report.entries = counted.entries;
        report.needs_recovery = self.is_private();
        // Totals can be compared only if nothing changed while they were taken.
        report.complete = settled && self.is_settled() && activity() == before;
        let (.., recorded) = before;
        if report.complete && report.is_sound() && counted != recorded {
            let detail = format!(
                "the header counts {} entries ({} dirty) in {} bytes, but the index leads to \
                 {} ({} dirty) in {}",
                recorded.entries,
                recorded.dirty_entries,
                recorded.bytes,
                counted.entries,
                counted.dirty_entries,
                counted.bytes
            );
            report.add(problem_at(self.layout.index.offset, detail));
        }
        Ok(report)
    }

    fn check_header(&self, report: &mut Report, writer_alive: bool) {
        let header = self.live_header();
        let copies = SUPERBLOCK_OFFSETS.map(|offset| header.block::<SUPERBLOCK_LEN>(offset));
        for (copy, offset) in copies.into_iter().zip(SUPERBLOCK_OFFSETS) {
            if crate::format::Superblock::decode(&[copy, copy]).is_err() {
                report.add(problem_at(offset, "a copy of the superblock is damaged"));
            }
        }
        // A writer, alive or killed, may be half-way through one copy.
        let marks = header.marks(&self.layout);
        if !writer_alive && marks == [None, None] && self.is_mapped() {
            report.add(problem_at(MARK_OFFSETS[0], "both copies of the sync mark are damaged"));
        }
        if let errno @ 1.. = header.get(Word::SYNC_ERROR) {
            let error = std::io::Error::from_raw_os_error(errno as i32);
            report.add(problem_at(MARK_OFFSETS[0], format!("a sync failed: {error}")));
        }
        if self.header.get(Word::DIRTY_LOST) != 0 {
            report.add(problem_at(Word::DIRTY_LOST.offset(), LOST_WRITE));
        }
        if !self.is_private() && !self.is_plausible() && self.is_mapped() {
            report.add(problem_at(Word::HEAD.offset(), "the ring's head and tail are damaged"));
        }
    }

    fn check_ring(&self, report: &mut Report) -> Result<()> {
        let problem = |engine: &Self, step| match step {
            Step::Gap { start, end } => {
                let detail = format!("{} bytes of the ring hold no readable record", end - start);
                Some(problem_at(engine.layout.offset_of(start), detail))
            }
            // A private rebuild has already left a damaged record out, so there none is live.
            Step::Record(record) => (!engine.ring.is_intact(&record)
                && (engine.is_private() || engine.index.locate(&record).is_some()))
            .then(|| engine.damaged_value(&record)),
        };
        self.scan_unlocked(problem, |problem| problem.into_iter().for_each(|it| report.add(it)))
    }

    fn damaged_value(&self, record: &Record) -> Problem {
        let offset = self.layout.offset_of(record.position);
        let key = self.ring.key(record);
        // Only a synced record can have been written back. A rebuild that left one out has seen
        // whether it was.
        let was_lost = record.header.is_dirty()
            && (record.position >= self.mark().synced || self.header.get(Word::DIRTY_LOST) != 0);
        let is_dirty = self.live(*record).map_or(was_lost, |live| live.is_dirty());
        problem_at(offset, if is_dirty { LOST_VALUE } else { "a value fails its checksum" })
            .of_key(key)
    }

    /// If a larger index takes over meanwhile, it begins again with that.
    fn check_index(&self, report: &mut Report) -> Result<Tally> {
        let (mut engine, mut counted, mut first) = (self.latest()?, Tally::default(), 0);
        while let Some(stopped_at) = engine.check_slots(first, &mut counted, report) {
            let table = engine.layout.index;
            (engine, first) = (engine.latest()?, stopped_at);
            if engine.layout.index != table {
                (counted, first) = (Tally::default(), 0);
            }
        }
        Ok(counted)
    }

    /// Checks the slots from number `first` on. If the layout changes, it says how far it got.
    fn check_slots(&self, first: usize, counted: &mut Tally, report: &mut Report) -> Option<usize> {
        let mut tail: Position = self.header.tail();
        let slots = || self.index.occupied().skip_while(|at| at.number.0 < first);
        let mut ahead = slots().skip(SLOTS_AHEAD);
        for at in slots() {
            ahead.next().inspect(|next| self.ring.prefetch(next.slot.position(tail)));
            let record = self.pointed_at(at, std::mem::replace(&mut tail, self.header.tail()));
            let detail = match record {
                Err(Overtaken) => continue,
                Ok(None) => "an index slot leads to no record",
                Ok(Some(record)) if record.end() > self.header.head() => {
                    "an index slot leads past the head"
                }
                Ok(Some(record))
                    if self.index.locate(&record).map(|it| it.number) != Some(at.number) =>
                {
                    "an index slot cannot be reached from its key"
                }
                Ok(Some(record)) if at.slot.is_dirty() && !record.header.is_dirty() => {
                    "an index slot is dirty and its record is not"
                }
                Ok(Some(record)) => {
                    *counted = *counted + Live { record, at }.tally();
                    continue;
                }
            };
            let unchanged = self.index.get(at.number).with_usage(at.slot.usage()) == at.slot;
            if !self.is_mapped() {
                return Some(at.number.0);
            }
            if unchanged {
                let offset: FileOffset = self.layout.index.offset + at.number.0 as u64 * WORD_LEN;
                report.add(problem_at(offset, detail));
            }
        }
        (!self.is_mapped()).then_some(self.index.end())
    }
}

fn problem_at(offset: FileOffset, detail: impl Into<String>) -> Problem {
    Problem::new(offset.0, detail)
}
