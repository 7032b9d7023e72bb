use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};

use nix::sys::signal::Signal;

use crate::client::{Client, READ, WRITE};
use crate::common::{assert_sound, effort};
use crate::rig::{Rig, SERVE};

#[test]
fn a_killed_server_keeps_every_acknowledged_write_and_tears_no_block() {
    let mut rig = Rig::new(128 << 10, 600_001);
    let mut interrupted = rig.model.clone();
    for _ in 0..effort(25) {
        let _server = rig.serve("");
        let mut client = Client::connect(&rig);
        let found = client.read(0, rig.model.len());
        let either = rig.model.chunks(4096).zip(interrupted.chunks(4096));
        for (number, (block, (old, new))) in found.chunks(4096).zip(either).enumerate() {
            assert!(block == old || block == new, "block {number}");
        }
        rig.model = found;

        for _ in 0..rig.random.usize(..40) {
            let (offset, len) = rig.stretch();
            client.write(offset, &rig.change(offset, len));
            let (offset, len) = rig.stretch();
            assert!(client.read(offset, len) == rig.model[offset..][..len]);
        }
        // Larger than the cache, so that the kill can land in write-back too.
        let (offset, data) = (rig.random.usize(..400_000), rig.noise(200_000));
        interrupted.clone_from(&rig.model);
        interrupted[offset..][..data.len()].copy_from_slice(&data);
        client.request((WRITE, 0), offset as u64, data.len(), &data);
        std::thread::sleep(std::time::Duration::from_micros(rig.random.u64(..4000)));
    }
    rig.model = crate::rig::content(&rig.open());
    rig.expect("writeback test.cache origin", 0, "back to origin");
    rig.assert_holds(&rig.origin());
    assert_sound(&rig.cache());
}

#[test]
fn a_signal_stops_the_server_cleanly_though_a_client_is_connected() {
    let mut rig = Rig::new(1 << 20, 5000);
    fs::remove_file(&rig.scratch.path).unwrap();
    let rounds = [(Signal::SIGINT, "", "1 dirty block"), (Signal::SIGTERM, "--drain-on-exit", "0")];
    for (signal, options, left) in rounds {
        let mut server = rig.serve(options);
        let mode = rig.path("socket").metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600);
        let mut client = Client::connect(&rig);
        client.write(10, &rig.change(10, 10));

        assert_eq!(server.stop(signal).code(), Some(0));
        assert!(server.message().contains(&format!("stopped, with {left}")));
        assert!(client.is_hung_up() && !rig.path("socket").exists());
    }
    rig.assert_holds(&rig.origin());
}

#[test]
fn requests_in_hand_are_answered_after_a_signal() {
    let mut rig = Rig::new(1 << 20, 8 << 20);
    let mut server = rig.serve("");
    let mut client = Client::connect(&rig);
    // The reply does not fit in the socket, so the write waits behind it.
    client.request((READ, 0), 0, 8 << 20, &[]);
    client.request((WRITE, 0), 0, 4, b"last");
    server.signal(Signal::SIGTERM);
    crate::common::eventually(|| std::io::Write::write(&mut client.0, &[]).is_err());
    assert_eq!(client.reply(), 0);
    rig.assert_holds(&client.take(8 << 20));
    assert_eq!(client.reply(), 0);
    assert!(server.wait().success());
    rig.model[..4].copy_from_slice(b"last");
    rig.assert_holds(&crate::rig::content(&rig.open()));
}

#[test]
#[ignore = "takes ten seconds"]
fn a_client_that_takes_no_replies_does_not_keep_the_server_from_stopping() {
    let rig = Rig::new(1 << 20, 8 << 20);
    let mut server = rig.serve("");
    let mut client = Client::connect(&rig);
    client.request((READ, 0), 0, 8 << 20, &[]);
    assert!(server.stop(Signal::SIGTERM).success());
    assert!(server.message().contains("it takes no replies"));
}

#[test]
fn a_live_socket_or_another_file_is_never_replaced() {
    let rig = Rig::new(1 << 20, 5000);
    fs::write(rig.path("socket"), "precious").unwrap();
    rig.expect(SERVE, 3, "not a socket");
    assert_eq!(fs::read(rig.path("socket")).unwrap(), b"precious");

    fs::remove_file(rig.path("socket")).unwrap();
    let _listener = UnixListener::bind(rig.path("socket")).unwrap();
    rig.expect(SERVE, 3, "a server is listening there");
    UnixStream::connect(rig.path("socket")).unwrap();
}

#[test]
fn a_second_server_or_a_writeback_is_refused_while_one_serves() {
    let rig = Rig::new(1 << 20, 5000);
    let _server = rig.serve("");
    rig.expect("serve test.cache origin --socket second", 3, "origin is in use");
    rig.expect("writeback test.cache origin", 3, "stop its server");
    rig.assert_holds(&Client::connect(&rig).read(0, 5000));
}

#[test]
fn clients_see_each_others_writes_and_their_number_is_bounded() {
    let mut rig = Rig::new(1 << 20, 5000);
    let mut server = rig.serve("");
    let mut clients = Vec::from_iter((0..32).map(|_| Client::connect(&rig)));
    for (offset, client) in (0..).step_by(100).zip(&mut clients) {
        client.write(offset, &rig.change(offset, 100));
    }
    assert!(Client(UnixStream::connect(rig.path("socket")).unwrap()).is_hung_up());
    assert!(server.message().contains("turned a client away"));
    rig.assert_holds(&clients[0].read(0, 5000));
}

#[test]
fn a_mistake_in_the_arguments_makes_no_cache() {
    let rig = Rig::new(1 << 20, 5000);
    rig.expect("serve new missing --socket socket", 3, "missing: cannot open the origin");
    rig.expect("serve new origin --socket socket --block-size 8K", 2, "512, 1K, 2K or 4K");
    rig.expect("serve new origin --socket socket --low-watermark 60", 2, "above the high one");
    rig.expect("writeback new origin", 3, "new: cannot open the file");
    assert!(!rig.path("new").exists());
}
