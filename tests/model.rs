//! Random operations on tiny caches that wrap many times, checked against a plain list.

mod common;

use common::model::Mirror;
use common::{Scratch, effort, seed};
use quickcheck::{Gen, QuickCheck};
use ringcache::Policy;

fn matches_the_model<const POLICY: usize>() {
    fn property<const POLICY: usize>(shape: u64, steps: Vec<u32>) {
        let scratch = Scratch::in_memory();
        let mut mirror = Mirror::new(scratch.path.clone(), Policy::ALL[POLICY], shape);
        steps.into_iter().for_each(|step| mirror.step(step));
    }
    QuickCheck::new()
        .rng(Gen::from_size_and_seed(1000, seed()))
        .tests(effort(40) as u64)
        .max_tests(u64::MAX)
        .quickcheck(property::<POLICY> as fn(u64, Vec<u32>));
}

#[test]
fn fifo_matches_the_model() {
    matches_the_model::<0>();
}

#[test]
fn lru_matches_the_model() {
    matches_the_model::<1>();
}

#[test]
fn lfu_matches_the_model() {
    matches_the_model::<2>();
}

#[test]
fn gdsf_matches_the_model() {
    matches_the_model::<3>();
}

#[test]
fn none_matches_the_model() {
    matches_the_model::<4>();
}
