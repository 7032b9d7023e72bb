use std::fs::{self, File};

use ringcache::Cache;

use crate::common::{Scratch, process, seed};
use crate::venti_tree;

#[test]
fn the_example_stores_a_file_in_one_process_and_reads_it_in_another() {
    let scratch = Scratch::in_memory();
    let path = |name: &str| scratch.directory.path().join(name).to_str().unwrap().to_owned();
    let run = |command: &str, cache: &str, server: &str, subject: &str| {
        let arguments = [command, &path(cache), &path(server), subject];
        let mut output = File::create(path("output")).unwrap();
        process::spawn(|| venti_tree::run(&arguments, &mut output).unwrap()).join();
        fs::read(path("output")).unwrap()
    };
    for cache in ["warm", "cold"] {
        Cache::options().capacity(8 << 20).create(path(cache)).unwrap();
    }
    // One leaf more than a pointer block holds, so that the tree has two levels of them.
    let mut deep = vec![0; 409 * 8192 + 1];
    fastrand::Rng::with_seed(seed()).fill(&mut deep);
    let manifest = fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml")).unwrap();

    for file in [deep, manifest, Vec::new()] {
        fs::write(path("file"), &file).unwrap();
        let root = String::from_utf8(run("store", "warm", "server", &path("file"))).unwrap();
        assert!(run("read", "warm", "a server with nothing", root.trim()) == file);
        assert!(run("read", "cold", "server", root.trim()) == file);
    }
}
