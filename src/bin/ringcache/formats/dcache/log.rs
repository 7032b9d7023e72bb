//! The transaction log after the ring: tagged entries up to a zero byte.

use std::io::{Read, Seek};

use anyhow::{Context, Result, bail, ensure};

use super::Located;
use super::ring::Ring;
use super::source::Source;

/// Applies the entries that no earlier replay has, and counts them.
pub fn replay(source: &mut Source<impl Read + Seek>, offset: u64, ring: &mut Ring) -> Result<u64> {
    if offset == source.len {
        return Ok(0);
    }
    source.go_to(offset)?;
    let mut applied = 0;
    loop {
        let offset = source.offset();
        let damaged = || format!("the pending log is damaged at offset {offset}");
        let [tag] = source.array().with_context(damaged)?;
        if tag == 0 {
            return Ok(applied);
        }
        replay_entry(source, tag, ring).with_context(damaged)?;
        applied += u64::from(tag.is_ascii_uppercase());
    }
}

/// dcache lowers the case of a tag once the entry is applied.
fn replay_entry(source: &mut Source<impl Read + Seek>, tag: u8, ring: &mut Ring) -> Result<()> {
    if !b"EeDd".contains(&tag) {
        bail!("`{}` is not the tag of an entry", tag.escape_ascii());
    }
    let (time_or_offset, key_len) = (source.u64()?, source.u32()?);
    ensure!(key_len > 0, "the key is empty");
    let key = source.span(key_len)?;
    match tag {
        b'E' | b'e' => {
            let value_len = source.u32()?;
            let record = Located { key, value: source.span(value_len)?, time: time_or_offset };
            if tag == b'E' { ring.add(record) } else { Ok(()) }
        }
        b'D' => {
            let next = source.offset();
            ring.delete(time_or_offset, |found| {
                Ok(found.len == key.len && source.copy(found)? == source.copy(key)?)
            })?;
            source.go_to(next)
        }
        _ => Ok(()),
    }
}
