mod histogram;
mod picture;

use std::io::{self, Write};

use ringcache::{Activity, BusyProcess, Inspection, Stats};
use serde_json::{Value, json};

use super::{DONE, Outcome};
use crate::arguments::CacheFile;
use crate::figures::{self, Figure};
use crate::output::{self, Output};
use crate::progress;

/// Show the header, the lock, any pending transaction, a picture of the ring, and histograms
///
/// It takes no lock and changes no byte, so it also works while a writer is stuck.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache inspect app.cache
  ringcache inspect app.cache --json | jq .lock_holder")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// One JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(Args { file, json }: Args) -> Outcome {
    let cache = file.open_read_only()?;
    let inspection = progress::during("inspecting", || cache.inspect(picture::CELLS))?;
    let figures = figures_of(&cache.stats()?, &inspection);
    let write = if json { write_json } else { write_text };
    output::print(|output| Ok(write(output, &figures, &inspection)?))?;
    DONE
}

fn figures_of(stats: &Stats, it: &Inspection) -> Vec<Figure> {
    vec![
        Figure::level("format_version", it.format_version()),
        Figure::level("policy", stats.policy().name()),
        Figure::bytes("capacity", stats.capacity()),
        Figure::bytes("max_capacity", stats.max_capacity()),
        Figure::level("growth_error", stats.growth_error().map(|error| error.to_string())),
        Figure::level("max_entries", stats.max_entries()),
        Figure::level("indexed_entries", stats.entries()),
        Figure::bytes("file_bytes", stats.file_bytes()),
        Figure::level("sparse", it.sparse()),
        Figure::level("index_offset", it.index_offset()),
        Figure::level("index_slots", stats.index_slots()),
        Figure::level("ring_offset", it.ring_offset()),
        Figure::level("ring_extents", it.ring_extents()),
        Figure::bytes("ring_bytes", it.ring_bytes()),
        Figure::level("tail_offset", it.tail_offset()),
        Figure::level("head_offset", it.head_offset()),
        Figure::bytes("unsynced_bytes", it.unsynced_bytes()),
        Figure::level("checkpointed", it.checkpointed()),
        Figure::level("needs_recovery", it.needs_recovery()),
        Figure::level("pending_records", it.pending_records()),
        Figure::level("shared_guards", it.shared_guards()),
    ]
}

fn write_text(output: &mut Output, figures: &[Figure], inspection: &Inspection) -> io::Result<()> {
    figures::write_table(output, figures)?;
    writeln!(output, "\n{}", describe_lock(inspection))?;
    for process in inspection.busy_processes() {
        writeln!(output, "{}", describe_process(process))?;
    }
    if inspection.pending_records() > 0 {
        writeln!(output, "A committed transaction is pending; `ringcache replay` applies it.")?;
    }
    picture::write(output, inspection)?;
    histogram::write(output, "Value sizes", inspection.value_lens(), |bits| match bits {
        0 | 1 => bits.to_string(),
        _ => format!("{} to {}", 1_u64 << (bits - 1), (1_u64 << bits) - 1),
    })?;
    histogram::write(output, "Buckets probed to find a key", inspection.probe_lens(), |extra| {
        (extra + 1).to_string()
    })
}

fn describe_lock(inspection: &Inspection) -> String {
    let Some(holder) = inspection.lock_holder() else { return "The writer lock is free.".into() };
    let pid = holder.pid();
    if !holder.is_alive() {
        return format!(
            "Process {pid} died holding the writer lock; the next writer takes it over."
        );
    }
    describe(Some(pid), holder.pid_here(), "holds the writer lock")
}

fn describe_process(process: &BusyProcess) -> String {
    let doing = match (process.activity(), process.keys()) {
        (Activity::SharedGuard, _) => "holds a shared guard".to_owned(),
        (Activity::Copy, _) => "is copying the cache to a new file".to_owned(),
        (Activity::StoreCall, _) => "holds the lock for calls to a backing store".to_owned(),
        (_, 1) => "is loading 1 key".to_owned(),
        (_, keys) => format!("is loading {keys} keys"),
    };
    describe(process.pid(), process.pid_here(), &doing)
}

fn describe(pid: Option<u32>, pid_here: Option<u32>, doing: &str) -> String {
    match (pid, pid_here) {
        (Some(pid), Some(here)) if here != pid => {
            format!("Process {here} {doing}. Its own container calls it {pid}.")
        }
        (_, Some(here)) => format!("Process {here} {doing}."),
        (Some(pid), None) => format!(
            "Process {pid} {doing}, if it is not in another container. To be sure, inspect as root \
             on the host."
        ),
        (None, None) => format!("A process {doing}. To see which, inspect as root on the host."),
    }
}

fn process_to_json(process: &BusyProcess) -> Value {
    let activity = match process.activity() {
        Activity::SharedGuard => "shared_guard",
        Activity::Copy => "copy",
        Activity::StoreCall => "store_call",
        _ => "load",
    };
    let (pid, pid_here) = (process.pid(), process.pid_here());
    json!({"activity": activity, "pid": pid, "pid_here": pid_here, "keys": process.keys()})
}

fn write_json(output: &mut Output, figures: &[Figure], inspection: &Inspection) -> io::Result<()> {
    let holder = inspection.lock_holder();
    let spans = inspection.spans().iter().map(|it| {
        json!({"live": it.live(), "dirty": it.dirty(), "dead": it.dead(), "damaged": it.damaged()})
    });
    let mut object = figures::to_json(figures);
    object["lock_holder"] =
        holder.map(|it| json!({"pid": it.pid(), "alive": it.is_alive()})).into();
    if let Some(here) = holder.and_then(|it| it.pid_here().filter(|&here| here != it.pid())) {
        object["lock_holder"]["pid_here"] = here.into();
    }
    object["busy_processes"] = inspection.busy_processes().iter().map(process_to_json).collect();
    object["values_by_size_bits"] = inspection.value_lens().into();
    object["entries_by_extra_probes"] = inspection.probe_lens().into();
    object["span_bytes"] = inspection.span_bytes().into();
    object["spans"] = Value::from_iter(spans);
    writeln!(output, "{object}")
}
