use crate::common::keys;
use crate::tool::Tool;

#[test]
fn check_names_the_damaged_key_and_repair_keeps_the_rest() {
    let tool = Tool::holding(&[("a", "1"), ("victim", "precious"), ("c", "3")]);
    assert_eq!(tool.ok("check FILE"), "test.cache: sound, 3 entries\n");
    let at = tool.0.bytes().windows(8).position(|it| it == b"precious").unwrap();
    tool.0.overwrite(at as u64, b"?");

    let check = tool.run("check FILE");
    assert_eq!(check.code, 1);
    assert!(String::from_utf8(check.stdout).unwrap().contains("victim"));
    let repair = tool.ok("check FILE --repair");
    assert!(
        repair.contains("victim") && repair.ends_with("repaired, 2 entries kept\n"),
        "{repair}"
    );
    assert_eq!(tool.ok("check FILE"), "test.cache: sound, 2 entries\n");
    assert_eq!(keys(&tool.cache()), ["a", "c"]);
}

#[test]
fn a_file_cut_short_is_damage_but_a_strangers_file_is_a_failure() {
    let tool = Tool::holding(&[("a", "1")]);
    tool.write("short", &tool.0.bytes()[..100_000]);
    tool.write("notes", "not a cache");
    assert_eq!(tool.run("check short").code, 1);
    tool.run("check short --repair").says(3, &["short: the file is cut short"]);
    for line in ["check notes", "check notes --repair", "put notes a 1", "inspect notes"] {
        tool.run(line).says(3, &["notes: not a ringcache file"]);
    }
    assert_eq!(std::fs::read(tool.path("notes")).unwrap(), b"not a cache");
}

#[test]
fn resize_keeps_the_entries_or_says_how_many_remain() {
    let tool = Tool::holding(&[("a", "1"), ("b", "2"), ("c", "3")]);
    let user = tool.cache();
    tool.ok("resize FILE --capacity 1M");
    assert_eq!((user.stats().unwrap().capacity(), user.len().unwrap()), (1 << 20, 3));
    tool.run("resize FILE --entries 2").says(0, &["2 of 3 entries remain"]);
    assert_eq!(user.stats().unwrap().capacity(), 1 << 20);
}

#[test]
fn the_policy_can_be_read_and_changed() {
    let tool = Tool::holding(&[]);
    assert_eq!(tool.ok("policy FILE"), "lru\n");
    tool.ok("policy FILE lfu");
    assert_eq!(tool.ok("policy FILE"), "lfu\n");
    tool.run("policy FILE mru").says(2, &["fifo, lru, lfu, gdsf, none"]);
}

#[test]
fn sync_leaves_nothing_unsynced_and_a_checkpoint_nothing_to_rebuild() {
    let tool = Tool::holding(&[("a", "1")]);
    let header = || tool.json("inspect FILE --json");
    assert_ne!(header()["unsynced_bytes"], 0);
    tool.ok("sync FILE");
    assert_eq!(header()["unsynced_bytes"], 0);
    assert_eq!(header()["checkpointed"], false);
    tool.ok("sync FILE --checkpoint");
    assert_eq!(header()["checkpointed"], true);
}

#[test]
fn replay_applies_the_transaction_that_inspect_shows_pending() {
    let tool = Tool::holding(&[]);
    let mut transaction = tool.cache().transaction();
    transaction.put("a", "1").unwrap();
    transaction.put("b", "2").unwrap();
    transaction.commit_to_log().unwrap();
    assert_eq!(tool.json("inspect FILE --json")["pending_records"], 2);
    assert_eq!(tool.ok("list FILE"), "");
    tool.ok("replay FILE");
    assert_eq!(tool.ok("list FILE"), "a\nb\n");
    tool.run("replay FILE").says(0, &["no transaction is pending"]);
}
