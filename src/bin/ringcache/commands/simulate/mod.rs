mod source;

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::ValueHint;
use ringcache::{Cache, Options, Policy};
use serde_json::json;

use super::{DONE, Outcome};
use crate::arguments::policy_parser;
use crate::formats::trace::{Request, Trace};
use crate::input::Input;
use crate::output::{self, Output};
use crate::tables::TableOptions;
use crate::{progress, units};

/// The smallest ring that a cache can have, and the least that an entry takes of it.
const LEAST_CAPACITY: u64 = 512;
const LEAST_RECORD_LEN: u64 = 32;
/// When entries are counted, the ring has room for this many times as many, so it limits nothing.
const ROOMY_FACTOR: u64 = 4;
/// The size of their values then changes nothing but the time taken.
const LONGEST_COUNTED_VALUE: u32 = 128;

/// Replay a trace through the real engine, and print the miss ratios of policies
///
/// A line of the trace is `KEY [SIZE]`, or a row of CSV, TSV or JSON Lines. Each is a get, and each
/// miss stores a value of SIZE bytes. A SIZE of `-` or 0 stands for the first other that its key has.
/// If the sizes differ, the capacity is that of the ring. If they are all the same, or absent, the
/// cache is limited to as many entries as the capacity would hold, with an absent size taken as 1.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache simulate requests.txt --policy lru,adaptive
  ringcache simulate requests.csv --key object_id --size bytes
  awk '$8 ~ /^HTTP/ {print $7, $10}' access.log | ringcache simulate - --capacity 64M,1G")]
pub struct Args {
    /// The trace, or - for standard input
    #[arg(value_hint = ValueHint::FilePath)]
    trace: PathBuf,
    /// The capacities to try: sizes, or percentages of what holding every key would take
    #[arg(long, value_name = "SIZE|N%", value_parser = Capacity::parse, value_delimiter = ',')]
    #[arg(default_value = "1%,10%,30%")]
    capacity: Vec<Capacity>,
    /// The policies to try
    #[arg(long, value_name = "NAME", value_parser = policy_parser(), value_delimiter = ',')]
    #[arg(default_values_t = Policy::ALL.to_vec())]
    policy: Vec<Policy>,
    /// One JSON object a line, for each capacity and policy
    #[arg(long)]
    json: bool,
    /// The trace's format [default: detected]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// The field that has the key: its name or, in a table, its number from 1 [default: key]
    #[arg(long, value_name = "FIELD")]
    key: Option<String>,
    /// The field that has the size [default: size, if there is one]
    #[arg(long, value_name = "FIELD")]
    size: Option<String>,
    /// The most memory that the trace may take: 8 bytes a request and 80 a key
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size, default_value = "1G")]
    max_memory: u64,
    #[command(flatten)]
    table: TableOptions,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// KEY [SIZE], with white space between
    Plain,
    /// JSON Lines
    Jsonl,
    /// A table with commas, semicolons, tabs or bars between its cells
    Csv,
    /// A table with tabs between its cells
    Tsv,
}

#[derive(Clone, Copy)]
enum Capacity {
    Bytes(u64),
    Percent(f64),
}

impl Capacity {
    fn parse(text: &str) -> Result<Self, String> {
        let Some(number) = text.strip_suffix('%') else {
            return units::parse_size(text).map(Self::Bytes);
        };
        let percent = number.parse().ok().filter(|it: &f64| it.is_finite() && *it > 0.0);
        percent.map(Self::Percent).ok_or_else(|| "write a percentage above 0, like 10%".into())
    }

    fn of(self, footprint: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => (footprint as f64 * percent / 100.0) as u64,
        }
    }
}

/// What each policy did at one capacity.
struct Row {
    capacity: u64,
    costs: Vec<Cost>,
}

#[derive(Clone, Copy)]
struct Cost {
    misses: u64,
    /// The bytes that were copied to keep entries, for each byte that was put.
    copying: f64,
}

pub fn run(args: Args) -> Outcome {
    let input = Input::open(Some(&args.trace))?;
    let trace = source::read(&args, &input).with_context(|| input.name.clone())?;
    let bar = progress::steps("simulating", (args.capacity.len() * args.policy.len()) as u64);
    let mut rows = Vec::new();
    for capacity in args.capacity.iter().map(|capacity| capacity.of(trace.footprint)) {
        let mut costs = Vec::new();
        for &policy in &args.policy {
            costs.push(replay(&trace, capacity, policy)?);
            bar.inc(1);
        }
        rows.push(Row { capacity, costs });
    }
    drop(bar);
    let write = if args.json { write_json } else { write_table };
    output::print(|output| write(output, &trace, &args.policy, &rows))?;
    DONE
}

/// A cache of that capacity, and the longest value to store in it.
fn geometry(trace: &Trace, capacity: u64) -> (Options, u32) {
    let (ring, entries, longest) = match trace.uniform_size() {
        Some(size) => {
            let entries = (capacity / u64::from(size.max(1))).clamp(1, trace.keys);
            let longest = size.min(LONGEST_COUNTED_VALUE);
            (ROOMY_FACTOR * entries * (LEAST_RECORD_LEN + u64::from(longest)), entries, longest)
        }
        None => (capacity, (capacity / LEAST_RECORD_LEN).min(trace.keys), u32::MAX),
    };
    let (ring, entries) = (ring.max(LEAST_CAPACITY), entries.max(1));
    (Cache::options().capacity(ring).max_entries(entries).sparse(true), longest)
}

fn replay(trace: &Trace, capacity: u64, policy: Policy) -> Result<Cost> {
    let (options, longest) = geometry(trace, capacity);
    let cache = options.policy(policy).create_volatile(std::env::temp_dir())?;
    let (limit, start) = (cache.stats()?.max_entry_bytes(), cache.lock_shared()?.position()?);
    let (mut misses, mut value) = (0, Vec::new());
    for &Request { key, size } in &trace.requests {
        let (key, size) = (key.to_le_bytes(), size.min(longest) as usize);
        if cache.get_into(key, &mut value)? {
            continue;
        }
        misses += 1;
        // What a real cache would refuse goes on missing.
        if (key.len() + size) as u64 <= limit {
            value.resize(size, 0);
            match cache.put(key, &value) {
                Err(error) if matches!(error.kind(), ringcache::ErrorKind::Full) => {}
                stored => stored?,
            }
        }
    }
    let copied = cache.stats()?.copied_bytes();
    let put = cache.lock_shared()?.position()? - start - copied;
    Ok(Cost { misses, copying: copied as f64 / put.max(1) as f64 })
}

fn write_table(
    output: &mut Output,
    trace: &Trace,
    policies: &[Policy],
    rows: &[Row],
) -> Result<()> {
    let (requests, unit) =
        (trace.requests.len(), if trace.has_sizes { "bytes" } else { "entries" });
    writeln!(output, "Miss ratios for {requests} requests of {} keys", trace.keys)?;
    write!(output, "{unit:>14} {:>9}", "footprint")?;
    policies.iter().try_for_each(|policy| write!(output, " {policy:>8}"))?;
    for Row { capacity, costs } in rows {
        let percent = *capacity as f64 * 100.0 / trace.footprint.max(1) as f64;
        write!(output, "\n{capacity:>14} {percent:>8.1}%")?;
        costs
            .iter()
            .try_for_each(|it| write!(output, " {:>8.5}", it.misses as f64 / requests as f64))?;
    }
    Ok(writeln!(output)?)
}

fn write_json(output: &mut Output, trace: &Trace, policies: &[Policy], rows: &[Row]) -> Result<()> {
    for Row { capacity, costs } in rows {
        for (policy, &Cost { misses, copying }) in policies.iter().zip(costs) {
            let result = json!({
                "capacity": capacity,
                "footprint": trace.footprint,
                "policy": policy.name(),
                "requests": trace.requests.len(),
                "misses": misses,
                "miss_ratio": misses as f64 / trace.requests.len() as f64,
                "bytes_copied_per_byte_put": copying,
            });
            writeln!(output, "{result}")?;
        }
    }
    Ok(())
}
