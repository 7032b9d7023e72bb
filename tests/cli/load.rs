use std::io::Write;
use std::process::Stdio;

use ringcache::Value;

use crate::common::{assert_sound, keys, seed, text};
use crate::tool::{Ran, Tool};

fn numbered(count: usize) -> String {
    (0..count).map(|n| format!("+5,20:{n:05}->{n:020}\n")).collect::<String>() + "\n"
}

#[test]
fn the_last_value_of_a_key_wins_unless_appending() {
    let (tool, input) = (Tool::holding(&[("k", "0")]), "+1,1:k->1\n+1,1:k->2\n\n");
    tool.feed("load FILE --append", input).ok();
    assert_eq!(tool.ok("get FILE k --all"), "0\n1\n2");
    tool.feed("load FILE -", input).ok();
    assert_eq!(tool.ok("get FILE k --all"), "2");
}

#[test]
fn joined_dumps_load_whole_into_a_new_cache_that_is_checkpointed() {
    let tool = Tool::new();
    tool.run("load FILE missing").says(3, &["missing: cannot open"]);
    assert!(!tool.0.path.exists());
    tool.feed("load FILE", "+1,1:a->1\n\n+1,1:b->2\n\n").ok();
    assert_eq!(tool.json("inspect FILE --json")["checkpointed"], true);
    assert_eq!(keys(&tool.cache()), ["a", "b"]);
}

#[test]
fn a_tai64_time_is_also_the_expiry_unless_told_otherwise() {
    let input = "+3,0@400000003B9ACA0A:old->\n+4,0@000000003b9aca00:unix->\n\n";
    let tool = Tool::holding(&[]);
    tool.feed("load FILE", input).ok();
    assert_eq!(keys(&tool.cache()), ["unix"]);
    tool.feed("load FILE --no-expiry", input).ok();
    assert_eq!(tool.cache().metadata("old").unwrap().unwrap().stamp(), 0x4000_0000_3b9a_ca0a);
}

#[test]
fn a_bad_record_is_named_and_only_those_before_it_are_stored() {
    for (bad, cause) in [
        ("", "without the empty line"),
        ("junk\n\n", "found `j`, but expected `+`"),
        ("+,1:old->x\n\n", "the key's length"),
        ("+0,1:->x\n\n", "the key is empty"),
        ("+2,1:old->x\n\n", "after the key"),
        ("+3,1:old->xy\n\n", "after the value"),
        ("+3,1:old->x\r\n\r\n", "line ends"),
        ("+3,1@12:old->x\n\n", "16 hex digits"),
        ("+3,1:ol", "ends inside the key"),
        ("+3,9:old->x", "after 1 of the value's 9 bytes"),
        ("+999999999999,1:old->x\n\n", "a key of 999999999999 bytes exceeds"),
        ("+3,999999999999:old->x\n\n", "999999999999 bytes exceeds the limit"),
        ("+3,99999999999999999999:old->x\n\n", "64 bits"),
    ] {
        let (tool, input) = (Tool::holding(&[("old", "kept")]), format!("+3,1:new->1\n{bad}"));
        let place = "standard input: record 2: ";
        tool.feed("load FILE --atomic", &input).says(3, &[place, cause, "0 records were stored"]);
        assert_eq!(keys(&tool.cache()), ["old"]);
        tool.feed("load FILE", &input).says(3, &[place, cause, "1 record was stored"]);
        assert_eq!(tool.ok("dump FILE"), "+3,4:old->kept\n+3,1:new->1\n\n");
    }
}

#[test]
fn loading_more_than_fits_evicts_and_says_so() {
    for geometry in ["--capacity 512", "--capacity 64K --entries 5000", "--capacity 1M --entries 3"]
    {
        for policy in ["fifo", "lru", "gdsf"] {
            let tool = Tool::create(&format!("{geometry} --policy {policy}"));
            tool.feed("load FILE", numbered(3000)).says(0, &["3000 records were", "evicted"]);
            assert_eq!(text(&tool.cache(), "02999"), Some(format!("{:020}", 2999)));
            assert_sound(&tool.cache());
        }
    }
}

#[test]
fn a_cache_that_never_evicts_fills_to_its_last_entry() {
    let tool = Tool::create("--capacity 1M --entries 1000 --policy none");
    let phrases = ["record 1001", "the cache is full", "1000 records were stored"];
    tool.feed("load FILE", numbered(2000)).says(3, &phrases);
    assert_eq!(tool.cache().len().unwrap(), 1000);
}

#[test]
fn the_value_too_many_for_its_key_is_named() {
    let tool = Tool::create("--capacity 8M");
    let input = "+1,0:k->\n".repeat(4100) + "\n";
    tool.feed("load FILE --append", input).says(3, &["record 4097", "4096 records were stored"]);
}

#[test]
fn an_atomic_load_that_cannot_fit_evicts_nothing() {
    for count in [600, 3000] {
        let tool = Tool::holding(&[("old", "kept")]);
        let phrases = ["a transaction of", "0 records were stored"];
        tool.feed("load FILE --atomic", numbered(count)).says(3, &phrases);
        assert_eq!(keys(&tool.cache()), ["old"]);
        tool.feed("load FILE --atomic", numbered(300)).ok();
        assert_eq!(tool.cache().len().unwrap(), 301);
    }
}

#[test]
fn a_repeated_key_is_reported_however_far_apart() {
    let tool = Tool::create("--capacity 32M");
    let many = String::from_iter((0..200_100).map(|n| format!("+6,0:{n:06}->\n")));
    let ran = tool.feed("load FILE", many + "+6,1:000000->x\n\n");
    ran.says(0, &["replaced 1 earlier value", "--append"]);
}

#[test]
fn endless_or_wide_input_ends_at_a_stated_limit_and_leaves_no_cache() {
    let tool = Tool::new();
    tool.ok("create small --max-capacity 64M");
    for (line, start, piece, limit) in [
        ("load FILE --max-line 1M", "{", "a", "--max-line"),
        ("load small", r#"{"key": "k", "value": ""#, "a", "of at least 16777217 bytes"),
        ("load FILE --max-line 1M", "key,value\nk,\"", "\n", "--max-line"),
        ("simulate -", "", "a", "the line exceeds"),
        ("simulate - --max-memory 1M", "", "a\n", "--max-memory"),
        ("run other --stdin --max-input 1M -- cat", "", "a", "--max-input"),
    ] {
        let mut child = tool.command(line).stdin(Stdio::piped()).spawn().unwrap();
        let (mut input, pieces) = (child.stdin.take().unwrap(), piece.repeat(4096));
        input.write_all(start.as_bytes()).unwrap();
        while input.write_all(pieces.as_bytes()).is_ok() {}
        Ran::from(child.wait_with_output().unwrap()).says(3, &[limit]);
    }
    for wide in
        [format!("{{{}", r#""a":0,"#.repeat(20_000)), format!("key,value\n{}", "a,".repeat(20_000))]
    {
        tool.feed("load FILE", wide).says(3, &["limit of 16384 fields"]);
    }
    tool.feed("load FILE --atomic", "+1,1:k->v\njunk").says(3, &["record 2"]);
    assert!(!tool.0.path.exists());
}

#[test]
fn a_load_joins_a_cache_that_another_has_made_meanwhile() {
    for (options, expected) in [("", "ours"), ("--append", "theirs,ours")] {
        for atomic in ["", "--atomic"] {
            let tool = Tool::new();
            let mut load = tool.command(&format!("load FILE {options} {atomic}"));
            let mut load = load.stdin(Stdio::piped()).spawn().unwrap();
            let mut pipe = load.stdin.take().unwrap();
            // More than a pipe holds, so the load has begun.
            let line = format!(r#"{{"key": "k", "value": "ours"}}{}"#, " ".repeat(200_000));
            pipe.write_all(line.as_bytes()).unwrap();
            tool.ok("create FILE --capacity 64K");
            tool.ok("put FILE k theirs");
            drop(pipe);
            assert_eq!(Ran::from(load.wait_with_output().unwrap()).stderr, "");
            assert_eq!(tool.ok("get FILE k --all --separator ,"), expected);
        }
    }
}

#[test]
fn a_json_value_of_any_length_loads_as_it_was_dumped() {
    let mut random = fastrand::Rng::with_seed(seed());
    let characters = ['a', '"', '\\', '\n', '\0', 'é', '€', '😀'];
    let text = String::from_iter((0..700_000).map(|_| random.choice(characters).unwrap()));
    let binary = Vec::from_iter((0..2_000_000).map(|_| random.u8(..)));
    let source = Tool::create("--capacity 16M");
    source.cache().put("text", Value::new(&text).stamp(7)).unwrap();
    source.cache().put("binary", &binary).unwrap();
    let dump = source.ok("dump FILE --format jsonl");
    let escaped = dump.replace('😀', r"\ud83d\ude00").replace(r#"="}"#, r#"\n= \n"}"#);
    for (input, limit) in [(&dump, "256M"), (&dump, "200"), (&escaped, "203")] {
        let copy = Tool::create("--capacity 16M");
        copy.feed(&format!("load FILE --max-line {limit}"), input).ok();
        assert!(copy.ok("dump FILE --format jsonl") == dump, "with a limit of {limit}");
    }
}

#[test]
fn a_fault_in_a_long_json_value_is_named() {
    let (tool, long) = (Tool::new(), "abcd".repeat(1000));
    for (member, end, cause) in [
        ("value", "", "ends inside the string"),
        ("value", "\n{\"key\": \"next\", \"value\": \"v\"}\n", "line break"),
        ("value", r#"\ud83d and so on and on"}"#, "bad escape"),
        ("value", r#"", "value": "v"}"#, "given twice"),
        ("value", r#"",}"#, "trailing comma;"),
        ("value", r#"", "value_base64": "AA=="}"#, "both"),
        ("value_base64", r#"!!!!"}"#, "bad \"value_base64\""),
        ("other", r#"", "value": "v"}"#, "--max-line"),
        ("other\": {\"value", r#""}, "value": "v"}"#, "--max-line"),
    ] {
        let input = format!(r#"{{"key": "k", "{member}": "{long}{end}"#);
        tool.feed("load FILE --max-line 1K", input).says(3, &["line 1", cause]);
    }
    assert!(!tool.0.path.exists());
}

#[test]
fn an_input_with_no_records_or_an_unclear_point_gets_a_message() {
    let tool = Tool::new();
    for input in ["", "key,value\n"] {
        tool.feed("load FILE", input).says(0, &["no records"]);
    }
    tool.feed("load FILE", "key;value;ttl\na;1;3.600\n").says(0, &["line 2", "decimal point"]);
    assert_eq!(tool.feed("load FILE", "key;value;ttl\na;1;3600.5\n").stderr, "");
}

#[test]
fn a_larger_cache_is_advised_only_where_it_would_help() {
    let values = "{\"key\": \"k\", \"value\": \"v\"}\n".repeat(4097);
    let refused = Tool::new().feed("load FILE --atomic --append", values);
    assert!(!refused.stderr.contains("larger"), "{}", refused.stderr);
    refused.says(3, &["values under one key"]);
}
