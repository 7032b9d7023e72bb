//! Inserts a batch as one durable transaction.
//!
//! ```text
//! printf 'gb\tUnited Kingdom\nfr\tFrance\n' | cargo run --example batch countries.cache
//! ```
//!
//! Each line of standard input is a key, a tab and a value. Other processes see all of them or
//! none, and one bad line leaves the cache as it was.

use std::error::Error;
use std::io;

use ringcache::Cache;

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args_os().nth(1).ok_or("usage: batch CACHE < LINES")?;
    let cache = Cache::options().open_or_create(path)?;

    // Staging holds no lock, so slow input holds nobody up. An early return cancels.
    let mut batch = cache.transaction();
    for (line, number) in io::stdin().lines().zip(1..) {
        let line = line?;
        let (key, value) = line.split_once('\t').ok_or(format!("line {number} has no tab"))?;
        batch.put(key, value).map_err(|error| format!("line {number}: {error}"))?;
    }
    let count = batch.len();
    batch.commit()?;
    cache.sync()?;
    println!("stored {count} entries; the cache now has {}", cache.len()?);
    Ok(())
}
