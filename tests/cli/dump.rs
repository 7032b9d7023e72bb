use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use ringcache::{Cache, Value};

use crate::common::seed;
use crate::tool::{Ran, Tool, file_of};

const SECONDS_TO_2100: u64 = 4_102_444_800;

/// Text and binary, duplicates, expiries and stamps, and values longer than any buffer.
fn varied() -> Tool {
    let (tool, mut random) = (Tool::create("--capacity 16M"), fastrand::Rng::with_seed(seed()));
    let cache = tool.cache();
    let bytes = |random: &mut fastrand::Rng, len: usize| {
        if random.bool() {
            return (0..len).map(|_| random.u8(..)).collect();
        }
        let characters = ['a', '\n', '"', '\\', '\0', '\x7f', 'é', '€', '🦀', '\u{feff}'];
        String::from_iter((0..len).map(|_| random.choice(characters).unwrap())).into_bytes()
    };
    for n in 0..300 {
        let (key, value) = (bytes(&mut random, 1 + n % 3), bytes(&mut random, n % 7 * n % 50));
        let value = if n % 50 == 0 { bytes(&mut random, 70_000) } else { value };
        let expiry = UNIX_EPOCH + Duration::new(SECONDS_TO_2100, random.u32(..1_000_000_000));
        let value = Value::new(value).expiry(random.bool().then_some(expiry));
        let stamp = if random.bool() { random.u64(..) } else { 0 };
        cache.append(key, value.stamp(stamp)).unwrap();
    }
    tool
}

fn contents(cache: &Cache) -> Vec<impl PartialEq + use<>> {
    let entries = cache.iter().unwrap().map(Result::unwrap);
    entries.map(|it| (it.metadata().expiry(), it.metadata().stamp(), it.into_pair())).collect()
}

#[test]
fn json_lines_lose_nothing() {
    let (from, to) = (varied(), Tool::create("--capacity 16M"));
    let dump = from.ok("dump FILE --format jsonl");
    assert!(dump.lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()));
    for _ in 0..2 {
        assert_eq!(to.feed("load FILE", &dump).stderr, "");
    }
    assert_eq!(to.cache().len().unwrap(), 300);
    assert!(contents(&to.cache()) == contents(&from.cache()));
}

#[test]
fn a_dump_loads_back_to_the_same_dump() {
    let from = varied();
    for line in ["dump FILE", "dump FILE --format cdb"] {
        let (dump, to) = (from.run(line).ok(), Tool::create("--capacity 16M"));
        to.feed("load FILE --append --no-expiry", &dump).ok();
        assert!(to.run(line).ok() == dump);
    }
}

#[test]
fn the_time_field_is_the_stamp_or_else_the_expiry() {
    let tool = Tool::holding(&[("a", "plain")]);
    let (cache, expiry) = (tool.cache(), UNIX_EPOCH + Duration::from_secs(SECONDS_TO_2100));
    cache.put("b", Value::new("").expiry(expiry)).unwrap();
    cache.put("c", Value::new("x").expiry(expiry).stamp(255)).unwrap();
    assert_eq!(
        tool.ok("dump FILE"),
        "+1,5:a->plain\n+1,0@40000000f486570a:b->\n+1,1@00000000000000ff:c->x\n\n"
    );
    assert_eq!(tool.ok("dump FILE --format cdb"), "+1,5:a->plain\n+1,0:b->\n+1,1:c->x\n\n");
}

#[test]
fn an_empty_cache_dumps_and_loads_in_every_format() {
    let tool = Tool::holding(&[]);
    for (format, expected) in [("dcache", "\n"), ("cdb", "\n"), ("jsonl", "")] {
        assert_eq!(tool.ok(&format!("dump FILE --format {format}")), expected);
        tool.feed("load FILE", expected).ok();
        tool.feed(&format!("load FILE --format {format}"), expected).ok();
    }
}

#[test]
#[ignore = "needs tinycdb"]
fn a_cdb_dump_goes_through_tinycdb_and_back_unchanged() {
    let (from, to) = (varied(), Tool::create("--capacity 16M"));
    let (dump, database) = (from.run("dump FILE --format cdb").ok(), to.path("test.cdb"));
    Ran::of(Command::new("cdb").arg("-c").arg(&database).stdin(file_of(&dump))).ok();
    let theirs = Ran::of(Command::new("cdb").arg("-d").arg(&database)).ok();
    assert!(theirs == dump);
    to.feed("load FILE --append", theirs).ok();
    assert!(to.run("dump FILE --format cdb").ok() == dump);
}

#[test]
fn a_dump_says_how_many_expiries_its_format_cannot_hold() {
    let tool = Tool::holding(&[("plain", "1")]);
    tool.ok("put FILE expiring 2 --ttl 1h");
    assert_eq!(tool.run("dump FILE").stderr, "");
    tool.ok("put FILE both 3 --ttl 1h --stamp 7");
    tool.run("dump FILE").says(0, &["expiry of 1 entry", "--format jsonl"]);
    tool.run("dump FILE --format cdb").says(0, &["expiry of 2 entries"]);
    assert_eq!(tool.run("dump FILE --format jsonl").stderr, "");
}

#[test]
fn a_dump_says_what_a_load_would_misread() {
    let tool = Tool::holding(&[("several", "1"), ("several", "2")]);
    tool.ok("put FILE stamped 3 --stamp 4611686018427387999");
    tool.run("dump FILE").says(0, &["stamp of 1 entry for an expiry", "--append, or 1 entry"]);
    tool.run("dump FILE --format cdb").says(0, &["lacks the stamp of 1 entry"]);
    let loaded = tool.feed("load other", tool.run("dump FILE").ok());
    loaded.says(
        0,
        &[
            "1 record had already expired, and left no value, starting at record 3",
            "1 record replaced",
        ],
    );
}
