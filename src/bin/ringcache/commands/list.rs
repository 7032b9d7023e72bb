use std::ffi::OsString;
use std::io::{self, Cursor, Write};

use ringcache::Metadata;

use super::{DONE, Outcome};
use crate::arguments::{CacheFile, Spelling};
use crate::escape::{Escaped, Hex};
use crate::formats::json;
use crate::output::{self, Output};

/// Print the key of each entry, oldest first, one a line
///
/// Bytes that are not readable text are escaped. No lock is held, so a pager delays no writer.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache list app.cache --long --prefix session:
  ringcache list app.cache --json | jq .size
  ringcache list app.cache --null | xargs -0 -n 1 ringcache get app.cache --")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// Put the value's size, the expiry, the stamp and the file position before each key
    #[arg(short, long)]
    long: bool,
    /// Only keys that start with this
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: OsString,
    /// One JSON object a line, with all that --long shows
    #[arg(long, conflicts_with_all = ["long", "null"])]
    json: bool,
    /// End each key with a zero byte, and leave it raw unless the output is a terminal
    #[arg(short = '0', long)]
    null: bool,
    #[command(flatten)]
    spelling: Spelling,
}

pub fn run(args: Args) -> Outcome {
    let prefix = args.spelling.decode(&args.prefix)?;
    let entries = args.file.open_read_only()?.iter()?.keys();
    let raw = args.null && !output::is_terminal();
    output::print(|output| {
        for entry in entries {
            let (key, metadata) = entry?;
            if !key.starts_with(&prefix) {
                continue;
            }
            if args.json {
                write_json(output, &key, metadata)?;
                continue;
            }
            if args.long {
                write_columns(output, metadata)?;
            }
            if args.spelling.hex {
                write!(output, "{}", Hex(&key))?;
            } else if raw {
                output.write_all(&key)?;
            } else {
                write!(output, "{}", Escaped(&key))?;
            }
            output.write_all(if args.null { b"\0" } else { b"\n" })?;
        }
        DONE
    })
}

fn write_columns(output: &mut Output, metadata: Metadata) -> io::Result<()> {
    let expiry = metadata.expiry().map(|time| humantime::format_rfc3339_seconds(time).to_string());
    let (size, stamp, position) = (metadata.value_len(), metadata.stamp(), metadata.file_offset());
    write!(
        output,
        "{size:>10} {:>20} {stamp:>20} {position:>13} ",
        expiry.as_deref().unwrap_or("-")
    )
}

fn write_json(output: &mut Output, key: &[u8], metadata: Metadata) -> io::Result<()> {
    output.write_all(b"{")?;
    json::write_member(output, "key", &mut Cursor::new(key))?;
    write!(output, r#","size":{},"expires":"#, metadata.value_len())?;
    match metadata.expiry() {
        Some(time) => write!(output, "\"{}\"", humantime::format_rfc3339(time))?,
        None => output.write_all(b"null")?,
    }
    writeln!(output, r#","stamp":{},"position":{}}}"#, metadata.stamp(), metadata.file_offset())
}
