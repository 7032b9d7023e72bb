//! Walks a cache file, oldest entry first.
//!
//! ```text
//! cargo run --example walk countries.cache
//! ```

use std::error::Error;
use std::io::{self, Write};
use std::time::SystemTime;

use ringcache::Cache;

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args_os().nth(1).ok_or("usage: walk CACHE")?;
    let cache = Cache::open(path)?;
    let mut output = io::stdout().lock();

    // Under the guard nothing changes and nothing is copied, but writers wait. `Cache::iter` is
    // the form that holds no lock.
    let guard = cache.lock_shared()?;
    for entry in guard.walk()? {
        let (key, value, metadata) = (entry.key(), entry.value(), entry.metadata());
        let start = value[..value.len().min(40)].escape_ascii();
        write!(
            output,
            "{:>10}  {} = \"{start}\", {} bytes",
            metadata.file_offset(),
            key.escape_ascii(),
            value.len()
        )?;
        if let Some(expiry) = metadata.expiry() {
            write!(
                output,
                ", expires in {:.0?}",
                expiry.duration_since(SystemTime::now()).unwrap_or_default()
            )?;
        }
        if metadata.stamp() != 0 {
            write!(output, ", stamp {}", metadata.stamp())?;
        }
        writeln!(output)?;
    }
    Ok(())
}
