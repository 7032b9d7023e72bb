use std::io::{self, Read};
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, kill, sigaction};
use nix::unistd::Pid;
use ringcache::backing::{Backed, BackedOptions, Change, Mode, RedisStore, Store};
use ringcache::{ErrorKind, Policy};

use crate::common::process::spawn;
use crate::common::{Scratch, describing, eventually, refusal, sized, version_of, volatile};

/// A real server on loopback, which writes everything to disk before it replies.
struct Server {
    scratch: Scratch,
    port: u16,
    options: Vec<String>,
    process: Option<Child>,
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

impl Server {
    fn new() -> Self {
        Self::with(Scratch::in_memory(), "")
    }

    fn with(scratch: Scratch, options: &str) -> Self {
        let options = options.split_whitespace().map(String::from).collect();
        let mut server = Self { scratch, port: free_port(), options, process: None };
        server.start();
        server
    }

    fn start(&mut self) {
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &self.port.to_string(), "--save", ""]);
        command.args(["--appendonly", "yes", "--appendfsync", "always"]).args(&self.options);
        let command = command.current_dir(self.scratch.directory.path()).stdout(Stdio::null());
        self.process = Some(command.spawn().unwrap());
        let is_up = |error: io::Error| {
            error.to_string().contains("key `") && !error.to_string().contains("LOADING")
        };
        eventually(|| self.store().fetch(b"ready?").map_or_else(is_up, |_| true));
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.as_ref().unwrap().id() as i32), signal).unwrap();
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
    let (store, around_kill) = (server.store(), &std::sync::Barrier::new(3));
    std::thread::scope(|scope| {
        for (host, first) in hosts.iter().zip([0, 1000]) {
            scope.spawn(move || {
                for (version, key) in (0..5000).map(|n| (n / 1000, first + n % 1000)) {
                    if (version, key) == (4, first) {
                        // The last round must meet a server that is down.
                        around_kill.wait();
                        around_kill.wait();
                    }
                    host.put(key.to_string(), describing(key, version, 300)).unwrap();
                }
            });
        }
        around_kill.wait();
        server.kill();
        around_kill.wait();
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
    let store = server.store().timeout(Duration::from_secs(2));
    ["a", "b"].iter().for_each(|key| store.store(key.as_bytes(), key.as_bytes()).unwrap());
    server.signal(Signal::SIGSTOP);
    assert_eq!(store.fetch(b"a").unwrap_err().kind(), std::io::ErrorKind::TimedOut);
    server.signal(Signal::SIGCONT);
    assert_eq!(store.fetch(b"b").unwrap().unwrap(), b"b");
}

#[test]
fn a_silent_server_costs_a_batch_one_timeout() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let store = RedisStore::open(&format!("redis://{}", listener.local_addr().unwrap())).unwrap();
    // A timeout for each of these would take hours.
    let batch = vec![Change::new(b"key", None); 50_000];
    let server = std::thread::spawn(move || listener.accept().unwrap().0.read_to_end(&mut vec![]));
    let error = store.timeout(Duration::from_millis(300)).write_batch(&batch).unwrap_err();
    assert!(error.to_string().ends_with("no answer within 300ms"), "{error}");
    server.join().unwrap().unwrap();
}

#[test]
fn a_unix_socket_that_accepts_nobody_times_out() {
    let scratch = Scratch::in_memory();
    let listener = std::os::unix::net::UnixListener::bind(&scratch.path).unwrap();
    // After one connection, its queue is full.
    socket2::SockRef::from(&listener).listen(0).unwrap();
    for timeout in [Duration::ZERO, Duration::from_millis(10), Duration::from_millis(10)] {
        let store = RedisStore::open(&format!("redis+unix://{}", scratch.path.display())).unwrap();
        assert_eq!(
            store.timeout(timeout).fetch(b"key").unwrap_err().kind(),
            io::ErrorKind::TimedOut
        );
    }
}

#[test]
#[ignore = "needs redis-server"]
fn signals_neither_fail_a_call_nor_keep_it_from_timing_out() {
    extern "C" fn do_nothing(_: i32) {}
    let server = Server::new();
    let child = spawn(|| {
        let action =
            SigAction::new(SigHandler::Handler(do_nothing), SaFlags::empty(), SigSet::empty());
        // SAFETY: the handler does nothing.
        unsafe { sigaction(Signal::SIGALRM, &action) }.unwrap();
        // SAFETY: the timer only sends that signal.
        unsafe { ualarm(200, 200) };
        let store = server.store().timeout(Duration::from_secs(2));
        (0..2000).for_each(|_| store.store(b"key", &[0; 1000]).unwrap());
        server.signal(Signal::SIGSTOP);
        eventually(|| store.fetch(b"key").is_err_and(|it| it.kind() == io::ErrorKind::TimedOut));
    });
    child.join();
}

unsafe extern "C" {
    fn ualarm(first_micros: u32, every_micros: u32) -> u32;
}

#[test]
#[ignore = "needs redis-server"]
fn a_refusal_is_one_short_line_that_names_its_cause() {
    let batch = vec![Change::new(&[b'k'; 1000], Some(b"value")); 256];
    let causes = [
        ("--maxmemory 1", "key `kkk", "OOM"),
        ("--requirepass secret", "key `kkk", "NOAUTH"),
        ("--cluster-enabled yes --cluster-port 0", "cluster", "not supported"),
    ];
    for (options, first, second) in causes {
        let options = options.replace("port 0", &format!("port {}", free_port()));
        let server = Server::with(Scratch::in_memory(), &options);
        let said = server.store().write_batch(&batch).unwrap_err().to_string();
        assert!(said.len() < 250 && said.contains(first) && said.contains(second), "{said}");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn the_url_gives_the_password_and_the_database() {
    let server = Server::with(Scratch::in_memory(), "--requirepass secret");
    let open = |login: &str, database: u8| {
        RedisStore::open(&format!("redis://{login}@127.0.0.1:{}/{database}", server.port)).unwrap()
    };
    open(":secret", 1).store(b"key", b"one").unwrap();
    assert_eq!(open("default:secret", 1).fetch(b"key").unwrap().unwrap(), b"one");
    assert_eq!(open(":secret", 0).fetch(b"key").unwrap(), None);
    assert!(open(":guess", 0).fetch(b"key").unwrap_err().to_string().contains("WRONGPASS"));
}

#[cfg(feature = "redis-tls")]
#[test]
#[ignore = "needs redis-server and openssl"]
fn tls_checks_the_server_and_shows_it_a_certificate() {
    let (scratch, port) = (Scratch::in_memory(), free_port());
    let directory = scratch.directory.path().to_owned();
    let script = "new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
        $new -subj /CN=authority -keyout authority.key -out authority.pem
        $new -subj /CN=peer -keyout key.pem -out peer.pem -CA authority.pem -CAkey authority.key \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    let made = Command::new("sh").args(["-ec", script]).current_dir(&directory).output().unwrap();
    assert!(made.status.success(), "{made:?}");
    let files = "--tls-cert-file peer.pem --tls-key-file key.pem --tls-ca-cert-file authority.pem";
    let _server = Server::with(scratch, &format!("--tls-port {port} {files}"));

    let read = |name: &str| std::fs::read(directory.join(name)).unwrap();
    let open = |host: &str| RedisStore::open(&format!("rediss://{host}:{port}")).unwrap();
    let trusting = |host| open(host).root_certificates(&read("authority.pem")).unwrap();
    let known = trusting("127.0.0.1").client_certificate(&read("peer.pem"), &read("key.pem"));
    let (known, value) = (known.unwrap(), vec![7; 1 << 20]);
    known.store(b"key", &value).unwrap();
    assert!(known.fetch(b"key").unwrap().unwrap() == value);
    for (store, cause) in
        [(open("127.0.0.1"), "UnknownIssuer"), (trusting("localhost"), "not valid for")]
    {
        let said = store.fetch(b"key").unwrap_err().to_string();
        assert!(said.contains("TLS failed") && said.contains(cause), "{said}");
    }
    assert!(trusting("127.0.0.1").fetch(b"key").is_err());
}
