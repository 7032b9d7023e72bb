//! Measuring a file for people to look at. It takes no lock and changes nothing.

use crate::engine::Engine;
use crate::engine::log::ring::Step;
use crate::error::Result;
use crate::format::{LockByte, Position};
use crate::types::{Inspection, Span};

impl Engine {
    /// Like [`Ring::scan`](crate::engine::log::ring::Ring::scan) from tail to head, for a caller with no lock:
    /// `read` sees each step, and `keep` gets its result unless the tail overtook it.
    pub(super) fn scan_unlocked<T>(&self, read: impl Fn(Step) -> T, mut keep: impl FnMut(T)) {
        let mut position = self.header.tail();
        let end = self.header.head().min(position + self.superblock.capacity);
        self.index.ask_for_all();
        self.ring.with_read_ahead(|| {
            while position < end {
                let step = self.ring.step(position, end);
                let result = read(step);
                if self.has_passed(position) {
                    position = self.header.tail();
                } else {
                    keep(result);
                    position = step.end();
                }
            }
        });
    }

    pub fn inspect(&self, spans: usize) -> Result<Inspection> {
        let (layout, mark, indexed) = (&self.superblock, self.mark(), self.header.indexed());
        let (tail, head) = (self.header.tail(), self.header.head());
        let span_bytes = layout.ring_len().div_ceil(spans as u64);
        let mut inspection = Inspection {
            format_version: crate::format::VERSION,
            sparse: layout.is_sparse(),
            index_offset: layout.index_offset().0,
            ring_offset: layout.ring_offset().0,
            ring_bytes: layout.ring_len(),
            tail_offset: layout.offset_of(tail).0,
            head_offset: layout.offset_of(head).0,
            unsynced_bytes: head - mark.synced.max(tail),
            checkpointed: mark.clean,
            needs_recovery: self.is_private(),
            pending_records: 0,
            lock_holder: self.lock_holder()?,
            shared_guards: self.is_locked(LockByte::SHARED)?,
            span_bytes,
            spans: vec![Span::default(); layout.ring_len().div_ceil(span_bytes) as usize],
            value_lens: Vec::new(),
            probe_lens: Vec::new(),
        };
        let slot_of =
            |step: Step| (step, step.record().and_then(|record| self.index.locate(&record)));
        self.scan_unlocked(slot_of, |(step, at)| {
            let pending = step.end() > indexed;
            let part: fn(&mut Span) -> &mut u64 = match (step, at) {
                (Step::Gap { .. }, _) => |span| &mut span.damaged,
                (_, Some(at)) if at.slot.is_dirty() => |span| &mut span.dirty,
                _ if at.is_some() || pending => |span| &mut span.live,
                _ => |span| &mut span.dead,
            };
            paint(&mut inspection, step.start(), step.end(), part);
            inspection.pending_records += u64::from(pending && step.record().is_some());
            if let (Some(record), Some(at)) = (step.record(), at) {
                let bits = u32::BITS - record.header.value_len().leading_zeros();
                count(&mut inspection.value_lens, bits as usize);
                count(
                    &mut inspection.probe_lens,
                    self.index.passed_on_the_way(record.hash, at.number).count(),
                );
            }
        });
        Ok(inspection)
    }
}

fn paint(
    inspection: &mut Inspection,
    mut from: Position,
    to: Position,
    part: fn(&mut Span) -> &mut u64,
) {
    let Inspection { ring_bytes, span_bytes, spans, .. } = inspection;
    while from < to {
        let offset = from.to_word() % *ring_bytes;
        let len = (to - from).min(*span_bytes - offset % *span_bytes).min(*ring_bytes - offset);
        *part(&mut spans[(offset / *span_bytes) as usize]) += len;
        from = from + len;
    }
}

fn count(histogram: &mut Vec<u64>, bin: usize) {
    histogram.resize(histogram.len().max(bin + 1), 0);
    histogram[bin] += 1;
}
