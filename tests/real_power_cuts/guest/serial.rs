//! Talking to the host, which alone remembers anything for sure.

use std::io::{Write, stdout};

/// Sends one line. The mark tells it from the kernel's.
pub fn say(line: &str) {
    stdout().write_all(format!("@{line}\n").as_bytes()).unwrap();
}

/// Waits until the host has all that was said.
pub fn drain() {
    nix::sys::termios::tcdrain(stdout()).unwrap();
}

/// Adds to one of the host's totals.
pub fn count(total: &str, amount: u64) {
    if amount > 0 {
        say(&format!("count {amount} {total}"));
    }
}

/// A setting from the kernel's command line.
pub fn handed(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

/// How far a writer has got. The host hands the last one back at the next boot.
#[derive(Clone, Copy, Debug, Default)]
pub struct Claim {
    /// The boot whose steps the other fields count.
    pub boot: u64,
    /// The steps that are known to have reached the store.
    pub stored: u64,
    /// The steps that a sync has covered.
    pub synced: u64,
    /// The steps that have returned. More may have.
    pub written: u64,
}

impl Claim {
    pub fn handed(writer: &str) -> Option<Self> {
        let numbers: Vec<u64> = handed(writer)?.split(',').map(|it| it.parse().unwrap()).collect();
        let [boot, stored, synced, written] = numbers.try_into().unwrap();
        Some(Self { boot, stored, synced, written })
    }

    pub fn withdraw(writer: &str) {
        say(&format!("forget {writer}"));
    }

    pub fn send(self, writer: &str) {
        let Self { boot, stored, synced, written } = self;
        say(&format!("keep {writer} {boot},{stored},{synced},{written}"));
    }
}
