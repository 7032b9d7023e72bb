use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use ringcache::Cache;

use crate::common::keys;
use crate::tool::Tool;

fn names(tool: &Tool) -> Vec<String> {
    let entries = fs::read_dir(tool.path("")).unwrap();
    let mut names: Vec<_> =
        entries.map(|it| it.unwrap().file_name().display().to_string()).collect();
    names.sort();
    names
}

#[test]
fn backup_makes_a_cache_of_the_same_shape_while_a_writer_keeps_the_lock() {
    let tool = Tool::create("--max-capacity 1G --policy lfu --mode 640");
    tool.ok("put FILE a 1");
    let _guard = tool.cache().lock().unwrap();
    let before = tool.0.bytes();
    assert_eq!(tool.ok("backup FILE copy --timeout 0s"), "");
    assert!(tool.0.bytes() == before);
    assert_eq!(tool.ok("get copy a"), "1");
    assert_eq!(tool.ok("policy copy"), "lfu\n");
    assert_eq!(tool.json("stats copy --json")["max_capacity"], 1 << 30);
    assert_eq!(tool.path("copy").metadata().unwrap().mode() & 0o777, 0o640);
}

#[test]
fn only_force_replaces_a_copy_and_it_never_writes_into_the_old_one() {
    let tool = Tool::holding(&[("a", "1")]);
    tool.write("copy", "old");
    fs::hard_link(tool.path("copy"), tool.path("old")).unwrap();
    tool.run("backup FILE copy").says(3, &["copy: the file already exists", "--force"]);
    assert_eq!(fs::read(tool.path("copy")).unwrap(), b"old");

    tool.ok("backup FILE copy --force");
    tool.ok("backup FILE new --force");
    assert_eq!([tool.ok("get copy a"), tool.ok("get new a")], ["1", "1"]);
    assert_eq!(fs::read(tool.path("old")).unwrap(), b"old");
    assert_eq!(names(&tool), ["copy", "new", "old", "test.cache"]);
}

#[test]
fn force_replaces_the_file_that_a_symbolic_link_names() {
    let tool = Tool::holding(&[("a", "1")]);
    tool.write("copy", "old");
    symlink("copy", tool.path("latest")).unwrap();
    tool.ok("backup FILE latest --force");
    assert!(tool.path("latest").is_symlink());
    assert_eq!(tool.ok("get copy a"), "1");
}

#[test]
fn the_cache_itself_is_never_replaced_by_any_name() {
    let tool = Tool::holding(&[("a", "1")]);
    let inode = tool.0.path.metadata().unwrap().ino();
    fs::hard_link(&tool.0.path, tool.path("hard")).unwrap();
    symlink(&tool.0.path, tool.path("soft")).unwrap();
    for pair in ["FILE FILE", "FILE ./FILE", "FILE hard", "FILE soft", "soft FILE", "soft soft"] {
        tool.run(&format!("backup {pair}")).says(3, &["itself"]);
        tool.run(&format!("backup {pair} --force")).says(3, &["itself"]);
    }
    for name in names(&tool) {
        assert_eq!(tool.path(&name).metadata().unwrap().ino(), inode, "{name}");
    }
}

#[test]
fn a_backup_that_fails_leaves_the_old_copy_and_names_it() {
    let tool = Tool::holding(&[("a", "1")]);
    tool.write("copy", "old");
    fs::create_dir(tool.path("directory")).unwrap();
    tool.run("backup missing copy --force").says(3, &["missing: "]);
    tool.run("backup FILE directory --force").says(3, &["directory: not a regular file"]);
    tool.run("backup FILE missing/copy").says(3, &["missing/copy: "]);

    tool.set_mode("test.cache", 0o444);
    tool.set_mode("", 0o555);
    let ran = tool.run_unprivileged("backup FILE copy --force");
    tool.set_mode("", 0o755);
    ran.says(3, &[" copy: cannot create", "Permission denied"]);
    assert_eq!(fs::read(tool.path("copy")).unwrap(), b"old");
    assert_eq!(names(&tool), ["copy", "directory", "test.cache"]);
}

#[test]
fn backup_needs_no_write_permission_on_the_cache() {
    let tool = Tool::holding(&[("a", "1")]);
    fs::create_dir(tool.path("out")).unwrap();
    tool.set_mode("out", 0o777);
    tool.set_mode("test.cache", 0o444);
    tool.set_mode("", 0o755);
    for line in ["backup FILE out/copy", "backup FILE out/copy --force"] {
        tool.run_unprivileged(line).ok();
        assert_eq!(tool.run_unprivileged("get out/copy a").text(), "1");
    }
}

#[test]
fn a_backup_says_that_it_left_damaged_entries_out() {
    // The first is in the value, and the second in the record's header.
    for before_the_value in [0, 12] {
        let tool = Tool::holding(&[("a", "kept"), ("b", "to be damaged"), ("c", "kept")]);
        tool.ok("put FILE c kept --sync");
        assert_eq!(tool.run("backup FILE whole").stderr, "");
        let value = tool.0.bytes().windows(13).position(|it| it == b"to be damaged").unwrap();
        tool.0.overwrite(value as u64 - before_the_value, b"!");
        tool.run("backup FILE copy").says(0, &["has met damage"]);
        assert_eq!(keys(&Cache::open(tool.path("copy")).unwrap()), ["a", "c"]);
        tool.run("dump FILE").says(0, &["has met damage"]);
        if before_the_value == 0 {
            tool.write("moved", tool.0.bytes());
            tool.run("backup moved rebuilt").says(0, &["has met damage"]);
        }
        tool.ok("check FILE --repair");
        assert_eq!(tool.cache().stats().unwrap().damaged_records(), 1);
    }
}
