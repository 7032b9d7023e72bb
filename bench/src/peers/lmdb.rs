use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::null_mut;

use lmdb_master_sys::*;

use super::{Peer, Plan};
use crate::data::Key;

/// With a write map, and one read transaction that is renewed for each get.
pub struct Lmdb {
    environment: *mut MDB_env,
    database: MDB_dbi,
    reader: *mut MDB_txn,
}

fn bytes(slice: &[u8]) -> MDB_val {
    MDB_val { mv_size: slice.len(), mv_data: slice.as_ptr().cast_mut().cast() }
}

impl Lmdb {
    pub fn without_read_ahead(path: &Path) -> Self {
        Self::open_with(path, MDB_NORDAHEAD)
    }

    fn open_with(path: &Path, flags: u32) -> Self {
        let path = CString::new(path.as_os_str().as_bytes()).unwrap();
        let flags = MDB_NOSUBDIR | MDB_WRITEMAP | flags;
        let (mut environment, mut reader, mut database) = (null_mut(), null_mut(), 0);
        // SAFETY: the calls come in the order that LMDB documents, and each is checked.
        unsafe {
            assert_eq!(mdb_env_create(&mut environment), 0);
            assert_eq!(mdb_env_set_mapsize(environment, 64 << 30), 0);
            assert_eq!(mdb_env_open(environment, path.as_ptr(), flags, 0o600), 0);
            assert_eq!(mdb_txn_begin(environment, null_mut(), MDB_RDONLY, &mut reader), 0);
            assert_eq!(mdb_dbi_open(reader, null_mut(), 0, &mut database), 0);
            mdb_txn_reset(reader);
        }
        Self { environment, database, reader }
    }

    fn write<'a>(&mut self, entries: impl IntoIterator<Item = (&'a Key, &'a [u8])>) {
        let mut transaction = null_mut();
        // SAFETY: the environment is open, and LMDB only reads the keys and values.
        unsafe {
            assert_eq!(mdb_txn_begin(self.environment, null_mut(), 0, &mut transaction), 0);
            for (key, value) in entries {
                assert_eq!(
                    mdb_put(transaction, self.database, &mut bytes(key), &mut bytes(value), 0),
                    0
                );
            }
            assert_eq!(mdb_txn_commit(transaction), 0);
        }
    }

    fn reading<T>(&mut self, read: impl FnOnce(&Self) -> T) -> T {
        // SAFETY: between calls the reader is reset.
        assert_eq!(unsafe { mdb_txn_renew(self.reader) }, 0);
        let result = read(self);
        // SAFETY: it was renewed above, and nothing borrowed from it is left.
        unsafe { mdb_txn_reset(self.reader) };
        result
    }

    /// Only within [`Self::reading`].
    fn find(&self, key: &Key) -> Option<&[u8]> {
        let mut value = bytes(&[]);
        // SAFETY: the reader is live, and keeps the value in place for as long as it is.
        unsafe {
            let status = mdb_get(self.reader, self.database, &mut bytes(key), &mut value);
            assert!(status == 0 || status == MDB_NOTFOUND);
            (status == 0).then(|| std::slice::from_raw_parts(value.mv_data.cast(), value.mv_size))
        }
    }
}

impl Peer for Lmdb {
    const NAME: &str = "LMDB";

    fn open(path: &Path, plan: Plan) -> Self {
        Self::open_with(path, if plan.durable { 0 } else { MDB_NOSYNC })
    }

    fn put(&mut self, key: &Key, value: &[u8]) {
        self.write([(key, value)]);
    }

    fn put_all(&mut self, entries: &[(Key, Vec<u8>)]) {
        self.write(entries.iter().map(|(key, value)| (key, &value[..])));
    }

    fn get(&mut self, key: &Key, check: impl FnOnce(&[u8])) -> bool {
        self.reading(|store| store.find(key).map(check).is_some())
    }

    fn get_all(&mut self, keys: &[Key], mut check: impl FnMut(usize, &[u8])) {
        self.reading(|store| {
            keys.iter().enumerate().for_each(|(i, key)| check(i, store.find(key).unwrap()))
        });
    }
}

impl Drop for Lmdb {
    fn drop(&mut self) {
        // SAFETY: neither is used again.
        unsafe {
            mdb_txn_abort(self.reader);
            mdb_env_close(self.environment);
        }
    }
}
