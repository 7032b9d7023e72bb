//! Any bytes from an NBD client: no panic, only bad requests fail, and the origin keeps its length.
#![no_main]

use std::io::{self, Read};
use std::sync::LazyLock;

use ringcache::disk::Disk;
use ringcache::{Cache, Error};
use tempfile::NamedTempFile;

const SIZE: u64 = 70_001;
/// Chance rarely gets past the handshake.
const HANDSHAKE: &[u8] = b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0";

static EXPORT: LazyLock<(Disk, std::fs::File)> = LazyLock::new(|| {
    let origin = NamedTempFile::new_in("/dev/shm").unwrap();
    origin.as_file().set_len(SIZE).unwrap();
    let cache = Cache::options().capacity(32 << 10).create_volatile("/dev/shm").unwrap();
    let disk = Disk::options().block_size(512).open(cache, origin.path()).unwrap();
    (disk, origin.into_file())
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (disk, origin) = &*EXPORT;
    let is_the_clients_fault = |error: &Error| {
        use io::ErrorKind::{InvalidInput, Unsupported};
        assert!(matches!(error.io_kind(), InvalidInput | Unsupported), "{error}");
    };
    for prefix in [&[], HANDSHAKE] {
        let _ = disk.serve_nbd(prefix.chain(input), io::sink(), is_the_clients_fault);
    }
    disk.write_back().unwrap();
    assert_eq!(origin.metadata().unwrap().len(), SIZE);
});
