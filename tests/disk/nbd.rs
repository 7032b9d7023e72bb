use crate::client::{Client, FLUSH, FUA, READ, TRIM, WRITE, WRITE_ZEROES};
use crate::rig::Rig;

const ERROR: u32 = 1 << 31;
const EINVAL: u32 = 22;
const ENOSPC: u32 = 28;
const MARK_OFFSETS: [usize; 2] = [4096, 24_576];

#[test]
fn go_gives_the_size_the_abilities_and_the_limits() {
    let rig = Rig::new(1 << 20, 0x1_0203);
    let _server = rig.serve("--block-size 1K");
    let mut client = Client::greet(&rig, 3);
    for option in [6, 7] {
        client.option(option, b"\0\0\0\0\0\x01\0\x03");
        assert_eq!(client.option_reply(option), (3, b"\0\0\0\0\0\0\0\x01\x02\x03\x01\x6d".into()));
        assert_eq!(
            client.option_reply(option),
            (3, b"\0\x03\0\0\0\x01\0\0\x04\0\x02\0\0\0".into())
        );
        assert_eq!(client.option_reply(option), (1, vec![]));
    }
    assert_eq!(client.read(5, 7), rig.model[5..12]);
}

#[test]
fn a_bad_option_is_refused_and_the_handshake_goes_on() {
    let rig = Rig::new(1 << 20, 5000);
    let _server = rig.serve("");
    let mut client = Client::greet(&rig, 1);
    let refusals: [(u32, &[u8], u32); 5] = [
        (8, b"", 1),
        (3, b"x", 3),
        (7, b"\xff\xff\xff\xff", 3),
        (7, b"\0\0\0\x01a\0\0", 6),
        (7, &[0; 100_000], 9),
    ];
    for (option, data, error) in refusals {
        client.option(option, data);
        assert_eq!(client.option_reply(option).0, ERROR + error);
    }
    client.option(3, b"");
    assert_eq!([client.option_reply(3), client.option_reply(3)], [(2, vec![0; 4]), (1, vec![])]);
    client.option(1, b"");
    assert_eq!(client.take(134)[10..], [0; 124]);
    rig.assert_holds(&client.read(0, 5000));
}

#[test]
fn a_bad_request_gets_an_error_and_the_connection_goes_on() {
    let rig = Rig::new(1 << 20, 5000);
    let mut server = rig.serve("");
    let mut client = Client::connect(&rig);
    let oversized = vec![1; (32 << 20) + 1];
    assert_eq!(client.call((WRITE, 0), 0, oversized.len(), &oversized), EINVAL);
    assert!(server.message().contains("limit of 32 MiB"));
    assert_eq!(client.call((READ, 0), 0, u32::MAX as usize, &[]), EINVAL);
    assert_eq!(client.call((READ, 0), u64::MAX, 2, &[]), EINVAL);
    assert_eq!(client.call((WRITE, 0), 4999, 2, b"no"), ENOSPC);
    assert_eq!(client.call((WRITE, 2), 0, 2, b"no"), EINVAL);
    assert_eq!(client.call((WRITE_ZEROES, 0), 4999, 2, &[]), ENOSPC);
    assert_eq!(client.call((TRIM, 0), 4999, 2, &[]), EINVAL);
    assert_eq!(client.call((99, 0), 0, 512, &[]), EINVAL);
    rig.assert_holds(&client.read(0, 5000));
}

#[test]
fn a_client_that_breaks_off_or_talks_nonsense_harms_no_other() {
    let rig = Rig::new(1 << 20, 5000);
    let mut server = rig.serve("");
    let (mut good, mut confused) = (Client::connect(&rig), Client::connect(&rig));
    confused.send(&[&[7; 28]]);
    assert!(confused.is_hung_up());
    assert!(server.message().contains("wrong magic number"));
    Client::connect(&rig).request((WRITE, 0), 0, 4096, b"only the start");
    assert!(server.message().contains("dropped a client"));
    rig.assert_holds(&good.read(0, 5000));
}

#[test]
fn flush_and_fua_sync_the_cache_and_a_plain_write_does_not() {
    let rig = Rig::new(1 << 20, 5000);
    let _server = rig.serve("--autosync-interval 1h");
    let mut client = Client::connect(&rig);
    // A sync ends by recording its position in one of the header's marks.
    let marks = || MARK_OFFSETS.map(|at| rig.scratch.bytes()[at..][..128].to_vec());
    client.write(0, b"first");
    let opened = marks();
    client.write(0, b"plain");
    assert_eq!(marks(), opened);
    assert_eq!(client.call((FLUSH, 0), 0, 0, &[]), 0);
    let flushed = marks();
    assert_ne!(flushed, opened);
    assert_eq!(client.call((WRITE, FUA), 0, 6, b"forced"), 0);
    assert_ne!(marks(), flushed);
}

#[test]
fn an_origin_that_may_not_be_written_so_far_has_no_space() {
    let mut rig = Rig::new(64 << 10, 4 << 20);
    rig.file_size_limit = Some(1 << 20);
    let _server = rig.serve("--timeout 1s");
    let mut client = Client::connect(&rig);
    assert_eq!(client.call((WRITE, 0), 2 << 20, 1 << 20, &[1; 1 << 20]), ENOSPC);
}
