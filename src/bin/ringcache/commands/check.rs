use std::io::Write;

use anyhow::{Result, ensure};
use ringcache::{ErrorKind, Report};

use super::{DONE, Outcome, answer};
use crate::arguments::CacheFile;
use crate::{output, progress, units};

/// Check every checksum and index slot, and say what is damaged
///
/// Exits with 1 if there is damage. Without --repair it takes no lock and changes no byte.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache check app.cache
  ringcache check app.cache --repair")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// Keep every entry that can be trusted and drop the rest; needs disk for a second copy
    #[arg(long)]
    repair: bool,
}

pub fn run(Args { file, repair }: Args) -> Outcome {
    let report = match check(&file) {
        Err(error) if is_damage(&error) && !repair => {
            say(&[error.to_string()])?;
            return answer(false);
        }
        report => report?,
    };
    say(&describe(&file, &report))?;
    if !repair {
        return answer(report.is_sound());
    }
    let cache = file.open()?;
    // A failed sync leaves every checksum right, and only a new file clears it.
    if !report.is_sound() || report.needs_recovery() || cache.sync().is_err() {
        progress::during("repairing", || cache.repair())?;
        let after = check(&file)?;
        ensure!(after.is_sound(), "{file}: the repaired file is damaged too; check the disk");
        say(&[format!("{file}: repaired, {} kept", entries(&after))])?;
    }
    DONE
}

/// Read-only, since opening for writing recovers, and would hide what was wrong.
fn check(file: &CacheFile) -> ringcache::Result<Report> {
    progress::during("checking", || file.open_read_only()?.check())
}

/// Damage that keeps the file from opening at all.
fn is_damage(error: &ringcache::Error) -> bool {
    use ErrorKind::{Damaged, HeaderDamaged, Truncated};
    matches!(error.kind(), Truncated { .. } | HeaderDamaged | Damaged(_))
}

fn describe(file: &CacheFile, report: &Report) -> Vec<String> {
    let mut lines: Vec<_> = report.problems().iter().map(ToString::to_string).collect();
    let unlisted = report.problem_count() - lines.len() as u64;
    if unlisted > 0 {
        lines.push(format!("and {unlisted} more"));
    }
    if report.needs_recovery() {
        lines.push("the next writer will recover it, as after any reboot, copy or kill".into());
    }
    if !report.is_complete() {
        lines.push("writers were at work, so the totals were not compared".into());
    }
    lines.push(match report.problem_count() {
        0 => format!("sound, {}", entries(report)),
        count => format!("damaged, {}", units::count(count, "problem", "problems")),
    });
    lines.iter().map(|line| format!("{file}: {line}")).collect()
}

fn entries(report: &Report) -> String {
    units::count(report.entries(), "entry", "entries")
}

/// A closed pipe must neither stop a repair nor turn damage into exit status 0.
fn say(lines: &[String]) -> Result<()> {
    output::print(|output| Ok(lines.iter().try_for_each(|line| writeln!(output, "{line}"))?))
        .or_else(|error| if output::is_closed_pipe(&error) { Ok(()) } else { Err(error) })
}
