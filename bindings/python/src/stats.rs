use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyDict};
use ringcache::EvictionReason::{Entries, Expired, Requested, Space};
use ringcache::Stats;

pub fn to_dict<'py>(py: Python<'py>, stats: &Stats) -> PyResult<Bound<'py, PyDict>> {
    let figures = [
        ("capacity", stats.capacity()),
        ("max_capacity", stats.max_capacity()),
        ("max_entries", stats.max_entries()),
        ("max_entry_bytes", stats.max_entry_bytes()),
        ("file_bytes", stats.file_bytes()),
        ("entries", stats.entries()),
        ("live_bytes", stats.live_bytes()),
        ("dead_bytes", stats.dead_bytes()),
        ("free_bytes", stats.free_bytes()),
        ("hits", stats.hits()),
        ("misses", stats.misses()),
        ("puts", stats.puts()),
        ("removals", stats.removals()),
        ("evicted_for_space", stats.evictions(Space)),
        ("evicted_for_entries", stats.evictions(Entries)),
        ("evicted_on_request", stats.evictions(Requested)),
        ("expired", stats.evictions(Expired)),
        ("recoveries", stats.recoveries()),
        ("damaged_records", stats.damaged_records()),
    ];
    let dict = figures.into_py_dict(py)?;
    dict.set_item("policy", stats.policy().name())?;
    dict.set_item("growth_error", stats.growth_error().map(|error| error.to_string()))?;
    Ok(dict)
}
