//! The arguments that several commands share.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueHint};
use ringcache::{Cache, Options, Policy};

use crate::{escape, units};

/// A mistake in the arguments that shows only after they are parsed.
#[derive(Debug)]
pub struct UsageError(pub String);

impl fmt::Display for UsageError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for UsageError {}

#[derive(Args)]
pub struct CacheFile {
    /// The cache file
    #[arg(value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub path: PathBuf,
    #[command(flatten)]
    pub access: Access,
}

#[derive(Args, Clone, Copy)]
pub struct Access {
    /// How long to wait for another process's lock [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = units::parse_duration)]
    #[arg(display_order = 100)]
    pub timeout: Option<Duration>,
    /// Accept a network file system, which is safe only if one machine uses the file
    #[arg(long, display_order = 100)]
    allow_network: bool,
}

impl CacheFile {
    pub fn options(&self) -> Options {
        let options = Cache::options().allow_network_file_system(self.access.allow_network);
        match self.access.timeout {
            Some(timeout) => options.lock_timeout(timeout),
            None => options,
        }
    }

    pub fn open(&self) -> ringcache::Result<Cache> {
        self.options().open(&self.path)
    }

    pub fn open_read_only(&self) -> ringcache::Result<Cache> {
        self.options().read_only(true).open(&self.path)
    }

    pub fn open_or_create(&self) -> ringcache::Result<Cache> {
        self.options().open_or_create(&self.path)
    }
}

impl fmt::Display for CacheFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        escape::Printable(self.path.as_os_str().as_bytes()).fmt(f)
    }
}

/// How keys are spelled in arguments. An argument cannot hold a zero byte as it is.
#[derive(Args)]
pub struct Spelling {
    /// Keys are in hex
    #[arg(short = 'x', long, display_order = 90)]
    pub hex: bool,
    /// Keys are given as `list` shows them, with \xNN, \n, \r, \t and \\
    #[arg(short, long, conflicts_with = "hex", display_order = 90)]
    escaped: bool,
}

impl Spelling {
    pub fn decode(&self, argument: &OsStr) -> Result<Vec<u8>, UsageError> {
        let text = argument.as_bytes();
        let decoded = match self {
            Self { hex: true, .. } => escape::from_hex(text),
            Self { escaped: true, .. } => escape::unescape(text),
            _ => Ok(text.to_vec()),
        };
        decoded.map_err(|cause| UsageError(format!("bad key `{}`: {cause}", text.escape_ascii())))
    }
}

#[derive(Args)]
pub struct Key {
    /// The key, of 1 to 65,536 bytes
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    #[command(flatten)]
    spelling: Spelling,
}

impl Key {
    pub fn bytes(&self) -> Result<Vec<u8>, UsageError> {
        self.spelling.decode(&self.key)
    }
}

#[derive(Args)]
pub struct Durability {
    /// Wait until the change would survive a power cut
    #[arg(long, display_order = 95)]
    sync: bool,
}

impl Durability {
    pub fn finish(&self, cache: &Cache) -> ringcache::Result<()> {
        if self.sync { cache.sync() } else { Ok(()) }
    }
}

/// A cache that grows cannot begin above its limit.
pub fn require_within_limit(capacity: Option<u64>, limit: Option<u64>) -> Result<(), UsageError> {
    match capacity.zip(limit) {
        Some((capacity, limit)) if capacity > limit => {
            Err(UsageError(format!("--capacity {capacity} is above --max-capacity {limit}")))
        }
        _ => Ok(()),
    }
}

/// The library's own list of policies, for help and completions to show.
pub fn policy_parser() -> impl TypedValueParser<Value = Policy> {
    PossibleValuesParser::new(Policy::ALL.iter().map(|policy| policy.name()))
        .try_map(|name| name.parse::<Policy>())
}
