//! JSON Lines: one object a line, which can hold all that an entry has.
//!
//! ```text
//! {"key":"k","value_base64":"/w==","expires":"2100-01-01T00:00:00Z","stamp":7,"append":true}
//! ```

use std::io::{self, Cursor, Read, Seek, Write};

use super::{Record, json};

/// One byte of an entry can take six in a line, as `\u0000` does.
const MAX_ESCAPE_LEN: u64 = 6;
const ROOM_FOR_OTHER_FIELDS: u64 = 64 << 10;

/// A line that is any longer cannot be an entry of this many bytes.
pub fn longest_line(entry_bytes: u64) -> u64 {
    entry_bytes * MAX_ESCAPE_LEN + ROOM_FOR_OTHER_FIELDS
}

pub fn write(output: &mut impl Write, record: &mut Record<impl Read + Seek>) -> io::Result<()> {
    output.write_all(b"{")?;
    json::write_member(output, "key", &mut Cursor::new(&record.key))?;
    output.write_all(b",")?;
    json::write_member(output, "value", &mut record.value)?;
    if let Some(expiry) = record.expiry {
        write!(output, ",\"expires\":\"{}\"", humantime::format_rfc3339(expiry))?;
    }
    if record.stamp != 0 {
        write!(output, ",\"stamp\":{}", record.stamp)?;
    }
    if record.appends {
        output.write_all(b",\"append\":true")?;
    }
    output.write_all(b"}\n")
}
