//! Telling the host when a cache grows, so that it can aim a cut there.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::thread;
use std::time::Duration;

use ringcache::{Cache, Result};

use crate::serial::{count, say};

/// The offset of the next index, in the first copy of the latest layout.
const NEXT_INDEX: u64 = 32_768 + 13 * 8;

/// Watches for good.
pub fn watch(path: &Path) -> Result<()> {
    let cache = Cache::open_read_only(path)?;
    let inode = || path.metadata().unwrap().ino();
    let look = || Ok::<_, ringcache::Error>((inode(), cache.stats()?));
    let (mut last, mut was_filling) = (look()?, false);
    loop {
        thread::sleep(Duration::from_millis(4));
        let (old_inode, old) = std::mem::replace(&mut last, look()?);
        // A shrink moves the cache to another file, whose index may be the larger one.
        if inode() == old_inode {
            let ring_grew = last.1.capacity() > old.capacity();
            let index_grew = last.1.index_slots() > old.index_slots();
            if ring_grew || index_grew {
                say("grown");
                count("growths of a ring in place", ring_grew.into());
                count("growths of an index in place", index_grew.into());
            }
        }
        if has_next_index(path) != was_filling {
            was_filling = !was_filling;
            say(if was_filling { "filling" } else { "filled" });
        }
    }
}

/// Follows a write. A few writes fill a next index, so at full speed no cut would find one.
pub fn linger_while_filling(path: &Path) {
    if has_next_index(path) {
        count("writes beside a next index", 1);
        thread::sleep(Duration::from_millis(60));
    }
}

fn has_next_index(path: &Path) -> bool {
    let mut word = [0; 8];
    File::open(path).unwrap().read_exact_at(&mut word, NEXT_INDEX).unwrap();
    word != [0; 8]
}
