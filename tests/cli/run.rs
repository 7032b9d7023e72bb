use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use crate::common::eventually;
use crate::tool::{BINARY, Ran, Tool, file_of};

/// Memoizes a shell script that first adds a line to the file `runs`.
fn script(tool: &Tool, options: &str, body: &str) -> Command {
    let mut command = tool.command("run");
    command.arg(&tool.0.path).args(options.split_whitespace()).env("RUNS", tool.path("runs"));
    command.args(["--", "sh", "-c", &format!("echo >> \"$RUNS\"; {body}")]);
    command
}

fn runs(tool: &Tool) -> usize {
    fs::read(tool.path("runs")).map_or(0, |lines| lines.len())
}

#[test]
fn a_second_run_repeats_both_streams_without_running() {
    let tool = Tool::new();
    for _ in 0..2 {
        let ran = Ran::of(&mut script(&tool, "", r"printf 'out\0\377'; printf err >&2"));
        assert_eq!(ran, Ran { code: 0, stdout: b"out\0\xff".into(), stderr: "err".into() });
    }
    assert_eq!(runs(&tool), 1);
    Ran::of(&mut script(&tool, "--refresh", r"printf 'out\0\377'; printf err >&2")).ok();
    assert_eq!(runs(&tool), 2);
}

#[test]
fn arguments_reach_the_command_as_they_are_and_each_counts() {
    let tool = Tool::holding(&[]);
    let print = |arguments: &[&[u8]]| {
        let arguments = arguments.iter().map(|it| OsStr::from_bytes(it));
        Ran::of(tool.command("run FILE -- printf [%s]").args(arguments)).ok()
    };
    assert_eq!(print(&[b"$HOME; *", b"\xff"]), b"[$HOME; *][\xff]");
    assert_eq!(print(&[b"ab", b"c"]), b"[ab][c]");
    assert_eq!(print(&[b"a", b"bc"]), b"[a][bc]");
}

#[test]
fn a_failure_is_kept_only_if_asked_and_a_death_by_signal_never() {
    for (options, body, code, expected_runs) in [
        ("", "exit 7", 7, 2),
        ("--cache-failures", "exit 7", 7, 1),
        ("--cache-failures", "kill -9 $$", 137, 2),
    ] {
        let tool = Tool::holding(&[]);
        for _ in 0..2 {
            assert_eq!(Ran::of(&mut script(&tool, options, body)).code, code);
        }
        assert_eq!(runs(&tool), expected_runs, "{options} {body}");
    }
}

#[test]
fn a_kept_failure_is_not_served_to_a_caller_who_did_not_ask_for_failures() {
    let tool = Tool::holding(&[]);
    assert_eq!(Ran::of(&mut script(&tool, "--cache-failures", "test -e ready")).code, 1);
    tool.write("ready", "");
    assert_eq!(Ran::of(&mut script(&tool, "", "test -e ready")).code, 0);
}

#[test]
fn a_program_that_cannot_start_is_named() {
    Tool::holding(&[]).run("run FILE -- ./absent").says(3, &["cannot run \"./absent\""]);
}

#[test]
fn a_result_expires() {
    let tool = Tool::holding(&[]);
    eventually(|| Ran::of(&mut script(&tool, "--ttl 20ms", "")).code == 0 && runs(&tool) == 2);
}

#[test]
fn directory_variables_files_and_input_count_only_when_named() {
    type Vary = fn(&Tool, &mut Command, &str);
    let cases: [(&str, Vary); 4] = [
        ("--cwd", |tool, command, state| {
            fs::create_dir_all(tool.path(state)).unwrap();
            command.current_dir(tool.path(state));
        }),
        ("--env STATE", |_, command, state| _ = command.env("STATE", state)),
        ("--stdin", |_, command, state| _ = command.stdin(file_of(state.as_bytes()))),
        ("--mtime watched", |tool, _, state| {
            let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(state.len() as u64);
            fs::File::create(tool.path("watched")).unwrap().set_modified(time).unwrap();
        }),
    ];
    for (option, vary) in cases {
        for (options, expected_runs) in [("", 1), (option, 2)] {
            let tool = Tool::holding(&[]);
            for state in ["one", "other", "one"] {
                let mut command = script(&tool, options, "");
                vary(&tool, &mut command, state);
                Ran::of(&mut command).ok();
            }
            assert_eq!(runs(&tool), expected_runs, "`{options}`, varying {option}");
        }
    }
}

#[test]
fn input_reaches_the_command_only_when_it_is_part_of_the_key() {
    let tool = Tool::holding(&[]);
    let dropped = tool.feed("run FILE -- cat", "text");
    assert_eq!(dropped.stdout, b"");
    dropped.says(0, &["give `--stdin`"]);
    let (open, _slow_writer) = std::io::pipe().unwrap();
    Ran::of(tool.command("run FILE -- cat").stdin(open)).says(0, &["give `--stdin`"]);
    assert_eq!(tool.feed("run FILE -- cat", "").stderr, "");
    assert_eq!(tool.feed("run FILE --stdin -- cat", "text").text(), "text");
}

#[test]
fn concurrent_callers_run_the_command_once() {
    let tool = Tool::new();
    let body = "until test -e go; do sleep 0.01; done; echo $$";
    let callers = Vec::from_iter((0..8).map(|_| script(&tool, "", body).spawn().unwrap()));
    eventually(|| runs(&tool) > 0 && tool.cache().stats().unwrap().misses() == 8);
    tool.write("go", "");
    let mut outputs =
        Vec::from_iter(callers.into_iter().map(|it| Ran::from(it.wait_with_output().unwrap())));
    outputs.dedup();
    assert_eq!((runs(&tool), outputs.len(), outputs[0].code), (1, 1, 0));
}

#[test]
fn callers_who_waited_for_a_failure_all_run_at_once() {
    let tool = Tool::new();
    // The first run fails when told to. The others end only once all have begun.
    let body = "if mkdir first 2>&-; then until test -e go; do sleep 0.01; done; exit 1; fi
        until test $(wc -l < \"$RUNS\") = 8; do sleep 0.01; done; exit 1";
    let callers = Vec::from_iter((0..8).map(|_| script(&tool, "", body).spawn().unwrap()));
    eventually(|| runs(&tool) > 0 && tool.cache().stats().unwrap().misses() == 8);
    // A caller's miss is counted just before it looks for a run to wait for.
    std::thread::sleep(std::time::Duration::from_millis(200));
    tool.write("go", "");
    eventually(|| runs(&tool) == 8);
    assert!(callers.into_iter().all(|mut caller| caller.wait().unwrap().code() == Some(1)));
}

#[test]
fn one_caller_takes_over_from_a_command_that_is_killed() {
    let tool = Tool::new();
    let body = "if mkdir first 2>&-; then until test -e go; do sleep 0.01; done; kill -9 $$; fi
        sleep 0.3";
    let callers = Vec::from_iter((0..8).map(|_| script(&tool, "", body).spawn().unwrap()));
    eventually(|| runs(&tool) > 0 && tool.cache().stats().unwrap().misses() == 8);
    tool.write("go", "");
    let succeeded = callers.into_iter().map(|mut caller| caller.wait().unwrap().success());
    assert_eq!((succeeded.filter(|&it| it).count(), runs(&tool)), (7, 2));
}

#[test]
fn a_caller_whose_timeout_passes_runs_the_command_too() {
    let tool = Tool::new();
    let body = "if mkdir first 2>&-; then until test -e go; do sleep 0.01; done; else echo own; fi";
    let mut slow = script(&tool, "", body).spawn().unwrap();
    eventually(|| tool.path("first").exists());
    assert_eq!(Ran::of(&mut script(&tool, "--timeout 10ms", body)).text(), "own\n");
    tool.write("go", "");
    assert!(slow.wait().unwrap().success());
    assert_eq!((Ran::of(&mut script(&tool, "", body)).text(), runs(&tool)), ("own\n".into(), 2));
}

#[test]
fn output_too_large_to_keep_is_still_shown_whole() {
    let tool = Tool::holding(&[]);
    let ran = tool.run("run FILE -- head -c 300000 /dev/zero");
    assert_eq!(ran.stdout.len(), 300_000);
    ran.says(0, &["was not kept", "larger capacity"]);
    assert_eq!(tool.ok("list FILE"), "");
}

#[test]
fn a_reader_that_leaves_early_does_not_cut_the_kept_output() {
    let tool = Tool::create("--capacity 4M");
    let unread = |line| {
        let (_, closed) = std::io::pipe().unwrap();
        Ran::of(tool.command(line).stdout(closed))
    };
    assert_eq!(unread("run FILE -- head -c 300000 /dev/zero").stderr, "");
    assert_eq!(tool.run("run FILE -- head -c 300000 /dev/zero").ok().len(), 300_000);
    assert_eq!(tool.json("stats FILE --json")["hits"], 1);
    assert_eq!(unread("run FILE -- yes").code, 128 + nix::libc::SIGPIPE);
}

/// Makes the one kept result look so much older.
fn age_by_an_hour(tool: &Tool) {
    let entry = tool.cache().iter().unwrap().next().unwrap().unwrap();
    let stamp = entry.metadata().stamp() - 3_600_000_000_000;
    tool.cache().put(entry.key(), ringcache::Value::new(entry.value()).stamp(stamp)).unwrap();
}

#[test]
fn each_caller_takes_only_a_result_that_is_young_enough_for_it() {
    let tool = Tool::holding(&[]);
    Ran::of(&mut script(&tool, "", "")).ok();
    age_by_an_hour(&tool);
    for (options, expected_runs) in [("", 1), ("--ttl 2h", 1), ("--ttl 30m", 2), ("--ttl 30m", 2)] {
        Ran::of(&mut script(&tool, options, "")).ok();
        assert_eq!(runs(&tool), expected_runs, "{options}");
    }
}

#[test]
fn a_failed_refresh_keeps_the_good_result() {
    let tool = Tool::holding(&[]);
    tool.write("source", "good");
    tool.ok("run FILE -- cat source");
    fs::remove_file(tool.path("source")).unwrap();
    age_by_an_hour(&tool);
    for options in ["--refresh", "--ttl 1s"] {
        tool.run(&format!("run FILE {options} -- cat source")).says(1, &["source"]);
        assert_eq!(tool.ok("run FILE -- cat source"), "good");
    }
}

#[test]
fn a_stale_result_is_given_at_once_while_one_refresh_runs() {
    let tool = Tool::holding(&[]);
    let body = "until test -e go; do sleep 0.01; done; cat - go";
    let ask = || Ran::of(script(&tool, "--stale 1m --stdin", body).stdin(file_of(b"in "))).text();
    tool.write("go", "old");
    assert_eq!(ask(), "in old");
    fs::remove_file(tool.path("go")).unwrap();
    age_by_an_hour(&tool);
    (0..3).for_each(|_| assert_eq!(ask(), "in old"));
    tool.write("next", "new");
    fs::rename(tool.path("next"), tool.path("go")).unwrap();
    eventually(|| ask() == "in new");
    assert_eq!(runs(&tool), 2);
}

#[test]
fn a_directory_stands_for_all_that_is_in_it_but_the_cache() {
    let tool = Tool::holding(&[]);
    fs::create_dir_all(tool.path("src/deep")).unwrap();
    std::os::unix::fs::symlink("..", tool.path("src/deep/loop")).unwrap();
    let ask = || tool.ok("run src/cache --mtime src -- sh -c echo$IFS$$");
    let mut seen = vec![ask()];
    assert_eq!(ask(), seen[0]);
    for (name, content) in [("src/deep/a", "1"), ("src/deep/a", "22"), ("src/b", "")] {
        tool.write(name, content);
        assert!(!seen.contains(&ask()));
        seen.push(ask());
    }
}

#[test]
fn an_option_that_can_match_nothing_gets_a_warning() {
    let tool = Tool::holding(&[]);
    for option in ["--env A=1", "--env A,B", "--env /home", "--mtime *.c"] {
        tool.run(&format!("run FILE {option} -- true")).says(0, &["matches no"]);
    }
    tool.run("run FILE --ttl 1m --stale 1h -- true").says(0, &["--stale has no effect"]);
    assert_eq!(tool.run("run FILE --env UNSET_NAME -- true").stderr, "");
}

#[test]
fn with_no_file_it_uses_the_users_cache_directory() {
    let tool = Tool::new();
    let ask = || {
        Ran::of(tool.command("run -- sh -c echo$IFS$$").env("XDG_CACHE_HOME", tool.path("caches")))
            .text()
    };
    assert_eq!(ask(), ask());
    assert_eq!(tool.json("stats caches/ringcache/run.cache --json")["hit_ratio"], 0.5);
}

#[test]
fn in_the_default_file_each_program_of_one_name_has_its_own_results() {
    let tool = Tool::new();
    for (directory, program, status) in [("a", "/bin/true", 0), ("b", "/bin/false", 1)] {
        fs::create_dir(tool.path(directory)).unwrap();
        std::os::unix::fs::symlink(program, tool.path(directory).join("tool")).unwrap();
        let mut run = tool.command("run -- tool");
        run.env("XDG_CACHE_HOME", tool.path("")).env("PATH", tool.path(directory));
        assert_eq!(Ran::of(&mut run).code, status);
    }
}

#[test]
fn a_refresh_in_the_background_keeps_none_of_the_callers_descriptors() {
    let tool = Tool::holding(&[]);
    let line = "$0 run test.cache --stale 0 -- sh -c 'until test -e go; do sleep 0.01; done' 9>&1";
    let ask = || {
        Ran::of(
            Command::new("sh")
                .args(["-c", line, BINARY])
                .current_dir(tool.path(""))
                .stdin(file_of(b"")),
        )
        .ok()
    };
    tool.write("go", "");
    ask();
    fs::remove_file(tool.path("go")).unwrap();
    // It returns only once every copy of its pipe has been closed.
    ask();
    tool.write("go", "");
    eventually(|| tool.cache().stats().unwrap().puts() == 2);
}
