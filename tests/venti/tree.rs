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

/// The scores are those that plan9port's `writefile` printed, at its commit 59ab62e5.
#[test]
fn files_with_runs_of_zeros_get_plan9ports_scores_and_read_back_whole() {
    let scratch = Scratch::in_memory();
    let path = |name: &str| scratch.directory.path().join(name).to_str().unwrap().to_owned();
    let run = |command: &str, subject: &str| {
        let mut output = Vec::new();
        venti_tree::run(&[command, &path("cache"), &path("server"), subject], &mut output).unwrap();
        output
    };
    for (len, ones, score) in [
        (0, &[][..], "356a5cc41543a00182936bbcb63bdf390f25a936"),
        (100, &[3], "ce869c7167baeb8316867c1ee87959235c9ffa28"),
        (8192, &[1], "667569b417881cbd6ef7b19828127ddf333b946c"),
        (20_000, &[], "4cbef8db3b16575d02d747687151fbbad590f991"),
        (50_000, &[0, 20_000], "ba3ea5bca96a25e9276b2e3ab87adbaba153bcc9"),
        (410 * 8192 + 5, &[9000], "525865d98c299d7d7ee1ab5fcc75df38ce7ca351"),
    ] {
        let file = Vec::from_iter((0..len).map(|offset| u8::from(ones.contains(&offset))));
        fs::write(path("file"), &file).unwrap();
        assert_eq!(run("store", &path("file")).trim_ascii(), score.as_bytes());
        assert!(run("read", &format!("file:{score}")) == file);
    }
}
