use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use crate::common::eventually;
use crate::tool::{Ran, Tool, file_of};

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
    assert_eq!(tool.feed("run FILE -- cat", "text").text(), "");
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
