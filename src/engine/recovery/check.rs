//! The one integrity checker. It takes no lock and changes nothing.

use super::inspect::scan_unlocked;
use super::loss::{LOST_VALUE, LOST_WRITE};
use crate::engine::Engine;
use crate::engine::header::{Dirty, Log, Tally};
use crate::engine::index::read::Overtaken;
use crate::engine::log::replay::Live;
use crate::engine::log::ring::Step;
use crate::error::Result;
use crate::format::{FileOffset, MARK_OFFSETS, Position, Record, SUPERBLOCK_OFFSETS, WORD_LEN};
use crate::types::{Problem, Report};

/// Records lie in no order of their slots, so each is prefetched this many slots before its turn.
const SLOTS_AHEAD: usize = 8;

pub(crate) fn check(engine: &Engine) -> Result<Report> {
    let mut report = Report::default();
    let activity = || {
        (engine.header.head(), engine.header.indexed(), engine.header.tail(), engine.header.tally())
    };
    let (before, settled) = (activity(), engine.is_settled());

    check_header(engine, &mut report, engine.locks().is_writer_at_work()?);
    check_ring(engine, &mut report)?;
    let counted = check_index(engine, &mut report)?;

    report.entries = counted.entries;
    report.needs_recovery = engine.is_private();
    // Totals can be compared only if nothing changed while they were taken.
    report.complete = settled && engine.is_settled() && activity() == before;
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
        report.add(problem_at(engine.layout.index.offset, detail));
    }
    Ok(report)
}

fn check_header(engine: &Engine, report: &mut Report, writer_alive: bool) {
    let header = engine.live_header();
    let copies = header.layouts().superblock_copies();
    for (copy, offset) in copies.into_iter().zip(SUPERBLOCK_OFFSETS) {
        if crate::format::Superblock::decode(&[copy, copy]).is_err() {
            report.add(problem_at(offset, "a copy of the superblock is damaged"));
        }
    }
    // A writer, alive or killed, may be half-way through one copy.
    if !writer_alive && header.marks().newest(&engine.layout).is_none() && engine.is_mapped() {
        report.add(problem_at(MARK_OFFSETS[0], "both copies of the sync mark are damaged"));
    }
    if let Some(error) = header.marks().sync_failure() {
        report.add(problem_at(MARK_OFFSETS[0], format!("a sync failed: {error}")));
    }
    if engine.header.dirty().has_lost_a_write() {
        report.add(problem_at(Dirty::LOSS_OFFSET, LOST_WRITE));
    }
    if !engine.is_private() && !engine.is_plausible() && engine.is_mapped() {
        report.add(problem_at(Log::OFFSET, "the ring's head and tail are damaged"));
    }
}

fn check_ring(engine: &Engine, report: &mut Report) -> Result<()> {
    let problem = |engine: &Engine, step| match step {
        Step::Gap { start, end } => {
            let detail = format!("{} bytes of the ring hold no readable record", end - start);
            Some(problem_at(engine.layout.offset_of(start), detail))
        }
        // A private rebuild has already left a damaged record out, so there none is live.
        Step::Record(record) => (!engine.ring.is_intact(&record)
            && (engine.is_private() || engine.index.locate(&record).is_some()))
        .then(|| damaged_value(engine, &record)),
    };
    scan_unlocked(engine, problem, |problem| problem.into_iter().for_each(|it| report.add(it)))
}

fn damaged_value(engine: &Engine, record: &Record) -> Problem {
    let offset = engine.layout.offset_of(record.position);
    let key = engine.ring.key(record);
    // Only a synced record can have been written back. A rebuild that left one out has seen
    // whether it was.
    let was_lost = record.header.is_dirty()
        && (record.position >= engine.mark().synced || engine.header.dirty().has_lost_a_write());
    let is_dirty = engine.live(*record).map_or(was_lost, |live| live.is_dirty());
    problem_at(offset, if is_dirty { LOST_VALUE } else { "a value fails its checksum" }).of_key(key)
}

/// If a larger index takes over meanwhile, it begins again with that.
fn check_index(engine: &Engine, report: &mut Report) -> Result<Tally> {
    let (mut engine, mut counted, mut first) = (engine.latest()?, Tally::default(), 0);
    while let Some(stopped_at) = check_slots(engine, first, &mut counted, report) {
        let table = engine.layout.index;
        (engine, first) = (engine.latest()?, stopped_at);
        if engine.layout.index != table {
            (counted, first) = (Tally::default(), 0);
        }
    }
    Ok(counted)
}

/// Checks the slots from number `first` on. If the layout changes, it says how far it got.
fn check_slots(
    engine: &Engine,
    first: usize,
    counted: &mut Tally,
    report: &mut Report,
) -> Option<usize> {
    let mut tail: Position = engine.header.tail();
    let slots = || engine.index.occupied().skip_while(|at| at.number.0 < first);
    let mut ahead = slots().skip(SLOTS_AHEAD);
    for at in slots() {
        if let Some(next) = ahead.next() {
            engine.ring.prefetch(next.slot.position(tail));
        }
        let record = engine.pointed_at(at, std::mem::replace(&mut tail, engine.header.tail()));
        let detail = match record {
            Err(Overtaken) => continue,
            Ok(None) => "an index slot leads to no record",
            Ok(Some(record)) if record.end() > engine.header.head() => {
                "an index slot leads past the head"
            }
            Ok(Some(record))
                if engine.index.locate(&record).map(|it| it.number) != Some(at.number) =>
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
        let unchanged = engine.index.get(at.number).with_usage(at.slot.usage()) == at.slot;
        if !engine.is_mapped() {
            return Some(at.number.0);
        }
        if unchanged {
            let offset: FileOffset = engine.layout.index.offset + at.number.0 as u64 * WORD_LEN;
            report.add(problem_at(offset, detail));
        }
    }
    (!engine.is_mapped()).then_some(engine.index.end())
}

fn problem_at(offset: FileOffset, detail: impl Into<String>) -> Problem {
    Problem::new(offset.0, detail)
}
