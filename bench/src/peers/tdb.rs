use std::ffi::{CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::libc::{O_CREAT, O_RDWR, mode_t};

use super::{Peer, Plan};
use crate::data::Key;

const CLEAR_IF_FIRST: c_int = 1;
const INCOMPATIBLE_HASH: c_int = 2048;
const MUTEX_LOCKING: c_int = 4096;
const REPLACE: c_int = 1;

#[repr(C)]
struct Data(*const u8, usize);

type Parser = unsafe extern "C" fn(Data, Data, *mut c_void) -> c_int;

#[link(name = "tdb")]
unsafe extern "C" {
    safe fn tdb_runtime_check_for_robust_mutexes() -> bool;
    fn tdb_open(
        name: *const c_char,
        chains: c_int,
        flags: c_int,
        open: c_int,
        mode: mode_t,
    ) -> *mut c_void;
    fn tdb_close(tdb: *mut c_void) -> c_int;
    fn tdb_store(tdb: *mut c_void, key: Data, value: Data, flag: c_int) -> c_int;
    fn tdb_parse_record(tdb: *mut c_void, key: Data, parser: Parser, context: *mut c_void)
    -> c_int;
    fn tdb_transaction_start(tdb: *mut c_void) -> c_int;
    fn tdb_transaction_commit(tdb: *mut c_void) -> c_int;
}

/// With a hash chain for each entry and mutex locking. Unlike the others, it can serve a wrong
/// value after a kill at these settings. Mutexes need a file that is cleared when first opened,
/// so the durable workloads use fcntl locks and transactions instead.
pub struct Tdb {
    handle: *mut c_void,
    durable: bool,
}

fn data(slice: &[u8]) -> Data {
    Data(slice.as_ptr(), slice.len())
}

impl Tdb {
    fn store(&self, key: &Key, value: &[u8]) {
        // SAFETY: the handle is open, and tdb only reads the key and value.
        assert_eq!(unsafe { tdb_store(self.handle, data(key), data(value), REPLACE) }, 0);
    }

    fn in_transaction(&self, write: impl FnOnce()) {
        // SAFETY: the handle is open.
        assert_eq!(unsafe { tdb_transaction_start(self.handle) }, 0);
        write();
        // SAFETY: the handle is open.
        assert_eq!(unsafe { tdb_transaction_commit(self.handle) }, 0);
    }
}

impl Peer for Tdb {
    const NAME: &str = "tdb";

    fn open(path: &Path, plan: Plan) -> Self {
        assert!(tdb_runtime_check_for_robust_mutexes());
        let path = CString::new(path.as_os_str().as_bytes()).unwrap();
        let flags =
            INCOMPATIBLE_HASH | if plan.durable { 0 } else { MUTEX_LOCKING | CLEAR_IF_FIRST };
        // SAFETY: the path outlives the call.
        let handle = unsafe {
            tdb_open(path.as_ptr(), plan.entries as c_int | 1, flags, O_RDWR | O_CREAT, 0o600)
        };
        assert!(!handle.is_null());
        Self { handle, durable: plan.durable }
    }

    fn put(&mut self, key: &Key, value: &[u8]) {
        if self.durable {
            self.in_transaction(|| self.store(key, value))
        } else {
            self.store(key, value)
        }
    }

    fn put_all(&mut self, entries: &[(Key, Vec<u8>)]) {
        self.in_transaction(|| entries.iter().for_each(|(key, value)| self.store(key, value)));
    }

    fn get(&mut self, key: &Key, check: impl FnOnce(&[u8])) -> bool {
        unsafe extern "C" fn parse<F: FnOnce(&[u8])>(
            _: Data,
            value: Data,
            check: *mut c_void,
        ) -> c_int {
            // SAFETY: `check` is the option below, and tdb holds the value still during the call.
            unsafe {
                (*check.cast::<Option<F>>()).take().unwrap()(std::slice::from_raw_parts(
                    value.0, value.1,
                ))
            };
            0
        }
        fn parser_for<F: FnOnce(&[u8])>(_: &Option<F>) -> Parser {
            parse::<F>
        }
        let mut check = Some(check);
        // SAFETY: the handle is open, and the parser matches its context.
        unsafe {
            tdb_parse_record(self.handle, data(key), parser_for(&check), (&raw mut check).cast())
                == 0
        }
    }
}

impl Drop for Tdb {
    fn drop(&mut self) {
        // SAFETY: the handle is not used again.
        unsafe { tdb_close(self.handle) };
    }
}
