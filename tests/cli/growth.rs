use std::os::unix::fs::MetadataExt;
use std::process::Command;

use serde_json::Value;

use crate::tool::Tool;

const MIB: u64 = 1 << 20;

/// The capacity and its limit.
fn sizes(tool: &Tool) -> [u64; 2] {
    let stats = tool.json("stats FILE --json");
    ["capacity", "max_capacity"].map(|name| stats[name].as_u64().unwrap())
}

fn json_lines(count: usize, value_len: usize) -> String {
    let value = "v".repeat(value_len);
    (0..count).map(|key| format!("{{\"key\": \"{key}\", \"value\": \"{value}\"}}\n")).collect()
}

#[test]
fn create_starts_small_or_at_the_capacity_and_every_report_shows_the_limit() {
    assert_eq!(sizes(&Tool::create("")), [MIB, 1 << 30]);
    assert_eq!(sizes(&Tool::create("--capacity 64K")), [64 << 10; 2]);
    assert_eq!(sizes(&Tool::create("--capacity 2M --max-capacity 1G")), [2 * MIB, 1 << 30]);
    let tool = Tool::create("--max-capacity 1G");
    assert_eq!(sizes(&tool), [MIB, 1 << 30]);
    for command in ["stats", "inspect"] {
        let object = tool.json(&format!("{command} FILE --json"));
        assert_eq!(object["max_capacity"], 1 << 30);
        assert_eq!(object.get("growth_error"), Some(&Value::Null));
        assert!(tool.ok(&format!("{command} FILE")).contains(" 1073741824 (1.00 GiB)\n"));
    }
    let metrics = tool.ok("stats FILE --prometheus");
    assert!(metrics.contains("ringcache_max_capacity_bytes{file=\"test.cache\"} 1073741824\n"));
    assert!(!metrics.contains("growth_error"));
}

#[test]
fn sizes_that_contradict_each_other_are_usage_errors() {
    let tool = Tool::new();
    tool.run("create FILE --capacity 2M --max-capacity 1M").says(2, &["above --max-capacity"]);
    assert!(!tool.0.path.exists());
    tool.ok("create FILE --max-capacity 8M");
    tool.run("resize FILE --capacity 2M --max-capacity 1M").says(2, &["above --max-capacity"]);
    tool.run("resize FILE --fixed --max-capacity 1M").says(2, &["cannot be used with"]);
    for other in ["--fixed", "--capacity 1M", "--max-capacity 1M", "--entries 5"] {
        tool.run(&format!("resize FILE --shrink {other}")).says(2, &["cannot be used with"]);
    }
    assert_eq!(sizes(&tool), [MIB, 8 * MIB]);
}

#[test]
fn resize_starts_changes_and_ends_growth() {
    let tool = Tool::holding(&[("a", "1")]);
    for (options, expected) in [
        ("--max-capacity 16M", [MIB, 16 * MIB]),
        ("--capacity 2M", [2 * MIB, 16 * MIB]),
        ("--capacity 3M --max-capacity 8M", [3 * MIB, 8 * MIB]),
        ("--fixed", [3 * MIB; 2]),
        ("--max-capacity 8M", [3 * MIB, 8 * MIB]),
        ("--fixed --capacity 4M", [4 * MIB; 2]),
    ] {
        tool.ok(&format!("resize FILE {options}"));
        assert_eq!(sizes(&tool), expected, "{options}");
        assert_eq!(tool.ok("get FILE a"), "1");
    }
}

#[test]
fn shrink_gives_the_disk_back_and_keeps_the_entries() {
    let tool = Tool::create("--max-capacity 1G");
    tool.ok("put FILE small 1");
    tool.feed("put FILE large", vec![0; 2 << 20]).ok();
    tool.ok("remove FILE large");
    assert!(tool.0.path.metadata().unwrap().blocks() * 512 > 2 * MIB);
    tool.ok("resize FILE --shrink");
    assert!(tool.0.path.metadata().unwrap().blocks() * 512 < 2 * MIB);
    assert_eq!(tool.ok("list FILE"), "small\n");
}

#[test]
fn every_command_takes_a_value_that_only_a_larger_file_can_hold() {
    const LEN: usize = 300_000;
    let value = "v".repeat(LEN);
    for (line, input) in [
        ("put FILE 0", value.clone()),
        ("load FILE", json_lines(1, LEN)),
        ("load FILE --atomic", json_lines(1, LEN)),
        ("load FILE", format!("+1,{LEN}:0->{value}\n\n")),
        ("run FILE --stdin -- cat", value.clone()),
    ] {
        let tool = Tool::create("--capacity 4K --max-capacity 64M");
        let ran = tool.feed(line, input);
        assert_eq!((ran.code, &*ran.stderr), (0, ""), "{line}");
        assert!(tool.json("list FILE --json")["size"].as_u64().unwrap() >= LEN as u64, "{line}");
    }
}

#[test]
fn load_takes_more_entries_than_the_present_file_can_hold() {
    for line in ["load FILE", "load FILE --atomic"] {
        let tool = Tool::create("--capacity 4K --max-capacity 64M");
        let ran = tool.feed(line, json_lines(20_000, 10));
        assert_eq!((ran.code, &*ran.stderr), (0, ""), "{line}");
        assert_eq!(tool.ok("check FILE"), "test.cache: sound, 20000 entries\n");
    }
}

#[test]
fn a_cache_that_load_creates_has_the_usual_limit_and_one_that_exists_keeps_its_own() {
    for line in ["load FILE", "load FILE --atomic"] {
        let tool = Tool::new();
        let ran = tool.feed(line, json_lines(2000, 1000));
        assert_eq!((ran.code, &*ran.stderr, sizes(&tool)[1]), (0, "", 1 << 30), "{line}");
        tool.ok("resize FILE --max-capacity 5G");
        tool.feed(line, json_lines(1, 1)).ok();
        assert_eq!(sizes(&tool)[1], 5 << 30, "{line}");
    }
}

#[test]
#[ignore = "writes more than a gigabyte"]
fn a_cache_that_load_creates_holds_more_input_than_the_usual_limit() {
    let tool = Tool::new();
    let record =
        |key| [format!("+4,{}:{key:04}->", 5 * MIB).into_bytes(), vec![0; 5 << 20], vec![b'\n']];
    let ran = tool.feed(
        "load FILE",
        (0..210).flat_map(record).chain([vec![b'\n']]).collect::<Vec<_>>().concat(),
    );
    assert_eq!((ran.code, &*ran.stderr, sizes(&tool)[1]), (0, "", 2 << 30));
    assert_eq!(tool.ok("list FILE").lines().count(), 210);
}

#[test]
fn a_failure_to_grow_shows_in_load_stats_and_inspect() {
    let tool = Tool::create("--capacity 64K --max-capacity 1G");
    tool.write("input", json_lines(1000, 200));
    // Whether the shell counts in blocks of 512 bytes or of 1,024, the file is at that limit.
    let script =
        format!("ulimit -f 192 && exec {} load test.cache input", env!("CARGO_BIN_EXE_ringcache"));
    let mut shell = Command::new("sh");
    let loaded = shell.args(["-c", &script]).current_dir(&tool.0.directory).output().unwrap();
    let said = String::from_utf8(loaded.stderr).unwrap();
    assert!(
        loaded.status.success()
            && said.contains("evicted; the cache could not grow: File too large")
    );
    for line in ["stats FILE", "stats FILE --prometheus", "inspect FILE"] {
        assert!(tool.ok(line).contains("File too large"), "{line}");
    }
    for line in ["stats FILE --json", "inspect FILE --json"] {
        assert_eq!(tool.json(line)["growth_error"], "File too large (os error 27)");
    }
}
