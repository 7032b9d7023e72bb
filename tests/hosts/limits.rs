//! A process's limits on file sizes and address space.

use std::io;

use nix::sys::resource::{Resource, setrlimit};
use ringcache::backing::{DirectoryStore, Store};
use ringcache::{Cache, Error, Policy};

use crate::common::process::spawn;
use crate::common::{Scratch, assert_sound};
use crate::use_fully;

const MIB: u64 = 1 << 20;

/// The bytes that the error says were needed.
#[track_caller]
fn needed(error: Error, kind: io::ErrorKind) -> u64 {
    let message = error.to_string();
    assert_eq!(error.io_kind(), kind, "{message}");
    message.split_once("it needs ").expect(&message).1.split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn a_limit_on_file_sizes_is_an_error_wherever_a_file_would_pass_it() {
    let scratch = Scratch::new();
    let beside = |name| scratch.directory.path().join(name);
    let large = Cache::options().capacity(64 * MIB).sparse(true).create(beside("large")).unwrap();
    spawn(|| {
        setrlimit(Resource::RLIMIT_FSIZE, 2 * MIB, 2 * MIB).unwrap();
        let too_large = |error| needed(error, io::ErrorKind::FileTooLarge);
        assert!(
            too_large(Cache::options().capacity(64 * MIB).create(&scratch.path).unwrap_err())
                > 64 * MIB
        );
        assert!(too_large(large.backup(beside("backup")).unwrap_err()) > 64 * MIB);
        assert!(too_large(large.transaction().put("key", vec![1; 5 << 20]).unwrap_err()) > 5 * MIB);

        let growing = scratch.create(Cache::options().max_capacity(64 * MIB).policy(Policy::None));
        let error = (0..100u8).find_map(|key| growing.put([key], [1; 100_000]).err());
        assert!(too_large(error.unwrap()) > 3 * MIB / 2);
        assert_sound(&growing);

        let store = DirectoryStore::open(beside("store")).unwrap();
        let error = store.store(b"key", &vec![1; 3 << 20]).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::FileTooLarge);
        // A file that is past the limit already can be written through its mapping.
        use_fully(&large);
    })
    .join();
}

#[test]
fn lack_of_address_space_or_disk_says_how_much_was_needed() {
    let scratch = Scratch::in_memory();
    let options = Cache::options().capacity(1 << 40).max_entries(1000);
    assert!(
        needed(options.create(&scratch.path).unwrap_err(), io::ErrorKind::StorageFull) > 1 << 40
    );
    drop(scratch.create(options.sparse(true)));
    spawn(|| {
        setrlimit(Resource::RLIMIT_AS, 1 << 39, 1 << 39).unwrap();
        let error = Cache::open(&scratch.path).unwrap_err();
        assert!(needed(error, io::ErrorKind::OutOfMemory) > 1 << 40);
    })
    .join();
}
