//! Worker processes share the results of real work through one cache file.
//!
//! ```text
//! cargo run --release --example workers [DIRECTORY [CACHE]]
//! ```
//!
//! Four workers each need the line and word counts of every file under DIRECTORY. Each file is
//! counted by only one of them, and on a second run by none, unless it has changed.

use std::error::Error;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;
use std::{env, fs, io};

use ringcache::Cache;

const WORKERS: usize = 4;
const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = env::args_os().skip(1).map(PathBuf::from);
    let directory = arguments.next().unwrap_or(CHECKOUT.into());
    let directory =
        directory.canonicalize().map_err(|error| format!("{}: {error}", directory.display()))?;
    let beside_the_program = env::current_exe()?.with_extension("cache");
    let cache_path = arguments.next().unwrap_or(beside_the_program);

    if let Ok(number) = env::var("WORKER") {
        return work(number.parse()?, &directory, &cache_path);
    }
    println!("Counting {} through {}", directory.display(), cache_path.display());
    let start = |number: usize| {
        let mut command = Command::new(env::current_exe()?);
        command.args([&directory, &cache_path]).env("WORKER", number.to_string()).spawn()
    };
    let mut all_succeeded = true;
    for mut worker in (0..WORKERS).map(start).collect::<io::Result<Vec<_>>>()? {
        all_succeeded &= worker.wait()?.success();
    }
    if all_succeeded { Ok(()) } else { Err("a worker failed".into()) }
}

fn work(number: usize, directory: &Path, cache_path: &Path) -> Result<(), Box<dyn Error>> {
    // The workers race to create the file, and all end up with the same one.
    let cache = Cache::options().open_or_create(cache_path)?;
    let mut files = Vec::new();
    find_files(directory, &mut files)?;
    let own_start = files.len() * number / WORKERS;
    files.rotate_left(own_start);

    let (start, mut counted, mut served, mut totals) = (Instant::now(), 0, 0, [0u64; 2]);
    for (path, metadata) in &files {
        // A file that changes gets a new key, and its old entry is evicted in time.
        let version = format!(":{}:{}.{}", metadata.len(), metadata.mtime(), metadata.mtime_nsec());
        let key = [path.as_os_str().as_bytes(), version.as_bytes()].concat();
        let mut was_cached = true;
        let result = cache.try_get_or_insert_with(key, || {
            was_cached = false;
            count(path).map(|counts| counts.map(u64::to_le_bytes).concat())
        });
        match result {
            Ok(value) => {
                let counts = value.as_chunks().0.iter().map(|bytes| u64::from_le_bytes(*bytes));
                totals.iter_mut().zip(counts).for_each(|(total, count)| *total += count);
                *if was_cached { &mut served } else { &mut counted } += 1;
            }
            Err(error) => eprintln!("worker {number}: skipping {}: {error}", path.display()),
        }
    }
    let ([lines, words], time) = (totals, start.elapsed());
    println!(
        "worker {number}: {lines} lines, {words} words; counted {counted} files, got {served} from the cache, in {time:.1?}"
    );
    Ok(())
}

fn count(path: &Path) -> io::Result<[u64; 2]> {
    let (mut lines, mut words, mut in_word) = (0, 0, false);
    for byte in io::Read::bytes(io::BufReader::new(fs::File::open(path)?)) {
        let byte = byte?;
        lines += u64::from(byte == b'\n');
        words += u64::from(!in_word && !byte.is_ascii_whitespace());
        in_word = !byte.is_ascii_whitespace();
    }
    Ok([lines, words])
}

/// Leaves out hidden names, build output, links and subdirectories that cannot be read.
fn find_files(directory: &Path, files: &mut Vec<(PathBuf, fs::Metadata)>) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let (name, path, metadata) = (entry.file_name(), entry.path(), entry.metadata()?);
        if name.as_bytes().starts_with(b".") || name == "target" {
            continue;
        }
        if metadata.is_file() {
            files.push((path, metadata));
        } else if metadata.is_dir()
            && let Err(error) = find_files(&path, files)
        {
            eprintln!("skipping {}: {error}", path.display());
        }
    }
    Ok(())
}
