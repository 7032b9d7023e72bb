//! dcache's 64-bit time field, which is a deadline only if it is a TAI64 label.

use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

const LABELS: Range<u64> = 1 << 62..1 << 63;
/// dcache ignores the leap seconds since 1972, and so must whoever reads its labels.
const UNIX_EPOCH_LABEL: u64 = LABELS.start + 10;

/// The expiry that a time field stands for, if any. Labels before 1970 all give 1970.
pub fn expiry_of(time: u64) -> Option<SystemTime> {
    let seconds = LABELS.contains(&time).then(|| time.saturating_sub(UNIX_EPOCH_LABEL))?;
    UNIX_EPOCH.checked_add(Duration::from_secs(seconds))
}

/// The label of an expiry, rounded up so that a dump never shortens an entry's life.
pub fn label_of(expiry: SystemTime) -> u64 {
    let since = expiry.duration_since(UNIX_EPOCH).unwrap_or_default();
    UNIX_EPOCH_LABEL + since.as_secs() + u64::from(since.subsec_nanos() > 0)
}
