mod connections;
mod socket;

use std::io::{self, PipeReader};
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::Context;
use clap::builder::RangedU64ValueParser;
use clap::{ValueHint, value_parser};
use nix::sys::signal::{SigSet, Signal};
use ringcache::disk::{Disk, DiskOptions};
use ringcache::{Autosync, Policy, Reshape};

use super::writeback::{Origin, warn_of_damage};
use super::{DONE, Outcome};
use crate::arguments::{CacheFile, UsageError};
use crate::{output, progress, units};
use socket::Socket;

/// Export a disk or image over NBD, with FILE as its write cache
///
/// FILE is created if there is none. The server runs until SIGINT or SIGTERM. Until `writeback`
/// has drained FILE, ORIGIN alone is out of date.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache serve disk.cache disk.img --socket disk.sock
  qemu-io -f raw 'nbd+unix:///?socket=disk.sock' -c 'write 0 1M' -c flush")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    #[command(flatten)]
    origin: Origin,
    /// The Unix socket to listen on, which only its owner can use
    #[arg(long, value_name = "PATH", value_hint = ValueHint::FilePath)]
    socket: PathBuf,
    /// 512, 1K, 2K or 4K [default: what FILE remembers, or else 4K]
    #[arg(long, value_name = "SIZE", value_parser = parse_block_size)]
    block_size: Option<u32>,
    /// Start writing back when this share of the cache is dirty
    #[arg(long, value_name = "PERCENT", default_value_t = 50)]
    #[arg(value_parser = value_parser!(u8).range(..=100))]
    high_watermark: u8,
    /// Stop when this share is [default: 5 below the high watermark]
    #[arg(long, value_name = "PERCENT")]
    low_watermark: Option<u8>,
    /// The most blocks being written back at once
    #[arg(long, value_name = "N", default_value_t = 256)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..))]
    max_in_flight: usize,
    /// Sync the origin after each block written back, and not once a batch
    #[arg(long)]
    sync_each_write: bool,
    /// Sync FILE unasked once this many blocks have been written
    #[arg(long, value_name = "N", default_value_t = 65_536)]
    autosync_blocks: u64,
    /// Sync FILE unasked once a write is this old
    #[arg(long, value_name = "DURATION", value_parser = units::parse_duration)]
    #[arg(default_value = "1s")]
    autosync_interval: Duration,
    /// Drain the cache into the origin before exiting
    #[arg(long)]
    drain_on_exit: bool,
}

pub fn run(args: Args) -> Outcome {
    let (Args { file, origin, .. }, options) = (&args, args.disk_options()?);
    // Before any thread starts, so that all inherit the mask and none is killed by these.
    let stop_signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    stop_signals.thread_block()?;
    let stop = closed_by(stop_signals).context("cannot watch for signals")?;

    // A mistyped origin should leave no new cache behind.
    let origin_name = origin.path.display();
    origin.path.metadata().with_context(|| format!("{origin_name}: cannot open the origin"))?;
    let cache =
        file.options().policy(Policy::Fifo).reshape(Reshape::Never).open_or_create(&file.path)?;
    let disk = origin.open(&cache, options)?;
    warn_of_damage(file, &cache)?;

    let socket = Socket::bind(&args.socket)?;
    output::note(format_args!("serving {origin_name} on {}", args.socket.display()));
    let served = connections::serve_until(&stop, socket.listener(), &disk);
    drop(socket);

    // A second signal may now end the process, which is as safe as any kill.
    stop_signals.thread_unblock()?;
    disk.sync()?;
    if args.drain_on_exit {
        progress::during("writing back", || disk.drain())?;
    }
    drop(disk);
    cache.checkpoint()?;
    served?;
    let dirty = units::count(cache.stats()?.dirty_entries(), "dirty block", "dirty blocks");
    output::note(format_args!("stopped, with {dirty} in {file}"));
    DONE
}

/// A pipe that ends when one of these blocked signals comes.
fn closed_by(signals: SigSet) -> io::Result<PipeReader> {
    let (reader, writer) = io::pipe()?;
    thread::Builder::new().spawn(move || drop((signals.wait(), writer)))?;
    Ok(reader)
}

impl Args {
    fn disk_options(&self) -> Result<DiskOptions, UsageError> {
        let high = self.high_watermark;
        let low = self.low_watermark.unwrap_or(high.saturating_sub(5));
        if low > high {
            return Err(UsageError(format!("--low-watermark {low} is above the high one, {high}")));
        }
        let (writes, interval) = (self.autosync_blocks, self.autosync_interval);
        let options = Disk::options()
            .watermarks(low, high)
            .max_in_flight(self.max_in_flight)
            .sync_each_write(self.sync_each_write)
            .autosync(Autosync::After { writes, interval });
        Ok(self.block_size.into_iter().fold(options, DiskOptions::block_size))
    }
}

fn parse_block_size(text: &str) -> Result<u32, String> {
    match units::parse_size(text)? {
        size @ (512 | 1024 | 2048 | 4096) => Ok(size as u32),
        _ => Err("use 512, 1K, 2K or 4K".into()),
    }
}
