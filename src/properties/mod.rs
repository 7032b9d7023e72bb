//! The seeded runner of property tests.

use quickcheck::{Gen, QuickCheck, Testable};

/// A generated list is shorter than this. Integers take their whole range regardless.
const LIST_LEN_LIMIT: usize = 100;
/// A property that discards nearly every case fails, since it would show nothing.
const MOST_TRIES_PER_CASE: u64 = 100;

/// Checks `property` on `cases` times `RINGCACHE_EFFORT` cases, and shrinks the first that fails.
/// The seed is `RINGCACHE_SEED`, or else a fresh one. A failing test shows the seed.
pub(crate) fn check(property: impl Testable, cases: u64) {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let seed = number("RINGCACHE_SEED").unwrap_or_else(|| fastrand::u64(..));
    println!("RINGCACHE_SEED={seed}");
    let cases = cases * number("RINGCACHE_EFFORT").unwrap_or(1);
    QuickCheck::new()
        .rng(Gen::from_size_and_seed(LIST_LEN_LIMIT, seed))
        .tests(cases)
        .min_tests_passed(cases)
        .max_tests(cases * MOST_TRIES_PER_CASE)
        .quickcheck(property);
}
