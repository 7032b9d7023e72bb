use std::collections::VecDeque;
use std::process::Command;

use crate::common::seed;
use crate::tool::{BINARY, Ran, Tool};

fn misses(options: &str, trace: &str) -> Vec<u64> {
    let lines = Tool::new().feed(&format!("simulate - --json {options}"), trace).text();
    let rows = lines.lines().map(|line| line.parse::<serde_json::Value>().unwrap());
    rows.map(|row| row["misses"].as_u64().unwrap()).collect()
}

#[test]
fn the_table_has_a_ratio_for_each_policy_and_capacity() {
    let tool = Tool::new();
    tool.write("trace", "\u{feff}# a comment\r\na\r\nb\r\nc\r\na\r\n\r\nd\r\na");
    assert_eq!(
        tool.ok("simulate trace --capacity 3,100% --policy fifo,lru"),
        "Miss ratios for 6 requests of 4 keys
       entries footprint     fifo      lru
             3     75.0%  0.83333  0.66667
             4    100.0%  0.66667  0.66667
"
    );
}

#[test]
fn every_policy_is_tried_unless_some_are_named() {
    assert_eq!(misses("--capacity 2", "a\nb\na\n"), vec![2; ringcache::Policy::ALL.len()]);
}

#[test]
fn with_one_size_fifo_misses_as_a_queue_of_that_many_entries_does() {
    let mut random = fastrand::Rng::with_seed(seed());
    let (mut trace, mut queue, mut expected) = (String::new(), VecDeque::new(), 0);
    for key in (0..5000).map(|_| random.u8(..150)) {
        trace += &format!("{key} 1000\n");
        if !queue.contains(&key) {
            expected += 1;
            queue.push_front(key);
            queue.truncate(50);
        }
    }
    assert_eq!(misses("--capacity 50000 --policy fifo", &trace), [expected]);
}

#[test]
fn with_many_sizes_the_ring_limits_and_an_oversized_value_always_misses() {
    let trace = "small 10\nlarge 100000\n".repeat(5);
    assert_eq!(misses("--capacity 4K,1M --policy lru", &trace), [6, 2]);
}

#[test]
fn a_size_that_says_nothing_is_taken_from_the_key_or_not_at_all() {
    for nothing in ["-", "0", ""] {
        let trace = format!("key,size\nlarge,{nothing}\nsmall,10\nlarge,100000\n");
        assert_eq!(misses("--capacity 4K,1M --policy lru", &trace), [3, 2]);
        let trace = format!("key,size\na,{nothing}\nb,{nothing}\na,{nothing}\n");
        assert_eq!(misses("--capacity 50%,100% --policy lru", &trace), [3, 2]);
    }
}

#[test]
fn a_key_may_be_an_array() {
    assert_eq!(misses("--capacity 2 --policy lru", &"[\"a\",1]\n[\"a\",2]\n".repeat(3)), [2]);
}

#[test]
fn a_bad_trace_is_refused_by_line() {
    for (trace, cause) in [
        (&b"key size\na 1\n"[..], "line 1: the size `size`"),
        (b"a 1\n\nb -1\n", "line 3: the size `-1`"),
        (b"a 1\nb\n", "line 2: some lines have a size"),
        (b"a 1 2\n", "line 1: found more than two fields"),
        (b"\n", "the trace is empty"),
        (b"[\n{\"key\":\"a\"}\n]\n", "line 1: found an array"),
        (b"[{\"key\":\"a\"}]\n", "line 1: found an array"),
        (b"::1 - - [01/Aug/2026:00:00:01 +0000] \"GET /a HTTP/1.1\" 200 7\n", "access log"),
        (b"\xfd7zXZ\0", "compressed"),
    ] {
        Tool::new().feed("simulate -", trace).says(3, &["standard input: ", cause]);
    }
}

#[test]
fn a_table_or_json_gives_the_misses_of_the_plain_trace() {
    let requests = [("a", 100), ("b", 3000), ("a", 100), ("c", 50), ("b", 3000)];
    let trace = |head: &str, row: &str| {
        let row = |(time, (key, size)): (usize, &(&str, u32))| {
            row.replace('T', &time.to_string()).replace('K', key).replace('S', &size.to_string())
        };
        head.to_owned() + &String::from_iter(requests.iter().enumerate().map(row))
    };
    for (options, trace) in [
        ("", trace("", "K S\n")),
        ("", trace("time,key,size\n", "T,K,S\n")),
        ("--key id --size bytes", trace("Monday\nbytes;id\r\n", "S;K\r\n")),
        ("--key 2 --size 3", trace("", "T\tK\tS\n")),
        ("--key id", trace("", "{\"id\":\"K\",\"t\":T,\"size\":S}\n")),
    ] {
        assert_eq!(misses(&format!("--capacity 4K,1M --policy lru {options}"), &trace), [4, 3]);
    }
    Tool::new().feed("simulate -", trace("", "T,K,S\n")).says(0, &["looks like CSV", "--key"]);
    assert_eq!(Tool::new().feed("simulate - --format plain", trace("", "T,K\n")).stderr, "");
}

#[test]
fn the_example_in_the_help_reads_an_access_log() {
    let (tool, start) = (Tool::new(), r#"10.0.0.1 - - [01/Aug/2026:00:00:01 +0000]"#);
    let requests =
        [r#""GET /a HTTP/1.1" 304 -"#, r#""GET /a HTTP/1.1" 200 1839 "-" "curl""#, r#""-" 400 0"#];
    tool.write("access.log", requests.map(|request| format!("{start} {request}\n")).concat());
    let help = tool.ok("help simulate");
    let example = help.lines().find(|it| it.contains("awk")).unwrap().replace("ringcache", BINARY);
    let shown =
        Ran::of(Command::new("sh").args(["-c", &example]).current_dir(tool.path(""))).text();
    assert!(shown.contains("2 requests of 1 key") && shown.contains("0.50000"), "{shown}");
}
