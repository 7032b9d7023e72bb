//! Times and durations as text.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail, ensure};

/// Later than any expiry that a cache keeps, and early enough for `SystemTime` and RFC 3339.
const LONGEST: Duration = Duration::from_secs(1000 * 365 * 24 * 60 * 60);
/// In seconds since 1970, this is the year 2001. So is a thousand times as much in milliseconds.
pub const LEAST_LIKELY_TIME: Duration = Duration::from_secs(1_000_000_000);

/// `90s`, `2h` or `1h 30m`.
pub fn parse_with_units(text: &str) -> Result<Duration> {
    ensure!(!text.contains('M'), "`M` is unclear; write `m` for minutes, or `months`");
    humantime::parse_duration(text)
        .or_else(|error| bail!("{error}; write a duration like 90s or 2h"))
}

/// A bare number counts in `unit`, or else in seconds.
pub fn parse_ttl(text: &str, unit: Option<Duration>) -> Result<Duration> {
    parse_number(text, unit).map_or_else(|| parse_with_units(text), Ok).map(|ttl| ttl.min(LONGEST))
}

/// With no `unit`, a number that is an unlikely time in seconds is refused.
pub fn parse_time(text: &str, unit: Option<Duration>) -> Result<SystemTime> {
    let number = parse_number(text, unit);
    if let Some(since) = number.filter(|_| unit.is_none()) {
        ensure!(
            since >= LEAST_LIKELY_TIME,
            "{text} seconds since 1970 is long past; give a lifetime as \"ttl\", leave the field \
             out for no expiry, or confirm with `--time-unit s`"
        );
        ensure!(
            since < 1000 * LEAST_LIKELY_TIME,
            "{text} looks like milliseconds or a finer unit; name the unit, as in `--time-unit ms`"
        );
    }
    let since = number.or_else(|| parse_rfc3339(text));
    since
        .map(|since| UNIX_EPOCH + since.min(LONGEST))
        .context("give a time like 2100-01-01T00:00:00Z or ...+05:30, or seconds since 1970")
}

fn parse_number(text: &str, unit: Option<Duration>) -> Option<Duration> {
    let per_second = unit.map_or(1, |unit| Duration::from_secs(1).as_nanos() / unit.as_nanos());
    match text.parse() {
        Ok(whole) => Some(Duration::from_secs(whole)),
        Err(_) => Duration::try_from_secs_f64(text.parse().ok()?).ok(),
    }
    .map(|count| count / per_second as u32)
}

/// The time since 1970. `humantime` knows only UTC, and a time with no zone would be a guess.
fn parse_rfc3339(text: &str) -> Option<Duration> {
    let since_1970 =
        |text: &str| humantime::parse_rfc3339_weak(text).ok()?.duration_since(UNIX_EPOCH).ok();
    if text.ends_with('Z') {
        return since_1970(text);
    }
    let (local, zone) =
        text.split_at(text.rfind(['+', '-']).filter(|&at| at > "2100-01-01".len())?);
    let (sign, digits) = zone.split_at(1);
    let digits = digits.replace(':', "");
    let (hours, minutes) = digits.split_at_checked(2)?;
    let offset = since_1970(&format!("1970-01-01T{hours}:{minutes:0<2}:00"))?;
    match sign {
        "+" => Some(since_1970(local)?.saturating_sub(offset)),
        "-" => Some(since_1970(local)? + offset),
        _ => None,
    }
}
