use std::path::Path;

use rusqlite::{Connection, OptionalExtension};

use super::{Peer, Plan};
use crate::data::Key;

/// In WAL mode, memory-mapped, with prepared statements.
pub struct Sqlite(Connection);

impl Sqlite {
    fn run(&self, statement: &str) {
        self.0.prepare_cached(statement).unwrap().execute(()).unwrap();
    }
}

impl Peer for Sqlite {
    const NAME: &str = "SQLite";

    fn open(path: &Path, plan: Plan) -> Self {
        let connection = Connection::open(path).unwrap();
        let synchronous = if plan.durable { "FULL" } else { "OFF" };
        // SQLite's manual advises against WITHOUT ROWID for large rows.
        let layout = if plan.value_len < 200 { "WITHOUT ROWID" } else { "" };
        let setup = format!(
            "PRAGMA busy_timeout = 60000; PRAGMA journal_mode = WAL;
             PRAGMA synchronous = {synchronous}; PRAGMA mmap_size = 2000000000;
             CREATE TABLE IF NOT EXISTS entries (key BLOB PRIMARY KEY, value BLOB) {layout};"
        );
        connection.execute_batch(&setup).unwrap();
        Self(connection)
    }

    fn put(&mut self, key: &Key, value: &[u8]) {
        let upsert = "INSERT INTO entries VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2";
        self.0.prepare_cached(upsert).unwrap().execute((key, value)).unwrap();
    }

    fn put_all(&mut self, entries: &[(Key, Vec<u8>)]) {
        self.run("BEGIN IMMEDIATE");
        entries.iter().for_each(|(key, value)| self.put(key, value));
        self.run("COMMIT");
    }

    fn get(&mut self, key: &Key, check: impl FnOnce(&[u8])) -> bool {
        let mut select = self.0.prepare_cached("SELECT value FROM entries WHERE key = ?").unwrap();
        let found = select.query_row([key], |row| Ok(row.get_ref(0)?.as_blob().map(check).is_ok()));
        found.optional().unwrap() == Some(true)
    }

    fn get_all(&mut self, keys: &[Key], mut check: impl FnMut(usize, &[u8])) {
        self.run("BEGIN");
        keys.iter()
            .enumerate()
            .for_each(|(i, key)| assert!(self.get(key, |value| check(i, value))));
        self.run("COMMIT");
    }
}
