use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

use crate::common::keys;
use crate::tool::Tool;

const RING_OFFSET: u64 = 16384;

fn in_crate(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn fixture(name: &str) -> Vec<u8> {
    fs::read(in_crate("tests/fixtures/dcache").join(name)).unwrap()
}

fn with_source(bytes: &[u8]) -> Tool {
    let tool = Tool::new();
    tool.write("old", bytes);
    tool
}

/// A dcache file that these records fill exactly.
fn dcache_of(records: &[(String, Vec<u8>)]) -> Vec<u8> {
    let mut ring = Vec::new();
    for (key, value) in records {
        ring.extend([key.len() as u32, value.len() as u32, 0, 1].map(u32::to_be_bytes).concat());
        ring.extend([key.as_bytes(), value].concat());
    }
    let (len, count) = (ring.len() as u64, records.len() as u32);
    let ring_offset = (1024 + 24 * u64::from(count)).next_multiple_of(RING_OFFSET);
    let mut file = b"\0DCache\x81".to_vec();
    file.extend([1, 2 * count, count].map(u32::to_be_bytes).concat());
    file.extend([len, len, len, len, ring_offset].map(u64::to_be_bytes).concat());
    file.resize(ring_offset as usize, 0);
    [file, ring].concat()
}

/// Compares each `.dcache` file's import with the first dump of these extensions that it has.
fn count_matching_imports(directory: &str, extensions: &[&str]) -> usize {
    let paths = fs::read_dir(in_crate(directory)).unwrap().map(|entry| entry.unwrap().path());
    let sources: Vec<_> =
        paths.filter(|path| path.extension() == Some("dcache".as_ref())).collect();
    for path in &sources {
        let expected = extensions.iter().find_map(|it| fs::read(path.with_extension(it)).ok());
        let source = fs::read(path).unwrap();
        let tool = with_source(&source);
        tool.ok("import FILE old --no-expiry");
        assert!(Some(tool.run("dump FILE").ok()) == expected, "{}", path.display());
        assert!(fs::read(tool.path("old")).unwrap() == source, "{}", path.display());
        assert!(!tool.ok("check FILE").contains("recover"));
    }
    sources.len()
}

#[test]
fn an_import_dumps_as_the_original_did_and_leaves_it_unchanged() {
    assert_eq!(count_matching_imports("tests/fixtures/dcache", &["dump"]), 7);
}

#[test]
#[ignore = "needs the dcache samples in ../shared"]
fn every_sample_imports_byte_for_byte() {
    let samples = "../shared/dcache-0.6/samples";
    assert_eq!(count_matching_imports(samples, &["replayed.dump-i", "dump-i"]), 22);
}

#[test]
fn only_a_tai64_label_becomes_an_expiry() {
    let tool = with_source(&fixture("times.dcache"));
    tool.run("import FILE old").says(0, &["imported 8 records", "1 expired"]);
    let cache = tool.cache();
    assert!(!keys(&cache).contains(&"tai2001".into()));
    let expiring =
        cache.iter().unwrap().keys().map(Result::unwrap).filter(|(_, it)| it.expiry().is_some());
    assert_eq!(Vec::from_iter(expiring.map(|(key, _)| key)), [b"tai2100"]);
    assert_eq!(tool.json("list FILE --json --prefix tai")["expires"], "2100-01-01T00:00:00Z");
}

#[test]
fn nothing_is_evicted_whatever_the_sizes_and_the_policy() {
    let tiny = Vec::from_iter((0..20_000).map(|n| (n.to_string(), Vec::new())));
    let huge = vec![("huge".to_owned(), vec![7; 5 << 20])];
    for records in [tiny.clone(), huge.clone(), [&huge[..], &tiny, &huge].concat()] {
        for policy in ringcache::Policy::ALL {
            let tool = with_source(&dcache_of(&records));
            tool.ok(&format!("import FILE old --policy {policy}"));
            let imported = tool.cache().iter().unwrap().map(|entry| entry.unwrap().into_pair());
            assert!(imported.eq(records.iter().map(|it| (it.0.clone().into(), it.1.clone()))));
        }
    }
}

#[test]
fn a_failed_import_names_the_cause_and_leaves_no_file() {
    let (good, pending) = (fixture("duplicates.dcache"), fixture("pending.dcache"));
    let patched = |file: &[u8], offset: u64, byte: u8| {
        let mut file = file.to_vec();
        file[offset as usize] = byte;
        file
    };
    for (source, cause) in [
        (fixture("times.dump"), "not a dcache file"),
        (good[..17_000].to_vec(), "cut short"),
        (patched(&good, 11, 2), "version 2"),
        (patched(&good, 28, 1), "the header is damaged"),
        (patched(&good, RING_OFFSET + 4, 0x7f), "the record at offset 16384 is damaged"),
        (patched(&pending, RING_OFFSET + 1000, b'?'), "the pending log is damaged at offset 17384"),
        (pending[..pending.len() - 3].to_vec(), "the pending log is damaged"),
        (dcache_of(&vec![("k".into(), Vec::new()); 4097]), "record 4097: key `k`"),
        (dcache_of(&[("k".repeat(70_000), Vec::new())]), "record 1: a key of 70000 bytes"),
    ] {
        let tool = with_source(&source);
        tool.run("import FILE old").says(3, &["old: ", cause]);
        assert_eq!(fs::read_dir(tool.path("")).unwrap().count(), 1);
    }
}

#[test]
fn an_existing_file_is_never_replaced() {
    let tool = Tool::holding(&[("a", "1")]);
    tool.write("old", fixture("times.dcache"));
    tool.run("import FILE old").says(3, &["test.cache: the file already exists"]);
    assert_eq!(keys(&tool.cache()), ["a"]);
}

#[test]
fn opening_a_dcache_file_as_a_cache_says_to_import_it() {
    let tool = with_source(&fixture("times.dcache"));
    for line in ["get old a", "put old a 1", "check old", "dump old"] {
        tool.run(line).says(3, &["old: ", "ringcache import"]);
    }
    tool.run("load FILE old").says(3, &["old: ", "ringcache import"]);
    assert_eq!(fs::read(tool.path("old")).unwrap(), fixture("times.dcache"));
}

#[test]
fn import_waits_for_dcaches_write_lock() {
    let tool = with_source(&fixture("times.dcache"));
    let locked = File::options().write(true).open(tool.path("old")).unwrap();
    let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
    let lock = libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 };
    fcntl(&locked, FcntlArg::F_SETLK(&lock)).unwrap();

    let mut import = tool.command("import FILE old").spawn().unwrap();
    let mut messages = BufReader::new(import.stderr.take().unwrap()).lines();
    assert!(messages.next().unwrap().unwrap().contains("waiting"));
    std::io::Write::write_all(&mut &locked, &fixture("duplicates.dcache")).unwrap();
    drop(locked);
    assert!(import.wait().unwrap().success());
    assert_eq!(tool.run("dump FILE").ok(), fixture("duplicates.dump"));
}
