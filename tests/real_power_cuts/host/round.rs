//! One boot, from power on to the cut.

use std::collections::BTreeMap;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use crate::machine::Machine;
use crate::totals::Totals;

/// A guest that has not finished its checks after so long has hung.
const PATIENCE: Duration = Duration::from_secs(120);
/// How long a cut waits for growth, which does not come if the growing caches rest.
const WAIT_FOR_GROWTH: Duration = Duration::from_secs(2);
const JUST_AFTER: Duration = Duration::from_millis(100);

/// When the power goes.
#[derive(Clone, Copy, Debug)]
pub enum Cut {
    /// So long after the guest has begun to open its caches.
    Recovering(Duration),
    /// So long after it has begun to write.
    Writing(Duration),
    /// After it has written for the first time given, it says the word, and the second time passes.
    Aimed(Duration, &'static str, Duration),
}

/// What the guest has asked to be handed at its next boot.
pub type Kept = BTreeMap<String, String>;

pub struct Round<'a> {
    machine: Machine,
    kept: &'a mut Kept,
    totals: &'a mut Totals,
    is_writing: bool,
    /// The caches that have a next index.
    filling: u32,
    grown_at: Option<Instant>,
}

impl<'a> Round<'a> {
    pub fn new(machine: Machine, kept: &'a mut Kept, totals: &'a mut Totals) -> Self {
        Self { machine, kept, totals, is_writing: false, filling: 0, grown_at: None }
    }

    pub fn run(mut self, cut: Cut) -> Result<(), String> {
        let start = if matches!(cut, Cut::Recovering(_)) { "recovering" } else { "writing" };
        if !self.listen(PATIENCE, Some(start))? {
            return Err("the guest has hung".into());
        }
        let (Cut::Recovering(delay) | Cut::Writing(delay) | Cut::Aimed(delay, ..)) = cut;
        self.listen(delay, None)?;
        if let Cut::Aimed(_, word, delay) = cut {
            self.listen(WAIT_FOR_GROWTH, Some(word))?;
            self.listen(delay, None)?;
        }
        let cut_at = Instant::now();
        self.machine.cut_power();
        while let Ok(line) = self.machine.lines.recv() {
            self.hear(&line)?;
        }
        let has_just_grown = self.grown_at.is_some_and(|it| cut_at - it < JUST_AFTER);
        self.totals.add("cuts in recovery", (!self.is_writing).into());
        self.totals.add("cuts beside a next index", (self.filling > 0).into());
        self.totals.add("cuts just after growth", has_just_grown.into());
        Ok(())
    }

    /// Listens for so long, or until the guest says `word`. Says whether it did.
    fn listen(&mut self, time: Duration, word: Option<&str>) -> Result<bool, String> {
        let end = Instant::now() + time;
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            match self.machine.lines.recv_timeout(left) {
                Ok(line) => {
                    self.hear(&line)?;
                    if word.is_some() && line.strip_prefix('@') == word {
                        return Ok(true);
                    }
                }
                Err(RecvTimeoutError::Timeout) => break,
                Err(RecvTimeoutError::Disconnected) => return Err("the guest has died".into()),
            }
        }
        Ok(false)
    }

    fn hear(&mut self, line: &str) -> Result<(), String> {
        match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
            ["@keep", name, value] => drop(self.kept.insert(name.into(), value.into())),
            ["@forget", name] => drop(self.kept.remove(name)),
            ["@count", amount, name] => self.totals.add(name, amount.parse().unwrap()),
            ["@recovering"] => {}
            ["@writing"] => self.is_writing = true,
            ["@filling"] => self.filling += 1,
            ["@filled"] => self.filling -= 1,
            ["@grown"] => self.grown_at = Some(Instant::now()),
            _ => match line.split_once("@broken ") {
                Some((_, cause)) => return Err(cause.into()),
                None => println!("{line}"),
            },
        }
        Ok(())
    }
}
