use std::fs;

use ringcache::backing::{DirectoryStore, Store};

use crate::common::{Scratch, describing};

#[test]
fn any_key_is_safe_as_a_name_with_or_without_the_page_cache() {
    let long = [b'k'; 65_536];
    let keys: [&[u8]; 12] = [
        b".",
        b"..",
        b"../escape",
        b"/etc/x",
        b"a\0b",
        b"a",
        b"A",
        b"%41",
        b"#",
        b"\xff\n",
        &long,
        &long[1..],
    ];
    for direct in [false, true] {
        let scratch = Scratch::new();
        let directory = scratch.directory.path().join("store");
        let store = DirectoryStore::open(&directory).unwrap().bypass_page_cache(direct);
        let value = |i: usize| if i == 0 { Vec::new() } else { describing(i as u64, 0, i * 1024) };
        for (i, key) in keys.iter().enumerate() {
            assert_eq!(store.fetch(key).unwrap(), None);
            store.store(key, b"to be replaced").unwrap();
            store.store(key, &value(i)).unwrap();
        }
        store.sync().unwrap();
        assert_eq!(fs::read_dir(scratch.directory.path()).unwrap().count(), 1);
        assert_eq!(fs::read_dir(&directory).unwrap().count(), keys.len());
        assert_eq!(fs::read(directory.join("a")).unwrap(), value(5));
        for (i, key) in keys.iter().enumerate() {
            assert_eq!(store.fetch(key).unwrap(), Some(value(i)));
            store.delete(key).unwrap();
            store.delete(key).unwrap();
        }
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
    }
}

#[test]
fn a_directory_that_has_gone_is_an_error_and_not_a_miss() {
    let scratch = Scratch::new();
    let store = DirectoryStore::open(&scratch.path).unwrap();
    fs::remove_dir(&scratch.path).unwrap();
    assert!(store.fetch(b"key").unwrap_err().to_string().contains("test.cache/key"));
    assert!(store.delete(b"key").is_err() && store.store(b"key", b"").is_err());
}
