use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use crate::common::{describing, eventually, keys};
use crate::tool::Tool;

#[test]
fn create_gives_the_geometry_and_mode_asked_for() {
    let tool = Tool::create("--capacity 2MiB --entries 99 --policy gdsf --mode 640");
    let stats = tool.cache().stats().unwrap();
    assert_eq!((stats.capacity(), stats.max_entries()), (2 << 20, 99));
    assert_eq!(stats.policy().name(), "gdsf");
    assert_eq!(tool.0.path.metadata().unwrap().mode() & 0o777, 0o640);
}

#[test]
fn create_replaces_a_file_only_by_force() {
    let tool = Tool::holding(&[("a", "1")]);
    tool.run("create FILE --capacity 1M").says(3, &["test.cache", "exists", "--force"]);
    assert_eq!(tool.ok("get FILE a"), "1");
    tool.ok("create FILE --capacity 1M --force");
    tool.run("get FILE a").no();
}

#[test]
fn create_by_force_says_how_many_dirty_entries_it_drops() {
    use ringcache::backing::{Backed, Mode};
    let (tool, store) = (Tool::holding(&[("clean", "1")]), Tool::holding(&[]));
    let backed = Backed::options(Mode::WriteBack).attach(tool.cache(), store.cache()).unwrap();
    backed.put("a", "1").and_then(|()| backed.remove("b")).unwrap();
    tool.run("create FILE --capacity 1M --force").says(0, &["test.cache", "dropped 2 dirty"]);
    let again = tool.command("create FILE --capacity 1M --force").output().unwrap();
    assert!(again.status.success() && again.stderr.is_empty());
    let path = tool.cache().path().unwrap().to_owned();
    std::fs::File::options().write(true).open(path).unwrap().set_len(70_000).unwrap();
    tool.run("create FILE --capacity 1M --force").says(0, &["damaged", "dirty"]);
}

#[test]
fn put_creates_a_cache_and_get_adds_no_newline() {
    let tool = Tool::new();
    tool.run("get FILE a").says(3, &["test.cache", "No such file"]);
    tool.ok("put FILE a -5 --sync");
    tool.feed("put FILE empty", "").ok();
    assert_eq!(tool.ok("get FILE a"), "-5");
    assert_eq!(tool.ok("get FILE empty"), "");
    tool.run("get FILE b").no();
}

#[test]
fn get_counts_as_a_hit() {
    let tool = Tool::create("--capacity 64K --entries 3");
    for line in ["put FILE a 1", "put FILE b 2", "put FILE c 3", "get FILE a", "put FILE d 4"] {
        tool.ok(line);
    }
    tool.run("get FILE b").no();
    assert_eq!(tool.ok("get FILE a"), "1");
}

#[test]
fn put_if_absent_leaves_an_existing_value() {
    let tool = Tool::holding(&[]);
    tool.ok("put FILE a 1 --if-absent");
    tool.run("put FILE a 2 --if-absent").no();
    assert_eq!(tool.ok("get FILE a"), "1");
}

#[test]
fn a_large_value_goes_in_from_stdin_and_comes_out_whole_or_in_part() {
    let (tool, value) = (Tool::create("--capacity 32M"), describing(1, 1, 6 << 20));
    tool.feed("put FILE big", &value).ok();
    assert!(tool.run("get FILE big").ok() == value);
    assert_eq!(tool.run("get FILE big --offset 5M --length 9").ok(), value[5 << 20..][..9]);
    assert_eq!(tool.ok("get FILE big --offset 7M"), "");
}

#[test]
fn an_oversized_value_names_the_limit_and_leaves_the_old_one() {
    let tool = Tool::holding(&[("a", "1")]);
    tool.feed("put FILE a", [0; 20_000]).says(3, &["test.cache", "limit of 16384", "capacity"]);
    assert_eq!(tool.ok("get FILE a"), "1");
}

#[test]
fn the_values_of_a_key_are_counted_from_the_oldest() {
    let tool = Tool::holding(&[("k", "one"), ("k", "two")]);
    tool.ok("put FILE k three --append");
    assert_eq!(tool.ok("get FILE k"), "three");
    assert_eq!(tool.ok("get FILE k --all"), "one\ntwo\nthree");
    assert_eq!(tool.ok("get FILE k --nth 2"), "two");
    tool.run("get FILE k --nth 4").no();
    tool.run("get FILE k --nth 0").says(2, &["counted from 1"]);
    tool.ok("remove FILE k --nth 1");
    assert_eq!(tool.ok(r"get FILE k --all --separator \0"), "two\0three");
    tool.ok("remove FILE k");
    tool.run("remove FILE k").no();
}

#[test]
fn remove_by_prefix_counts_what_went_and_refuses_an_empty_prefix() {
    let tool = Tool::holding(&[("a:1", ""), ("b:1", ""), ("a:2", "")]);
    tool.run("remove FILE --prefix=").says(2, &["ringcache clear"]);
    assert_eq!(tool.ok("remove FILE --prefix a:"), "2\n");
    assert_eq!(tool.run("remove FILE --prefix a:").code, 1);
    assert_eq!(keys(&tool.cache()), ["b:1"]);
    tool.ok("clear FILE");
    assert_eq!(tool.ok("list FILE"), "");
}

#[test]
fn touch_sets_and_lifts_an_expiry() {
    let tool = Tool::holding(&[("a", "1")]);
    let expiry = || tool.cache().metadata("a").unwrap().unwrap().expiry();
    let (before, hours) = (SystemTime::now(), Duration::from_secs(7200));
    tool.ok("touch FILE a --ttl 2h");
    assert!((before + hours..=SystemTime::now() + hours).contains(&expiry().unwrap()));
    tool.ok("touch FILE a --no-expiry");
    assert_eq!(expiry(), None);
    tool.run("touch FILE b --ttl 1s").no();
}

#[test]
fn an_expired_entry_is_absent_and_can_be_freed() {
    let tool = Tool::holding(&[("stays", "1")]);
    tool.ok("put FILE brief 2 --ttl 1ms");
    eventually(|| tool.run("get FILE brief").code == 1);
    assert_eq!(tool.json("stats FILE --json")["entries"], 1);
    assert_eq!(tool.ok("remove FILE --expired"), "1\n");
}

#[test]
fn incr_prints_the_sum_and_refuses_what_is_not_a_number() {
    let tool = Tool::holding(&[("word", "teal")]);
    assert_eq!(tool.ok("incr FILE n"), "1\n");
    assert_eq!(tool.ok("incr FILE n --by -8"), "-7\n");
    tool.run("incr FILE word").says(3, &["not a decimal integer"]);
}

#[test]
fn a_binary_key_can_be_given_as_list_shows_it() {
    let tool = Tool::holding(&[]);
    tool.ok("put FILE 00ff0a5cc3a9c29b v --hex");
    let shown = r"\x00\xff\n\\é\xc2\x9b";
    assert_eq!(tool.ok("list FILE"), format!("{shown}\n"));
    assert_eq!(tool.ok("list FILE --hex"), "00ff0a5cc3a9c29b\n");
    assert_eq!(tool.ok(&format!("get FILE {shown} --escaped")), "v");
    tool.run("get FILE 0g --hex").says(2, &["bad key `0g`"]);
    tool.run(r"get FILE a\q --escaped").says(2, &["backslash"]);
}
