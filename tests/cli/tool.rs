//! Runs the binary in a directory of its own.

use std::fs::{File, Permissions};
use std::io::{Read, Seek, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use ringcache::Cache;

use crate::common::Scratch;

pub const BINARY: &str = env!("CARGO_BIN_EXE_ringcache");

/// A command line is split at spaces, and the word `FILE` is the scratch cache.
pub struct Tool(pub Scratch);

impl Tool {
    pub fn new() -> Self {
        Self(Scratch::in_memory())
    }

    /// With a cache made by `create FILE` and these options.
    pub fn create(options: &str) -> Self {
        let tool = Self::new();
        tool.ok(&format!("create FILE {options}"));
        tool
    }

    /// With a small cache of these entries.
    pub fn holding(entries: &[(&str, &str)]) -> Self {
        let tool = Self::create("--capacity 64K");
        let cache = tool.cache();
        entries.iter().for_each(|(key, value)| cache.append(key, value).unwrap());
        tool
    }

    pub fn cache(&self) -> Cache {
        Cache::open(&self.0.path).unwrap()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.directory.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    pub fn set_mode(&self, name: &str, mode: u32) {
        std::fs::set_permissions(self.path(name), Permissions::from_mode(mode)).unwrap();
    }

    pub fn command(&self, line: &str) -> Command {
        let words = line.split_whitespace().map(|word| word.replace("FILE", "test.cache"));
        let mut command = Command::new(BINARY);
        command.args(words).current_dir(self.0.directory.path()).stdin(Stdio::null());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run(&self, line: &str) -> Ran {
        Ran::of(&mut self.command(line))
    }

    /// Root may write anything, so it runs the tool as a user, who may be unable to reach `target`.
    pub fn run_unprivileged(&self, line: &str) -> Ran {
        let mut command = Command::new("/proc/self/fd/0");
        command.args(self.command(line).get_args()).current_dir(self.path(""));
        if nix::unistd::geteuid().is_root() {
            command.uid(65534);
        }
        Ran::of(command.stdin(File::open(BINARY).unwrap()))
    }

    pub fn feed(&self, line: &str, input: impl AsRef<[u8]>) -> Ran {
        Ran::of(self.command(line).stdin(file_of(input.as_ref())))
    }

    /// Asserts success, and gives the output as text.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        self.run(line).text()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> serde_json::Value {
        serde_json::from_str(&self.ok(line)).unwrap()
    }
}

pub fn file_of(bytes: &[u8]) -> File {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    file.rewind().unwrap();
    file
}

/// What the command shows on a terminal that is both its standard output and standard error.
pub fn on_terminal(mut command: Command) -> String {
    let terminal = nix::pty::openpty(None, None).unwrap();
    command.env("TERM", "xterm").env_remove("CLICOLOR");
    command.stdout(terminal.slave.try_clone().unwrap()).stderr(terminal.slave.try_clone().unwrap());
    let mut child = command.spawn().unwrap();
    // The children of other tests may inherit the terminal, so its closing cannot mark the end.
    let waiter = std::thread::spawn(move || {
        let status = child.wait().unwrap();
        File::from(terminal.slave).write_all(b"<end>").unwrap();
        status
    });
    let (mut master, mut shown) = (File::from(terminal.master), Vec::new());
    while !shown.ends_with(b"<end>") {
        let mut buffer = [0; 4096];
        let len = master.read(&mut buffer).unwrap();
        shown.extend(&buffer[..len]);
    }
    assert!(waiter.join().unwrap().success());
    String::from_utf8(shown).unwrap().replace("<end>", "").replace("\r\n", "\n")
}

#[derive(Debug, PartialEq)]
#[must_use]
pub struct Ran {
    pub code: i32,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(Output { status, stdout, stderr }: Output) -> Self {
        Self { code: status.code().unwrap(), stdout, stderr: String::from_utf8(stderr).unwrap() }
    }
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        command.output().unwrap().into()
    }

    #[track_caller]
    pub fn ok(self) -> Vec<u8> {
        assert_eq!(self.code, 0, "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.ok()).unwrap()
    }

    /// Exit status 1, in silence.
    #[track_caller]
    pub fn no(self) {
        assert_eq!(self, Self { code: 1, stdout: Vec::new(), stderr: String::new() });
    }

    /// Asserts the exit status, and that standard error has each of the phrases.
    #[track_caller]
    pub fn says(self, code: i32, phrases: &[&str]) {
        assert_eq!(self.code, code, "{}", self.stderr);
        for phrase in phrases {
            assert!(self.stderr.contains(phrase), "no `{phrase}` in: {}", self.stderr);
        }
    }
}
