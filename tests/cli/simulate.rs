use std::collections::VecDeque;

use crate::common::seed;
use crate::tool::Tool;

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
fn a_bad_trace_is_refused_by_line() {
    for (trace, cause) in [
        (&b"key size\na 1\n"[..], "line 1: the size `size`"),
        (b"a 1\n\nb -1\n", "line 3: the size `-1`"),
        (b"a 1\nb\n", "line 2: some lines have a size"),
        (b"a 1 2\n", "line 1: found more than two fields"),
        (b"\n", "the trace is empty"),
        (b"\xfd7zXZ\0", "compressed"),
    ] {
        Tool::new().feed("simulate -", trace).says(3, &["standard input: ", cause]);
    }
}
