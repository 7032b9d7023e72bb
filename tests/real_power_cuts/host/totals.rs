//! The figures that show whether the cuts have tested anything.

use std::collections::BTreeMap;

/// A run in which one of these stays at zero has failed.
const REQUIRED: &[&str] = &[
    "cuts beside a next index",
    "cuts in recovery",
    "cuts just after growth",
    "dirty entries found",
    "entries found in fifo",
    "entries found in grow_lru",
    "entries found in lru",
    "growths of a ring in place",
    "growths of an index in place",
    "laps of an evicting ring",
    "rebuilds",
    "unsynced writes kept",
    "unsynced writes lost",
    "writes beside a next index",
];

#[derive(Default)]
pub struct Totals(BTreeMap<String, u64>);

impl Totals {
    pub fn add(&mut self, name: &str, amount: u64) {
        *self.0.entry(name.into()).or_default() += amount;
    }

    pub fn print(&self) {
        self.0.iter().for_each(|(name, total)| println!("{total:>9} {name}"));
    }

    pub fn require_all(&self) -> Result<(), String> {
        let is_zero = |name: &&&str| self.0.get(**name).is_none_or(|&total| total == 0);
        match REQUIRED.iter().find(is_zero) {
            Some(name) => Err(format!("there were no {name}, so the run proves too little")),
            None => Ok(()),
        }
    }
}
