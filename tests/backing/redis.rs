use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use ringcache::backing::{Backed, BackedOptions, Mode, RedisStore, Store};
use ringcache::{ErrorKind, Policy};

use crate::common::process::spawn;
use crate::common::{Scratch, describing, eventually, refusal, sized, version_of, volatile};

/// A real server on loopback, which writes everything to disk before it replies.
struct Server {
    scratch: Scratch,
    port: u16,
    process: Option<Child>,
}

impl Server {
    fn new() -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut server = Self { scratch: Scratch::in_memory(), port, process: None };
        server.start();
        server
    }

    fn start(&mut self) {
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &self.port.to_string(), "--save", ""]);
        command.args(["--appendonly", "yes", "--appendfsync", "always"]);
        let command = command.current_dir(self.scratch.directory.path()).stdout(Stdio::null());
        self.process = Some(command.spawn().unwrap());
        eventually(|| self.store().fetch(b"ready?").is_ok());
    }

    fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    fn store(&self) -> RedisStore {
        RedisStore::open(&format!("redis://127.0.0.1:{}", self.port)).unwrap().prefix("test:")
    }

    /// A cache file of its own, as another machine would have.
    fn host(&self, options: BackedOptions) -> Backed {
        options.attach(volatile(sized(65_536, 100, Policy::Lru)), self.store()).unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

#[test]
#[ignore = "needs redis-server"]
fn two_hosts_see_each_others_writes_within_the_time_to_live() {
    let (mut server, ttl) = (Server::new(), Duration::from_millis(50));
    let writer = server.host(Backed::options(Mode::WriteThrough));
    let [bounded, unbounded] =
        [Some(ttl), None].map(|ttl| server.host(Backed::options(Mode::ReadThrough).ttl(ttl)));
    let key = b"binary \xff\r\n";
    writer.put(key, "first").unwrap();
    assert!([&bounded, &unbounded].iter().all(|host| host.get(key).unwrap().unwrap() == b"first"));

    server.kill();
    assert_eq!(unbounded.get(key).unwrap().unwrap(), b"first");
    assert!(
        refusal(unbounded.get("other"), |kind| matches!(kind, ErrorKind::Store(_)))
            .contains("Redis at")
    );
    server.start();

    writer.put(key, "second").unwrap();
    std::thread::sleep(ttl);
    assert_eq!(bounded.get(key).unwrap().unwrap(), b"second");
    assert_eq!(unbounded.get(key).unwrap().unwrap(), b"first");
    spawn(|| writer.remove(key).unwrap()).join();
    assert_eq!(writer.get(key).unwrap(), None);
}

#[test]
#[ignore = "needs redis-server"]
fn write_back_from_two_hosts_rides_out_a_restart() {
    let mut server = Server::new();
    let hosts = [(); 2].map(|()| server.host(Backed::options(Mode::WriteBack)));
    let store = server.store();
    std::thread::scope(|scope| {
        for (host, first) in hosts.iter().zip([0, 1000]) {
            scope.spawn(move || {
                for (version, key) in (0..5000).map(|n| (n / 1000, first + n % 1000)) {
                    host.put(key.to_string(), describing(key, version, 300)).unwrap();
                }
            });
        }
        eventually(|| store.fetch(b"0").unwrap().is_some());
        server.kill();
        eventually(|| hosts.iter().any(|host| host.status().unwrap().last_error().is_some()));
        server.start();
    });
    hosts.iter().for_each(|host| host.drain().unwrap());
    for key in 0..2000 {
        assert_eq!(version_of(key, &hosts[0].get(key.to_string()).unwrap().unwrap()), 4);
        assert_eq!(version_of(key, &store.fetch(key.to_string().as_bytes()).unwrap().unwrap()), 4);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_stopped_server_times_out_and_its_late_reply_answers_nothing_else() {
    let server = Server::new();
    let store = server.store().timeout(Duration::from_millis(500));
    ["a", "b"].iter().for_each(|key| store.store(key.as_bytes(), key.as_bytes()).unwrap());
    let pid = nix::unistd::Pid::from_raw(server.process.as_ref().unwrap().id() as i32);
    kill(pid, Signal::SIGSTOP).unwrap();
    assert_eq!(store.fetch(b"a").unwrap_err().kind(), std::io::ErrorKind::TimedOut);
    kill(pid, Signal::SIGCONT).unwrap();
    assert_eq!(store.fetch(b"b").unwrap().unwrap(), b"b");
}
