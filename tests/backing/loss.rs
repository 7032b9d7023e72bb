//! Damage to dirty entries, whose older values the store still has.

use std::sync::Arc;

use ringcache::backing::{Backed, Mode, Store};
use ringcache::{Cache, ErrorKind, Policy};

use crate::Watched;
use crate::common::{Scratch, assert_sound, refusal, sized, spec};

/// Places in the record of a one-byte key.
const IN_THE_HEADER: u64 = 1;
const IN_THE_VALUE: u64 = 34;

fn attach(cache: Cache, store: &Arc<Watched>) -> Backed {
    let options = Backed::options(Mode::WriteBack).watermarks(100, 100).evict_clean_first(true);
    options.attach(cache, store.clone()).unwrap()
}

fn fresh() -> (Scratch, Backed, Arc<Watched>) {
    let (scratch, store) = (Scratch::in_memory(), Watched::new());
    let backed = attach(scratch.create(sized(65_536, 100, Policy::Lru)), &store);
    (scratch, backed, store)
}

fn flip_a_bit_of(scratch: &Scratch, record: u64, offset: u64) {
    let place = record + offset;
    scratch.overwrite(place, &[scratch.bytes()[place as usize] ^ 1]);
}

fn offset_of(backed: &Backed, key: &str) -> u64 {
    backed.cache().metadata(key).unwrap().unwrap().file_offset()
}

fn rebooted(scratch: &Scratch, store: &Arc<Watched>) -> Backed {
    attach(Cache::open(scratch.copy_of(&scratch.bytes())).unwrap(), store)
}

/// Has `a` and `b` dirty and synced, and one bit of `a` flipped.
fn damaged_at(offset: u64) -> (Scratch, Backed, Arc<Watched>) {
    let (scratch, backed, store) = fresh();
    store.store(b"a", b"stale").unwrap();
    ["a", "b"].iter().for_each(|key| backed.put(key, "fresh").unwrap());
    backed.cache().sync().unwrap();
    flip_a_bit_of(&scratch, offset_of(&backed, "a"), offset);
    (scratch, backed, store)
}

#[track_caller]
fn assert_reported_until_repair(backed: &Backed, store: &Watched) {
    // A copy would leave the damage behind, and with it all word of the loss. Growth keeps both.
    backed.cache().resize(1 << 20, None).unwrap();
    let resize = || backed.cache().resize(1 << 19, None);
    for result in [backed.get("a").map(drop), backed.write_back(), backed.drain(), resize()] {
        refusal(result, |kind| matches!(kind, ErrorKind::Damaged(_)));
    }
    assert_eq!(store.durable("b").unwrap(), b"fresh");
    assert!(!backed.cache().check().unwrap().is_sound());

    backed.cache().repair().unwrap();
    backed.drain().unwrap();
    assert_eq!(backed.get("a").unwrap().unwrap(), b"stale");
    assert_sound(backed.cache());
}

#[test]
fn a_damaged_dirty_entry_is_never_answered_from_the_store() {
    for offset in [IN_THE_HEADER, IN_THE_VALUE] {
        let (_scratch, backed, store) = damaged_at(offset);
        assert_reported_until_repair(&backed, &store);
    }
}

#[test]
fn the_loss_is_remembered_after_the_tail_has_dropped_the_entry() {
    for offset in [IN_THE_HEADER, IN_THE_VALUE] {
        let (_scratch, backed, store) = damaged_at(offset);
        (0..200).for_each(|_| backed.cache().put("filler", [0; 1000]).unwrap());
        assert_eq!(backed.status().unwrap().dirty_entries(), 1);
        assert_reported_until_repair(&backed, &store);
    }
}

#[test]
fn the_loss_is_remembered_after_a_rebuild_has_dropped_the_entry() {
    for offset in [IN_THE_HEADER, IN_THE_VALUE] {
        let (scratch, _, store) = damaged_at(offset);
        let rebooted = rebooted(&scratch, &store);
        assert_eq!(rebooted.status().unwrap().dirty_entries(), 1);
        assert_reported_until_repair(&rebooted, &store);
    }
}

#[test]
fn writing_the_key_again_heals_a_damaged_value() {
    let (_scratch, backed, store) = damaged_at(IN_THE_VALUE);
    backed.put("a", "again").unwrap();
    backed.drain().unwrap();
    assert_eq!(store.durable("a").unwrap(), b"again");
}

#[test]
fn damage_to_a_value_that_the_store_has_is_no_loss() {
    let (scratch, backed, store) = fresh();
    backed.put("a", "written").and_then(|()| backed.write_back()).unwrap();
    backed.put("b", "dirty").and_then(|()| backed.cache().sync()).unwrap();
    flip_a_bit_of(&scratch, offset_of(&backed, "a"), IN_THE_VALUE);

    let backed = rebooted(&scratch, &store);
    assert_eq!(backed.get("a").unwrap().unwrap(), b"written");
    backed.drain().unwrap();
    assert_eq!(store.durable("b").unwrap(), b"dirty");
}

#[test]
fn a_gap_brings_back_no_value_that_was_overwritten_and_written_back() {
    let (scratch, backed, store) = fresh();
    ["first", "second"].iter().for_each(|value| backed.put("a", value).unwrap());
    backed.cache().sync().and_then(|()| backed.write_back()).unwrap();
    flip_a_bit_of(&scratch, offset_of(&backed, "a"), IN_THE_HEADER);
    assert_eq!(rebooted(&scratch, &store).get("a").unwrap().unwrap(), b"second");
}

#[test]
fn a_damaged_dirty_value_at_the_tail_blocks_no_put() {
    let (_scratch, damaged, store) = damaged_at(IN_THE_VALUE);
    let backed =
        Backed::options(Mode::WriteBack).attach(damaged.cache().clone(), store.clone()).unwrap();
    (0..500u32).for_each(|key| backed.put(key.to_le_bytes(), [7; 500]).unwrap());
    assert_reported_until_repair(&backed, &store);
    assert!((0..500u32).all(|key| store.durable(key.to_le_bytes()).unwrap() == [7; 500]));
}

/// Changes the slot of the one entry in the cache.
fn damage_the_slot(scratch: &Scratch, damage: fn(u64) -> u64) {
    let bytes = scratch.bytes();
    let slot = (65_536..).step_by(8).find(|&at| spec::word(&bytes, at) != 0).unwrap();
    scratch.overwrite(slot as u64, &damage(spec::word(&bytes, slot)).to_le_bytes());
}

#[test]
fn a_write_whose_slot_is_damaged_is_reported_by_write_back_and_restored_by_repair() {
    let [wiped, other_tag, not_dirty, other_position]: [fn(u64) -> u64; 4] =
        [|_| 0, |slot| slot ^ 0x155, |slot| slot ^ 1 << 25, |slot| slot ^ 1 << 27];
    for damage in [wiped, other_tag, not_dirty, other_position] {
        let (scratch, backed, store) = fresh();
        store.store(b"a", b"stale").unwrap();
        backed.put("a", "fresh").unwrap();
        damage_the_slot(&scratch, damage);

        assert!(!backed.cache().check().unwrap().is_sound());
        let backup = backed.cache().backup(scratch.path.with_extension("backup"));
        for result in [backup, backed.write_back()] {
            refusal(result, |kind| matches!(kind, ErrorKind::Damaged(_)));
        }
        backed.cache().repair().unwrap();
        assert_eq!(backed.get("a").unwrap().unwrap(), b"fresh");
        backed.drain().unwrap();
        assert_eq!(store.durable("a").unwrap(), b"fresh");
    }
}

#[test]
fn once_a_wiped_slot_has_been_found_no_miss_is_answered_from_the_store() {
    let (scratch, backed, store) = fresh();
    store.store(b"a", b"stale").unwrap();
    backed.put("a", "fresh").unwrap();
    damage_the_slot(&scratch, |_| 0);
    for result in [backed.drain(), backed.get("a").map(drop), backed.cache().resize(32_768, None)] {
        refusal(result, |kind| matches!(kind, ErrorKind::Damaged(_)));
    }
}

#[test]
fn an_older_value_that_was_served_for_a_wiped_slot_is_reported_and_undoes_no_later_write() {
    let (scratch, backed, store) = fresh();
    store.store(b"a", b"stale").unwrap();
    backed.put("a", "fresh").unwrap();
    damage_the_slot(&scratch, |_| 0);
    assert_eq!(backed.get("a").unwrap().unwrap(), b"stale");
    let through = Backed::options(Mode::WriteThrough).attach(backed.cache().clone(), store.clone());
    through.unwrap().put("a", "newest").unwrap();

    refusal(backed.write_back(), |kind| matches!(kind, ErrorKind::Damaged(_)));
    backed.cache().repair().and_then(|()| backed.drain()).unwrap();
    assert_eq!(store.durable("a").unwrap(), b"newest");
}

#[test]
fn a_repair_undoes_no_removal_that_was_written_through_past_a_wiped_slot() {
    let (scratch, backed, store) = fresh();
    backed.put("a", "older").unwrap();
    damage_the_slot(&scratch, |_| 0);
    let through = Backed::options(Mode::WriteThrough).attach(backed.cache().clone(), store.clone());
    through.unwrap().remove("a").unwrap();
    backed.cache().repair().and_then(|()| backed.drain()).unwrap();
    assert_eq!(store.durable("a"), None);
}

#[test]
fn a_slot_that_damage_has_made_dirty_sends_nothing_to_the_store() {
    let (scratch, backed, store) = fresh();
    backed.cache().put("private", "value").unwrap();
    damage_the_slot(&scratch, |slot| slot | 1 << 25);
    backed.put("a", "fresh").and_then(|()| backed.drain()).unwrap();
    assert_eq!((store.durable("private"), store.durable("a")), (None, Some(b"fresh".into())));
    assert!(!backed.cache().check().unwrap().is_sound());
}
