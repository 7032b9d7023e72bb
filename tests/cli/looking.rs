use std::io::Read;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, UNIX_EPOCH};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use ringcache::Value;
use serde_json::json;

use crate::common::eventually;
use crate::common::process::{idle, shared_words, spawn};
use crate::tool::{Tool, on_terminal};

const LOOKS: [&str; 6] =
    ["list FILE", "stats FILE", "inspect FILE", "dump FILE", "check FILE", "policy FILE"];

#[test]
fn list_shows_size_expiry_stamp_and_position() {
    let tool = Tool::holding(&[("other", "")]);
    let in_2100 = UNIX_EPOCH + Duration::from_secs(4_102_444_800);
    tool.cache().put("key", Value::new("four").expiry(in_2100).stamp(7)).unwrap();
    let position = tool.cache().metadata("key").unwrap().unwrap().file_offset();

    let long = tool.ok("list FILE --long --prefix k");
    let columns: Vec<_> = long.split_whitespace().collect();
    assert_eq!(columns, ["4", "2100-01-01T00:00:00Z", "7", &position.to_string(), "key"]);
    assert_eq!(
        tool.json("list FILE --json --prefix k"),
        json!({
            "key": "key", "size": 4, "expires": "2100-01-01T00:00:00Z", "stamp": 7,
            "position": position
        })
    );
}

#[test]
fn control_bytes_in_keys_are_raw_in_a_pipe_but_never_on_a_terminal() {
    let tool = Tool::holding(&[("a\x1b[2J\x7f\u{9b}\n", "v")]);
    assert_eq!(tool.ok("list FILE --null"), "a\x1b[2J\x7f\u{9b}\n\0");
    let lists = ["list FILE", "list FILE -l", "list FILE -0", "list FILE --json"];
    for line in lists.iter().chain(&["dump FILE", "dump FILE --format jsonl"]) {
        let shown = on_terminal(tool.command(line));
        assert!(shown.contains("[2J"), "{line}: {shown:?}");
        assert!(!shown.contains(['\x1b', '\x7f', '\u{9b}']), "{line}: {shown:?}");
    }
}

#[test]
fn a_list_that_nobody_reads_holds_up_no_writer() {
    let tool = Tool::create("--capacity 16M");
    let cache = tool.cache();
    (0..10_000).for_each(|n| cache.put(format!("{n:0100}"), "").unwrap());
    let mut list = tool.command("list FILE").spawn().unwrap();
    list.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();

    tool.ok("put FILE new 1 --timeout 0s");
    assert!(list.try_wait().unwrap().is_none());
    assert!(list.wait_with_output().unwrap().stdout.len() > 1_000_000);
}

#[test]
fn looking_changes_no_byte_even_of_a_damaged_copy() {
    let tool = Tool::holding(&[("good", "1"), ("bad", "2")]);
    let mut bytes = tool.0.bytes();
    bytes[tool.cache().metadata("bad").unwrap().unwrap().file_offset() as usize] ^= 0xff;
    std::fs::rename(tool.0.copy_of(&bytes), &tool.0.path).unwrap();
    for line in LOOKS {
        assert!(!tool.run(line).stdout.is_empty(), "{line}");
        assert!(tool.0.bytes() == bytes, "{line}");
    }
    assert_eq!(tool.ok("list FILE"), "good\n");
}

#[test]
fn looking_and_get_need_no_write_permission() {
    let tool = Tool::holding(&[("a", "1")]);
    tool.set_mode("test.cache", 0o444);
    tool.set_mode("", 0o755);
    let run = |line: &str| tool.run_unprivileged(line);
    run("put FILE a 2").says(3, &["Permission denied"]);
    assert_eq!(run("get FILE a").text(), "1");
    for line in LOOKS {
        assert_eq!(run(line).text(), tool.ok(line));
    }
}

#[test]
fn looking_works_while_a_writer_keeps_the_lock() {
    let tool = Tool::holding(&[("a", "1")]);
    let _guard = tool.cache().lock().unwrap();
    tool.run("put FILE b 2 --timeout 10ms").says(3, &["gave up"]);
    assert_eq!(tool.ok("get FILE a"), "1");
    assert_eq!(tool.json("stats FILE --json")["entries"], 1);
    let pid = std::process::id();
    assert_eq!(tool.json("inspect FILE --json")["lock_holder"], json!({"pid": pid, "alive": true}));
    assert!(tool.ok("inspect FILE").contains(&format!("Process {pid} holds the writer lock")));
}

#[test]
fn inspect_names_every_process_that_others_wait_for() {
    let (tool, ready) = (Tool::create("--capacity 4M"), &shared_words(1)[0]);
    let loader = spawn(|| {
        // Each of these has a handle of its own.
        let _claims = ["a", "b"].map(|key| tool.cache().get_or_claim(key).unwrap());
        ready.fetch_add(1, SeqCst);
        idle()
    });
    eventually(|| ready.load(SeqCst) == 1);
    let readers = [(); 2].map(|()| {
        spawn(|| {
            let _guard = tool.cache().lock_shared().unwrap();
            ready.fetch_add(1, SeqCst);
            idle()
        })
    });
    eventually(|| ready.load(SeqCst) == 3);
    let copier = spawn(|| tool.cache().repair().unwrap());
    let expected = [
        format!("Process {} is loading 2 keys.", loader.pid),
        format!("Process {} holds a shared guard.", readers[0].pid),
        format!("Process {} holds a shared guard.", readers[1].pid),
        format!("Process {} is copying the cache", copier.pid),
    ];
    eventually(|| {
        let text = tool.ok("inspect FILE");
        expected.iter().all(|line| text.contains(line))
    });
    let pid = loader.pid.as_raw();
    let load = json!({"activity": "load", "pid": pid, "pid_here": pid, "keys": 2});
    let busy = || tool.json("inspect FILE --json")["busy_processes"].clone();
    assert!(busy().as_array().unwrap().contains(&load));

    drop((loader, readers));
    copier.join();
    assert_eq!(busy(), json!([]));
}

#[test]
#[ignore = "needs the right to make PID namespaces"]
fn a_holder_in_a_container_is_named_as_the_host_knows_it() {
    let (tool, words) = (Tool::holding(&[]), shared_words(3));
    let (pids, ready) = (&words[..2], &words[2]);
    // Both are process 1 and have written, and only the second keeps the lock.
    let containers = [0, 1].map(|number| {
        let container = spawn(|| {
            nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWPID).unwrap();
            let mut writer = spawn(|| {
                let cache = tool.cache();
                cache.put("key", "value").unwrap();
                let _guard = (number == 1).then(|| cache.lock().unwrap());
                ready.fetch_add(1, SeqCst);
                idle()
            });
            pids[number].store(writer.pid.as_raw() as u64, SeqCst);
            writer.wait();
        });
        eventually(|| pids[number].load(SeqCst) != 0 && ready.load(SeqCst) > number as u64);
        container
    });
    let (json, text) = (tool.json("inspect FILE --json"), tool.ok("inspect FILE"));
    for (pid, container) in pids.iter().zip(containers) {
        kill(Pid::from_raw(pid.load(SeqCst) as i32), Signal::SIGKILL).unwrap();
        container.join();
    }
    let pid = pids[1].load(SeqCst);
    assert_eq!(json["lock_holder"], json!({"pid": 1, "alive": true, "pid_here": pid}));
    assert!(text.contains(&format!("Process {pid} holds the writer lock.")), "{text}");
}

#[test]
fn stats_give_the_same_figures_in_every_form() {
    let tool = Tool::holding(&[("a", "1"), ("b", "2")]);
    tool.ok("get FILE a");
    let stats = tool.json("stats FILE --json");
    assert_eq!([&stats["entries"], &stats["capacity"], &stats["hits"]], [2, 65536, 1]);
    assert!(tool.ok("stats FILE").contains("capacity             65536 (64.00 KiB)\n"));
    let figures = tool.cache().stats().unwrap().figures();
    assert_eq!(stats.as_object().unwrap().len(), figures.len());
    assert!(figures.iter().all(|figure| stats.get(figure.name()).is_some()));

    let text = tool.ok("stats FILE --prometheus --reset");
    for line in [
        "# TYPE ringcache_hits_total counter",
        r#"ringcache_hits_total{file="test.cache"} 1"#,
        r#"ringcache_capacity_bytes{file="test.cache"} 65536"#,
        r#"ringcache_policy_info{file="test.cache",policy="lru"} 1"#,
    ] {
        assert!(text.lines().any(|it| it == line), "no `{line}` in {text}");
    }
    assert_eq!(tool.json("stats FILE --json")["hits"], 0);
}

#[test]
fn inspect_draws_the_ring_and_counts_sizes() {
    let tool = Tool::create("--capacity 64K --policy fifo");
    // Each of these takes 512 bytes, which is four characters.
    for key in ["a", "b", "c", "b"] {
        tool.feed(&format!("put FILE {key}"), [0; 487]).ok();
    }
    let shown = tool.ok("inspect FILE");
    assert!(shown.contains(" T###xxxx########H....."), "{shown}");
    assert!(shown.contains("Value sizes\n  256 to 511  3 ###"), "{shown}");
    assert!(shown.contains("Buckets probed to find a key\n  1  3 ###"), "{shown}");
}
