//! The `ringcache` tool, run as a real process on real files.

#[path = "../common/mod.rs"]
mod common;

mod backup;
mod care;
mod conventions;
mod dump;
mod entries;
mod growth;
mod import;
mod jsonl;
mod load;
mod looking;
mod run;
mod simulate;
mod tables;
mod tool;
