use std::fs::File;

use crate::tool::{Ran, Tool, on_terminal};

fn command_names(tool: &Tool) -> Vec<String> {
    let help = tool.ok("--help");
    let table = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let rows = table.take_while(|line| !line.is_empty()).filter(|line| !line.starts_with("   "));
    let names = rows.map(|row| row.split_whitespace().next().unwrap().to_owned());
    names.filter(|name| name != "help").collect()
}

#[test]
fn every_command_has_examples_completions_and_a_manual_page() {
    let tool = Tool::new();
    let (names, script) = (command_names(&tool), tool.ok("completions fish"));
    assert!(names.len() >= 22, "{names:?}");
    assert!(tool.ok("man").contains(".TH ringcache 1"));
    tool.ok("man pages");
    for name in names {
        assert!(tool.ok(&format!("{name} --help")).contains("Examples:\n"), "{name}");
        assert!(script.contains(&format!("-a \"{name}\"")), "{name}");
        assert!(tool.path(&format!("pages/ringcache-{name}.1")).exists(), "{name}");
    }
}

#[test]
fn a_usage_error_exits_with_2_and_makes_no_file() {
    let tool = Tool::new();
    tool.run("").says(2, &["Usage"]);
    tool.run("create FILE --capacity 64X").says(2, &["64X", "like 64M"]);
    tool.run("put FILE a 1 --ttl soon").says(2, &["soon", "like 90s"]);
    tool.run("put FILE a 1 --ttl 5M").says(2, &["`m` for minutes"]);
    tool.run("put FILE a 1 --append --if-absent").says(2, &["cannot be used with"]);
    tool.run("remove FILE").says(2, &["KEY"]);
    assert!(!tool.0.path.exists());
}

#[test]
fn a_closed_pipe_ends_a_command_quietly_but_a_full_disk_does_not() {
    let tool = Tool::create("--capacity 1M");
    tool.cache().put("a", [b'v'; 100_000]).unwrap();
    let dumps = ["dump FILE", "dump FILE --format jsonl"];
    let others =
        ["get FILE a", "list FILE", "stats FILE", "inspect FILE", "man", "completions zsh"];
    for line in dumps.iter().chain(&others) {
        let (_, closed) = std::io::pipe().unwrap();
        let ran = Ran::of(tool.command(line).stdout(closed));
        assert_eq!((ran.code, &*ran.stderr), (0, ""), "{line}");
        let full = File::options().write(true).open("/dev/full").unwrap();
        Ran::of(tool.command(line).stdout(full)).says(3, &["standard output", "No space"]);
    }
}

#[test]
fn colour_is_for_a_terminal_and_no_color_turns_it_off() {
    let tool = Tool::holding(&[("a", "1")]);
    let shown = |no_color: bool| {
        let mut command = tool.command("inspect FILE");
        command.env_remove("NO_COLOR").envs(no_color.then_some(("NO_COLOR", "1")));
        on_terminal(command)
    };
    assert!(shown(false).contains("\x1b[32m#"));
    assert!(!shown(true).contains("\x1b[3"));
    assert!(!tool.ok("inspect FILE").contains('\x1b'));
}

#[test]
fn progress_is_for_a_terminal() {
    let tool = Tool::holding(&[]);
    tool.write("input", "+1,1:a->b\n\n");
    let mut command = tool.command("load FILE input");
    command.env_remove("NO_COLOR");
    assert!(on_terminal(command).contains("loading"));
    assert_eq!(tool.run("load FILE input").stderr, "");
}

#[test]
fn a_file_name_puts_no_control_byte_in_a_message_or_a_label() {
    let (tool, name) = (Tool::new(), "x\x1b[31m\x07\u{9b}");
    let shown = |line: &str| {
        let ran = tool.run(&line.replace("NAME", name));
        String::from_utf8(ran.stdout).unwrap() + &ran.stderr
    };
    for line in ["get NAME k", "load FILE NAME", "sync FILE NAME", "put NAME k v --ttl NAME"] {
        assert!(shown(line).contains(r"x\x1b[31m\x07\xc2\x9b"), "{line}: {}", shown(line));
    }
    shown("put NAME k v");
    for line in ["stats NAME --prometheus", "check NAME", "inspect NAME", "backup NAME NAME"] {
        assert!(!shown(line).contains(['\x1b', '\x07', '\u{9b}']), "{line}: {}", shown(line));
    }
}

#[test]
fn an_empty_file_becomes_a_cache() {
    let tool = Tool::new();
    for line in [
        "put FILE k v",
        "incr FILE k",
        "load FILE",
        "run FILE -- true",
        "create FILE --capacity 1M",
    ] {
        tool.write("test.cache", "");
        tool.ok(line);
        tool.ok("check FILE");
    }
}

#[test]
fn prometheus_text_covers_several_files_though_one_is_missing() {
    let tool = Tool::holding(&[("k", "v")]);
    tool.ok("incr other k --ttl 1h");
    assert!(tool.json("list other --json")["expires"].is_string());
    tool.ok("get FILE k");
    let ran = tool.run("stats FILE missing other FILE --prometheus");
    let text = String::from_utf8(ran.stdout.clone()).unwrap();
    let entries =
        "gauge\nringcache_entries{file=\"test.cache\"} 1\nringcache_entries{file=\"other\"} 1\n#";
    assert!(
        text.contains(entries) && text.contains("hit_ratio{file=\"test.cache\"} 1.0\n#"),
        "{text}"
    );
    ran.says(3, &["missing: cannot open"]);
    tool.run("stats FILE other").says(2, &["--prometheus"]);
}
