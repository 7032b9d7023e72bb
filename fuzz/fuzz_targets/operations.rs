//! Operation sequences against the model that the tests use.
#![no_main]

#[path = "../../tests/common/model.rs"]
#[allow(dead_code)]
mod model;

use ringcache::Policy;

libfuzzer_sys::fuzz_target!(|input: (u8, u8, Vec<u16>)| {
    let (policy, shape, steps) = input;
    let directory = tempfile::tempdir_in("/dev/shm").unwrap();
    let policy = Policy::ALL[usize::from(policy) % Policy::ALL.len()];
    let mut mirror = model::Mirror::new(directory.path().join("cache"), policy, shape.into());
    steps.into_iter().for_each(|step| mirror.step(step.into()));
});
