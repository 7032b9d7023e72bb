//! Ranking the oldest entry against a sample of the others.
//!
//! The sample gives a threshold, which is kept in the header and serves later sweeps too. A cache
//! of few entries is sampled whole, and its threshold takes in just the victims that are needed.

use crate::engine::Engine;
use crate::engine::header::Sample;
use crate::engine::index::buckets::Occupied;
use crate::engine::log::replay::Live;
use crate::engine::space::admit::Subject;
use crate::engine::space::state::{FEW_ENTRIES, is_large};
use crate::engine::space::sweep::{Rank, Sweep};
use crate::format::Position;
use crate::types::Policy;

const SAMPLE_LEN: usize = FEW_ENTRIES as usize;
/// The lowest-scoring part of the sample, by bytes, that marks the usual threshold.
const THRESHOLD_PERCENT: u64 = 25;
/// Live entries are kept in order to reach expired ones when this part of the sample has expired.
const EXPIRED_DIVISOR: usize = 16;

/// One entry of a sample. The better victim sorts first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    unexpired: bool,
    score: u64,
    len: u64,
}

/// Ranks entries for one sweep, by the holder of the writer lock.
pub(in crate::engine::space) struct VictimSampler<'a> {
    engine: &'a Engine,
    subject: Subject<'a>,
    /// The part of a sample that lies under the threshold.
    percent: u64,
    usual_percent: u64,
    is_exact: bool,
    lap_end: Position,
    now: u64,
}

impl<'a> VictimSampler<'a> {
    pub fn new(engine: &'a Engine, subject: Subject<'a>, percent_to_evict: u64, now: u64) -> Self {
        let usual_percent = match engine.header.policy() {
            Policy::Adaptive => super::adaptive::victims_percent(engine),
            _ => THRESHOLD_PERCENT,
        };
        // Twice what is asked for, so that a lap is enough whatever the sample's luck.
        let percent = percent_to_evict.saturating_mul(2).clamp(usual_percent, 100);
        let (header, is_exact) = (&engine.header, engine.header.entries() <= FEW_ENTRIES);
        let sampler =
            Self { engine, subject, percent, usual_percent, is_exact, lap_end: header.head(), now };
        let ranking = header.ranking();
        if sampler.is_tailored()
            || ranking.sample().is_tailored
            || ranking.sample_uses_left() > header.entries()
        {
            ranking.discard_sample();
        }
        sampler
    }

    /// An entry that ranks above the threshold is aged by it.
    #[inline]
    pub fn rank(&self, oldest: &Live, sweep: &Sweep) -> Rank {
        let (engine, ranking) = (self.engine, self.engine.header.ranking());
        if !super::ranks(engine.header.policy()) {
            return Rank::Victim;
        }
        if !ranking.use_sample() {
            self.take_sample(oldest.record.position, sweep);
        }
        let Sample { threshold, has_expired_ahead, .. } = ranking.sample();
        if super::score(engine, oldest) <= threshold {
            return if has_expired_ahead { Rank::NotTheWorst } else { Rank::Victim };
        }
        if !has_expired_ahead {
            engine.index.note_usage(oldest.at, super::aged(engine, oldest, threshold));
        }
        if !self.is_exact && is_large(oldest.record.len(), engine.layout.capacity) {
            Rank::LargeFavourite
        } else if has_expired_ahead || self.is_exact {
            Rank::NotTheWorst
        } else {
            Rank::Favourite
        }
    }

    fn is_tailored(&self) -> bool {
        self.is_exact || self.percent > self.usual_percent
    }

    /// Sets the threshold for the entries from `position` on.
    #[inline(never)]
    fn take_sample(&self, position: Position, sweep: &Sweep) {
        let (mut sample, mut len) = ([Candidate::default(); SAMPLE_LEN], 0);
        let mut garbage_ahead = self.lap_end - position;
        for live in self.draw() {
            if self.is_exact && !(position..self.lap_end).contains(&live.record.position) {
                continue;
            }
            garbage_ahead = garbage_ahead.saturating_sub(live.record.len());
            if !live.is_dirty() && !self.subject.replaces(live.record.hash) {
                let unexpired = !live.record.header.has_expired_by(self.now);
                sample[len] = Candidate {
                    unexpired,
                    score: super::score(self.engine, &live),
                    len: live.record.len(),
                };
                len += 1;
            }
        }
        let sample = &mut sample[..len];
        sample.sort_unstable();

        let last_victim = if self.is_exact {
            let (bytes, entries) = sweep.shortfall();
            last_to_give(sample, bytes.saturating_sub(garbage_ahead), entries)
        } else {
            let bytes = sample.iter().map(|it| it.len).sum::<u64>() * self.percent / 100;
            // One large favourite can outweigh the rest of a sample, and must not take them along.
            let highest = sample.get(len * (100 + self.percent as usize) / 200).or(sample.last());
            last_to_give(sample, bytes, 0).min(highest)
        };
        let expired = sample.iter().filter(|candidate| !candidate.unexpired).count();
        let has_many_expired = expired > 0 && expired >= len / EXPIRED_DIVISOR;
        let outcome = Sample {
            threshold: last_victim.map_or(u64::MAX, |last| last.score),
            is_tailored: self.is_tailored(),
            has_expired_ahead: last_victim.is_some_and(|last| !last.unexpired)
                || (has_many_expired && !self.is_tailored()),
        };
        let header = &self.engine.header;
        header.ranking().set_sample(outcome, (header.entries() / 128).max(FEW_ENTRIES));
    }

    /// The entries of the slots that follow the last sample's.
    fn draw(&self) -> impl Iterator<Item = Live> {
        let Engine { header, index, ring, .. } = self.engine;
        let first = header.ranking().sample_cursor() % index.end();
        let (entries, next) =
            sample_from(self.engine, first, ring.is_on_disk() && !self.is_tailored());
        header.ranking().set_sample_cursor(next);
        entries
    }
}

/// The candidate with which those up to it come to so many bytes and entries, and at least one.
fn last_to_give(sample: &[Candidate], mut bytes: u64, mut entries: u64) -> Option<&Candidate> {
    sample.iter().find(|candidate| {
        (bytes, entries) = (bytes.saturating_sub(candidate.len), entries.saturating_sub(1));
        bytes + entries == 0
    })
}

/// The entries of some slots from number `first` on, which the hash has made a fair sample, and
/// the number of the slot after them. With `asks`, their pages are asked for together.
pub(in crate::engine::space) fn sample_from(
    engine: &Engine,
    first: usize,
    asks: bool,
) -> (impl Iterator<Item = Live>, usize) {
    let Engine { header, index, ring, .. } = engine;
    let slots = index.occupied_from(first).chain(index.occupied_in(0..first));
    let (tail, mut next) = (header.tail(), first);
    let mut picked: [Option<Occupied>; SAMPLE_LEN] = [None; SAMPLE_LEN];
    for (pick, at) in picked.iter_mut().zip(slots.take(header.entries() as usize)) {
        ring.window(at.slot.position(tail)).prefetch(0);
        if asks {
            ring.ask_for(at.slot.position(tail), 1);
        }
        (*pick, next) = (Some(at), at.number.0 + 1);
    }
    let live = move |at| Some(Live { record: engine.pointed_at(at, tail).ok()??, at });
    (picked.into_iter().flatten().filter_map(live), next)
}
