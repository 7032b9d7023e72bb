//! Sequences of steps against the model that the tests use.
#![no_main]

#[path = "../../tests/model"]
#[allow(dead_code)]
mod model {
    #[path = "../common"]
    mod common {
        pub mod model;
        pub mod spec;
    }
    mod contract;
    mod effect;
    mod hook;
    pub mod mirror;
    mod snapshot;
    mod step;
    mod store;
    pub mod system;
}

libfuzzer_sys::fuzz_target!(|input: (u16, Vec<u16>)| {
    let (setup, steps) = (input.0.into(), input.1);
    let directory = tempfile::tempdir_in("/dev/shm").unwrap();
    let run = || {
        let mut mirror = model::mirror::Mirror::new(&directory.path().join("cache"), setup);
        steps.into_iter().for_each(|step| mirror.step(step.into()));
        mirror.finish();
    };
    model::system::simulate(setup, run).unwrap();
});
