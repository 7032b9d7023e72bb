//! Splitting a table's row into cells, as RFC 4180 has it.
//!
//! The `csv` crate accepts any input, so a stray quote would join rows in silence.

use std::mem;

use anyhow::{Context, Result, bail, ensure};

use super::{MOST_FIELDS, text_of};
use crate::formats::text::Lines;

const QUOTING: &str = "quote the whole cell and double each quote in it, or give `--no-quotes`";

#[derive(Clone, Copy)]
pub struct Separator {
    pub delimiter: char,
    /// Spaces around a cell are no part of it.
    pub is_padded: bool,
    pub has_quoting: bool,
}

#[derive(Default)]
pub struct Row {
    pub cells: Vec<String>,
    /// It has quotes that a spreadsheet would be unlikely to write, and so may be content.
    pub has_odd_quotes: bool,
}

/// The next row that has anything in it.
pub fn next_row(lines: &mut Lines<'_>, separator: Separator) -> Result<Option<Row>> {
    while lines.begin()? {
        let row = read_row(lines, separator)?;
        if row.cells.iter().any(|cell| !cell.trim().is_empty()) {
            return Ok(Some(row));
        }
    }
    Ok(None)
}

fn read_row(lines: &mut Lines<'_>, separator: Separator) -> Result<Row> {
    let Separator { delimiter, is_padded, has_quoting } = separator;
    let padding: &[char] = if is_padded { &[' '] } else { &[] };
    let (mut row, mut cell, mut is_quoted, mut read) = (Row::default(), String::new(), false, 0);
    let mut rest = text_of(lines.held(), "")?;
    loop {
        if has_quoting
            && !is_quoted
            && let Some(inside) = rest.trim_start_matches(padding).strip_prefix('"')
        {
            (rest, is_quoted) = (inside, true);
        }
        let after = if is_quoted {
            let Some((part, after)) = rest.split_once('"') else {
                cell += rest;
                cell += lines.ending();
                read += lines.held().len() + lines.ending().len();
                let more = lines.go_on(read).context("a quoted cell goes on too long")?;
                ensure!(more, "a quote is never closed; {QUOTING}");
                rest = text_of(lines.held(), "")?;
                continue;
            };
            cell += part;
            if let Some(after) = after.strip_prefix('"') {
                cell.push('"');
                rest = after;
                continue;
            }
            is_quoted = false;
            let could_be_rows = cell.contains(delimiter) && cell.contains(['\n', '\r']);
            row.has_odd_quotes |=
                could_be_rows || !cell.contains(['\t', '\n', '\r', '"', ',', ';']);
            after.trim_start_matches(' ')
        } else {
            let (part, after) = rest.split_at(rest.find(delimiter).unwrap_or(rest.len()));
            cell += part.trim_matches(padding);
            after
        };
        ensure!(row.cells.len() < MOST_FIELDS, "the row exceeds the limit of {MOST_FIELDS} fields");
        row.cells.push(mem::take(&mut cell));
        match after.strip_prefix(delimiter) {
            Some(next) => rest = next,
            None if after.is_empty() => return Ok(row),
            None => bail!("cell {} goes on after its closing quote; {QUOTING}", row.cells.len()),
        }
    }
}
