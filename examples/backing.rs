//! A cache in front of a directory, in each of the three modes.
//!
//! ```text
//! cargo run --example backing
//! ```

use std::error::Error;

use ringcache::Cache;
use ringcache::backing::{Backed, DirectoryStore, Mode, Store};

fn main() -> Result<(), Box<dyn Error>> {
    let directory = tempfile::tempdir()?;
    let cache = Cache::options().capacity(1 << 20).create(directory.path().join("front.cache"))?;
    let store = DirectoryStore::open(directory.path().join("files"))?;
    let attach = |mode| Backed::options(mode).attach(cache.clone(), store.clone());
    let show = |step: &str, key: &str| {
        let text =
            |value: Option<Vec<u8>>| value.map_or("-".into(), |it| it.escape_ascii().to_string());
        let (cached, stored) = (text(cache.get(key)?), text(store.fetch(key.as_bytes())?));
        println!("{step:<28} cache: {cached:<8} store: {stored}");
        Ok::<_, Box<dyn Error>>(())
    };

    store.store(b"colour", b"teal")?;
    show("read-through, before a get", "colour")?;
    attach(Mode::ReadThrough)?.get("colour")?;
    show("read-through, after it", "colour")?;

    attach(Mode::WriteThrough)?.put("colour", "ochre")?;
    show("write-through, after a put", "colour")?;

    let backed = attach(Mode::WriteBack)?;
    backed.put("colour", "plum")?;
    show("write-back, after a put", "colour")?;
    backed.write_back()?;
    show("write-back, once written", "colour")?;
    Ok(())
}
