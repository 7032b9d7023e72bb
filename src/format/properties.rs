//! What is encoded decodes to the same value, and an encoding with one bit changed is refused.
//!
//! Each case is built from a tuple of plain values, which quickcheck knows how to shrink.

use std::ops::RangeInclusive;

use super::limits::MAX_ENTRIES;
use super::*;
use crate::error::MAX_PAYLOAD_LEN;
use crate::properties::check;
use crate::types::Policy;

const CAPACITIES: RangeInclusive<u64> = 512..=1 << 40;

/// Brings `number` into `range`, so that a number which shrinks to zero gives the range's start.
fn within(number: u64, range: RangeInclusive<u64>) -> u64 {
    range.start() + number % (range.end() - range.start() + 1)
}

/// A position that writes could have reached.
fn position(number: u64) -> Position {
    Position::from_word(number % (1 << 62))
}

/// Every block that differs from `block` in exactly one bit.
fn with_each_bit_changed<const LEN: usize>(block: [u8; LEN]) -> impl Iterator<Item = [u8; LEN]> {
    (0..LEN * 8).map(move |bit| {
        let mut changed = block;
        changed[bit / 8] ^= 1 << (bit % 8);
        changed
    })
}

fn change_one_bit(words: &mut [u64], bit: usize) {
    words[bit / 64 % words.len()] ^= 1 << (bit % 64);
}

type RecordCase = (u8, (u64, u64, u32), [Option<u64>; 3], [bool; 3], (u64, u64), (u64, u64), u64);

fn record((kind, payload, optional, flags, place, era, hash): RecordCase) -> Record {
    use Kind::*;
    let kinds = [Put, PutOne, Remove, RemoveOne, Clear, Clean];
    let (key_len, value_len, value_sum) = payload;
    let key_len = within(key_len, 0..=MAX_KEY_LEN);
    let value_len = within(value_len, 0..=MAX_PAYLOAD_LEN - key_len);
    let [expiry, stamp, ordinal] = optional.map(Option::unwrap_or_default);
    let [follows, continues, dirty] = flags;
    let (here, lag) = (position(place.0), within(place.1, 0..=*CAPACITIES.end()));
    Header::new(Put, key_len as usize)
        .with_value(value_len as u32, value_sum, expiry, stamp)
        .with_kind(kinds[usize::from(kind) % kinds.len()])
        .with_ordinal(ordinal)
        .in_transaction(follows, continues)
        .dirty(dirty)
        .placed(here, here.back(lag), Era::new(era.0, era.1), KeyHash(hash))
}

/// The record's header as the ring holds it, where `next` stands for the words after the header.
fn header_words(record: &Record, next: u64) -> [u64; MAX_HEADER_WORDS] {
    let mut words = [next; MAX_HEADER_WORDS];
    record.header.encode(|number, word| words[number] = word);
    words
}

fn read_in_place_of(record: &Record, words: &[u64]) -> Option<Record> {
    Header::decode(|number| words[number])?.verified(record.position, record.hash)
}

#[test]
fn a_record_header_survives_encoding() {
    fn property(case: RecordCase, next: u64) -> bool {
        let record = record(case);
        read_in_place_of(&record, &header_words(&record, next)) == Some(record)
    }
    check(property as fn(_, _) -> _, 5000);
}

/// A header's check has 32 bits, so one change in 2^32 passes by chance. Each case changes only one
/// of the bits, which keeps such a failure to about one run in a million.
#[test]
fn a_record_header_with_one_bit_changed_is_refused() {
    fn property(case: RecordCase, next: u64, bit: usize) -> bool {
        let record = record(case);
        let mut words = header_words(&record, next);
        change_one_bit(&mut words[..(record.header.len() / WORD_LEN) as usize], bit);
        read_in_place_of(&record, &words).is_none()
    }
    check(property as fn(_, _, _) -> _, 5000);
}

type MarkCase = ([u64; 3], (u64, u64), u8, [bool; 2], [u64; 3], u128);

fn mark((counts, ends, policy, flags, identity, boot): MarkCase) -> Mark {
    let [sequence, epoch, layout] = counts;
    let (one, other) = (position(ends.0), position(ends.1));
    let (tail, synced) = (one.min(other), one.max(other));
    let policy = Policy::ALL[usize::from(policy) % Policy::ALL.len()];
    let [clean, protected] = flags;
    let [device, inode, birth_nanos] = identity;
    let identity = Identity { device, inode, birth_nanos };
    Mark { sequence, tail, synced, epoch, policy, clean, protected, identity, boot, layout }
}

#[test]
fn a_mark_survives_encoding() {
    fn property(case: MarkCase) -> bool {
        let mark = mark(case);
        Mark::decode(&mark.encode()) == Some(mark)
    }
    check(property as fn(_) -> _, 5000);
}

#[test]
fn a_mark_with_one_bit_changed_is_refused() {
    fn property(case: MarkCase) -> bool {
        with_each_bit_changed(mark(case).encode()).all(|block| Mark::decode(&block).is_none())
    }
    check(property as fn(_) -> _, 100);
}

type SuperblockCase = ([u64; 3], [u64; 2], [bool; 5], u64, u64);

fn superblock((capacities, entries, flags, version, seed): SuperblockCase) -> Superblock {
    let [grows, is_entry_limit_unchosen, is_sparse, has_history, was_upgraded] = flags;
    let mut capacities = capacities.map(|number| within(number, CAPACITIES));
    let mut entries = entries.map(|number| within(number, 1..=MAX_ENTRIES));
    capacities.sort_unstable();
    entries.sort_unstable();
    let size = Size { capacity: capacities[1], max_entries: entries[0] };
    let most = Size { capacity: capacities[2], max_entries: entries[1] };
    let least_capacity = grows.then_some(capacities[0]);
    let limits = Limits { least_capacity, most, is_entry_limit_unchosen };
    let mut superblock = Superblock::new(limits, size, is_sparse, seed).with_history(has_history);
    superblock.version = within(version, 1..=VERSION);
    superblock.was_upgraded = was_upgraded;
    superblock
}

#[test]
fn a_superblock_survives_encoding() {
    fn property(case: SuperblockCase) -> bool {
        let superblock = superblock(case);
        Superblock::decode(&[superblock.encode(); 2]).ok() == Some(superblock)
    }
    check(property as fn(_) -> _, 500);
}

#[test]
fn a_superblock_with_one_bit_changed_is_refused_and_the_other_copy_is_used() {
    fn property(case: SuperblockCase) -> bool {
        let superblock = superblock(case);
        let intact = superblock.encode();
        with_each_bit_changed(intact).all(|changed| {
            Superblock::decode(&[changed, changed]).is_err()
                && Superblock::decode(&[changed, intact]).ok() == Some(superblock)
                && Superblock::decode(&[intact, changed]).ok() == Some(superblock)
        })
    }
    check(property as fn(_) -> _, 100);
}

/// One change of layout: what grows, by how much, and the section at which the ring is cut.
type Growth = (u8, u64, u16);

fn cut_of((_, _, section): Growth) -> u64 {
    u64::from(section) * SECTION_ALIGN
}

fn grown(old: &Layout, growth: Growth) -> Layout {
    let (what, amount, _) = growth;
    let (mut layout, end) = (old.successor(), old.end());
    let entries = within(amount, 1..=50_000);
    match what % 8 {
        0..5 => {
            let capacity = old.capacity + within(amount, 1..=5 * SECTION_ALIGN);
            layout.grow_ring(capacity, Position::from_word(cut_of(growth)), end);
        }
        5 => layout.next_index = Some(old.index.resized(old.index.slots() + entries, end)),
        _ => layout.switch_to(old.index.resized(entries, end)),
    }
    layout
}

fn layout(history: Vec<Growth>) -> Layout {
    let limits = Limits::growing(Some(*CAPACITIES.start()), *CAPACITIES.end(), None).unwrap();
    let size = Size { capacity: *CAPACITIES.start(), max_entries: 16 };
    let first = Superblock::new(limits, size, false, 0).first_layout();
    history.into_iter().fold(first, |layout, growth| grown(&layout, growth))
}

/// Words past the end read as zero, since a changed count makes `decode` ask for more of them.
fn decode_layout(words: &[u64]) -> Option<Layout> {
    Layout::decode(|number| words.get(number).copied().unwrap_or(0))
}

#[test]
fn a_layout_survives_encoding() {
    fn property(history: Vec<Growth>) -> bool {
        let layout = layout(history);
        decode_layout(&layout.encode()) == Some(layout)
    }
    check(property as fn(_) -> _, 500);
}

#[test]
fn a_layout_with_one_bit_changed_is_refused() {
    fn property(history: Vec<Growth>, bit: usize) -> bool {
        let mut words = layout(history).encode();
        change_one_bit(&mut words, bit);
        decode_layout(&words).is_none()
    }
    check(property as fn(_, _) -> _, 1000);
}

#[test]
fn growth_leaves_the_lap_before_the_cut_in_place() {
    fn property(history: Vec<Growth>, growth: Growth) -> bool {
        let old = layout(history);
        let (new, cut) = (grown(&old, growth), cut_of(growth));
        let lap = (cut.saturating_sub(old.ring_len())..cut).step_by(4096);
        lap.map(Position::from_word).all(|place| new.offset_of(place) == old.offset_of(place))
    }
    check(property as fn(_, _) -> _, 200);
}

/// The properties of layouts would show little if their rings stayed in one piece.
#[test]
fn repeated_growth_splits_the_ring_into_many_extents() {
    let history = (0..60).map(|step| (step, 2 * SECTION_ALIGN, 37 * u16::from(step)));
    assert!(layout(history.collect()).ring.len() > 10);
}
