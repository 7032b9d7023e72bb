//! A cache and an origin in a directory of their own, and the tool run on them.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, ChildStderr, Command, ExitStatus, Stdio};

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use ringcache::disk::Disk;
use ringcache::{Cache, Policy};

use crate::common::{Scratch, seed};

pub const SERVE: &str = "serve test.cache origin --socket socket";

pub struct Rig {
    pub scratch: Scratch,
    pub random: fastrand::Rng,
    /// What the disk should hold.
    pub model: Vec<u8>,
    /// For the tool.
    pub file_size_limit: Option<u64>,
}

impl Rig {
    /// With an origin of random bytes.
    pub fn new(capacity: u64, size: usize) -> Self {
        let (scratch, random) = (Scratch::in_memory(), fastrand::Rng::with_seed(seed()));
        scratch.create(Cache::options().capacity(capacity).policy(Policy::Fifo));
        let mut rig = Self { scratch, random, model: Vec::new(), file_size_limit: None };
        rig.model = rig.noise(size);
        fs::write(rig.path("origin"), &rig.model).unwrap();
        rig
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.directory.path().join(name)
    }

    pub fn noise(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.random.fill(&mut bytes);
        bytes
    }

    /// An offset and a length within the disk.
    pub fn stretch(&mut self) -> (usize, usize) {
        let offset = self.random.usize(..=self.model.len());
        let offset = if self.random.bool() { offset / 4096 * 4096 } else { offset };
        let len = [self.random.usize(..20_000), self.random.usize(..64), 4096];
        (offset, len[self.random.usize(..3)].min(self.model.len() - offset))
    }

    pub fn cache(&self) -> Cache {
        Cache::open(&self.scratch.path).unwrap()
    }

    pub fn open(&self) -> Disk {
        Disk::open(self.cache(), self.path("origin")).unwrap()
    }

    /// Fresh bytes that the model now has at `offset`.
    pub fn change(&mut self, offset: usize, len: usize) -> Vec<u8> {
        let data = self.noise(len);
        self.model[offset..][..len].copy_from_slice(&data);
        data
    }

    pub fn write(&mut self, disk: &Disk, offset: usize, len: usize) {
        disk.write_at(&self.change(offset, len), offset as u64).unwrap();
    }

    pub fn write_behind_the_cache(&mut self, offset: usize, len: usize) {
        let origin = File::options().write(true).open(self.path("origin")).unwrap();
        origin.write_all_at(&self.change(offset, len), offset as u64).unwrap();
    }

    pub fn origin(&self) -> Vec<u8> {
        fs::read(self.path("origin")).unwrap()
    }

    #[track_caller]
    pub fn assert_holds(&self, content: &[u8]) {
        assert_eq!(content.len(), self.model.len());
        let differs = || content.iter().zip(&self.model).position(|(ours, its)| ours != its);
        assert!(content == self.model, "it differs at offset {:?}", differs());
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.scratch.directory.path()).stdin(Stdio::null());
        command
    }

    fn tool(&self, line: &str) -> Command {
        let mut command = self.command(env!("CARGO_BIN_EXE_ringcache"));
        if let Some(limit) = self.file_size_limit {
            // SAFETY: the child makes one system call.
            unsafe {
                command.pre_exec(move || Ok(setrlimit(Resource::RLIMIT_FSIZE, limit, limit)?))
            };
        }
        command.args(line.split_whitespace()).stderr(Stdio::piped());
        command
    }

    /// Asserts the tool's exit status, and a part of its message.
    #[track_caller]
    pub fn expect(&self, line: &str, status: i32, message: &str) {
        let output = self.tool(line).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(status) && said.contains(message), "{output:?}");
    }

    /// Returns once the server is listening.
    #[track_caller]
    pub fn serve(&self, options: &str) -> Server {
        let mut child = self.tool(&format!("{SERVE} {options}")).spawn().unwrap();
        let mut server = Server { messages: BufReader::new(child.stderr.take().unwrap()), child };
        assert_eq!(server.message(), "ringcache: serving origin on socket\n");
        server
    }
}

pub fn content(disk: &Disk) -> Vec<u8> {
    let mut content = vec![0; disk.size() as usize];
    disk.read_at(&mut content, 0).unwrap();
    content
}

/// Gets SIGKILL when it is dropped.
pub struct Server {
    child: Child,
    messages: BufReader<ChildStderr>,
}

impl Server {
    pub fn message(&mut self) -> String {
        let mut line = String::new();
        self.messages.read_line(&mut line).unwrap();
        line
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.wait()
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
