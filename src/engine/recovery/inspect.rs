//! Measuring a file for people to look at. It takes no lock and changes nothing.

use std::path::Path;

use crate::engine::Engine;
use crate::engine::log::ring::Step;
use crate::error::Result;
use crate::format::LockByte;
use crate::types::{Inspection, Span};

/// Scans the log from tail to head, for a caller with no lock. `read` sees each step, and `keep`
/// gets its result unless the tail or a change of layout overtook it.
pub(super) fn scan_unlocked<T>(
    engine: &Engine,
    read: impl Fn(&Engine, Step) -> T,
    mut keep: impl FnMut(T),
) -> Result<()> {
    let (mut position, head) = (engine.header.tail(), engine.header.head());
    let mut latest = engine.latest()?;
    let end = head.min(engine.header.tail() + latest.layout.capacity);
    while position < end {
        latest.index.ask_for_all();
        latest.ring.with_read_ahead(|| {
            while position < end {
                let step = latest.ring.step(position, end);
                let result = read(latest, step);
                if !latest.is_mapped() {
                    return;
                }
                if latest.has_passed(position) {
                    position = latest.header.tail();
                } else {
                    keep(result);
                    position = step.end();
                }
            }
        });
        latest = latest.latest()?;
    }
    Ok(())
}

/// `path` is the file's.
pub(crate) fn inspect(engine: &Engine, spans: usize, path: Option<&Path>) -> Result<Inspection> {
    let (layout, mark, indexed) = (&engine.layout, engine.mark(), engine.header.indexed());
    let (tail, head) = (engine.header.tail(), engine.header.head());
    let span_bytes = layout.ring_len().div_ceil(spans as u64);
    let (lock_holder, busy_processes) = engine.locks().holders(path)?;
    let mut inspection = Inspection {
        format_version: engine.version(),
        sparse: engine.superblock.is_sparse,
        index_offset: layout.index.offset.0,
        ring_offset: layout.ring[0].offset.0,
        ring_extents: layout.ring.len() as u64,
        ring_bytes: layout.ring_len(),
        tail_offset: layout.offset_of(tail).0,
        head_offset: layout.offset_of(head).0,
        tail_in_ring: layout.place_of(tail),
        head_in_ring: layout.place_of(head),
        unsynced_bytes: head - mark.synced.max(tail),
        checkpointed: mark.clean,
        needs_recovery: engine.is_private(),
        pending_records: 0,
        lock_holder,
        busy_processes,
        shared_guards: engine.locks().is_locked(LockByte::SHARED)?,
        span_bytes,
        spans: vec![Span::default(); layout.ring_len().div_ceil(span_bytes) as usize],
        value_lens: Vec::new(),
        probe_lens: Vec::new(),
    };
    let slot_of = |engine: &Engine, step: Step| {
        let live = engine.live_at(step);
        let probes = live.map(|it| engine.index.passed_on_the_way(it.record.hash, it.at.number));
        (step, live.map(|live| live.at), probes.map_or(0, Iterator::count))
    };
    scan_unlocked(engine, slot_of, |(step, at, probes)| {
        let pending = step.end() > indexed;
        let part: fn(&mut Span) -> &mut u64 = match (step, at) {
            (Step::Gap { .. }, _) => |span| &mut span.damaged,
            (_, Some(at)) if at.slot.is_dirty() => |span| &mut span.dirty,
            _ if at.is_some() || pending => |span| &mut span.live,
            _ => |span| &mut span.dead,
        };
        paint(&mut inspection, layout.place_of(step.start()), step.end() - step.start(), part);
        inspection.pending_records += u64::from(pending && step.record().is_some());
        if let (Some(record), Some(_)) = (step.record(), at) {
            let bits = u32::BITS - record.header.value_len().leading_zeros();
            count(&mut inspection.value_lens, bits as usize);
            count(&mut inspection.probe_lens, probes);
        }
    })?;
    Ok(inspection)
}

fn paint(inspection: &mut Inspection, place: u64, len: u64, part: fn(&mut Span) -> &mut u64) {
    let Inspection { ring_bytes, span_bytes, spans, .. } = inspection;
    let (mut from, to) = (place, place + len);
    while from < to {
        let offset = from % *ring_bytes;
        let len = (to - from).min(*span_bytes - offset % *span_bytes).min(*ring_bytes - offset);
        *part(&mut spans[(offset / *span_bytes) as usize]) += len;
        from += len;
    }
}

fn count(histogram: &mut Vec<u64>, bin: usize) {
    histogram.resize(histogram.len().max(bin + 1), 0);
    histogram[bin] += 1;
}
