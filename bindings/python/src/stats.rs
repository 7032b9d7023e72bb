use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyDict};
use ringcache::EvictionReason::{Entries, Expired, Requested, Space};
use ringcache::Stats;

pub fn to_dict<'py>(py: Python<'py>, stats: &Stats) -> PyResult<Bound<'py, PyDict>> {
    let evictions = [Space, Entries, Requested].map(|reason| stats.evictions(reason));
    let figures = [
        ("capacity", stats.capacity()),
        ("max_entries", stats.max_entries()),
        ("max_entry_len", stats.max_entry_len()),
        ("file_len", stats.file_len()),
        ("entries", stats.entries()),
        ("live_bytes", stats.live_bytes()),
        ("dead_bytes", stats.dead_bytes()),
        ("free_bytes", stats.free_bytes()),
        ("hits", stats.hits()),
        ("misses", stats.misses()),
        ("puts", stats.puts()),
        ("removals", stats.removals()),
        ("evictions", evictions.into_iter().fold(0, u64::wrapping_add)),
        ("expirations", stats.evictions(Expired)),
        ("recoveries", stats.recoveries()),
        ("damaged_records", stats.damaged_records()),
    ];
    let dict = figures.into_py_dict(py)?;
    dict.set_item("policy", stats.policy().name())?;
    Ok(dict)
}
