//! Rows of named fields, from JSON Lines or from a table such as CSV.

mod cells;
mod layout;
mod long_string;
mod object;
mod table;

use anyhow::{Result, anyhow};

use super::remarks::Remarks;
use super::text::Lines;
pub use layout::{DELIMITERS, Dialect};
pub use long_string::LongString;
use table::Table;

/// As many as a spreadsheet has columns.
const MOST_FIELDS: usize = 16_384;

/// A field to look for: its name or, in a table, its number from 1.
#[derive(Clone, Debug)]
pub struct Wanted {
    pub name: String,
    /// The user has named it, so it must be there.
    pub is_chosen: bool,
}

impl Wanted {
    pub fn new(chosen: Option<&str>, default: &str) -> Self {
        Self { name: chosen.unwrap_or(default).to_owned(), is_chosen: chosen.is_some() }
    }
}

/// A field's content. JSON that is not a string is kept as written, so no digit of it is lost.
#[derive(Clone, Debug)]
pub struct Field {
    pub text: String,
    /// It is JSON's `null`, or an empty cell.
    pub is_blank: bool,
}

/// Gives the `N` wanted fields of each row. The first is the key.
pub struct Rows<'a, const N: usize> {
    lines: Lines<'a>,
    wanted: [Wanted; N],
    table: Option<Table<N>>,
    pub remarks: Remarks,
}

impl<'a, const N: usize> Rows<'a, N> {
    pub fn of_json(lines: Lines<'a>, wanted: [Wanted; N]) -> Self {
        Self { lines, wanted, table: None, remarks: Remarks::default() }
    }

    /// Reads up to the end of the header.
    pub fn of_table(mut lines: Lines<'a>, wanted: [Wanted; N], dialect: Dialect) -> Result<Self> {
        let mut remarks = Remarks::default();
        let table = Some(Table::open(&mut lines, &wanted, dialect, &mut remarks)?);
        Ok(Self { lines, wanted, table, remarks })
    }

    pub fn name(&self, field: usize) -> &str {
        &self.wanted[field].name
    }

    /// The number of the line on which the last row began, counting from 1.
    pub fn line_number(&self) -> u64 {
        self.lines.line_number()
    }

    pub fn next(&mut self) -> Result<Option<[Option<Field>; N]>> {
        self.next_streaming(&[], |_| Ok(()))
    }

    /// A long string of JSON in one of the `streamed` fields goes to `stream`, which must read it
    /// all. The row has an empty string in its place.
    pub fn next_streaming(
        &mut self,
        streamed: &[usize],
        mut stream: impl FnMut(LongString<'_>) -> Result<()>,
    ) -> Result<Option<[Option<Field>; N]>> {
        let Self { lines, wanted, table, remarks } = self;
        if let Some(table) = table {
            return table.next(lines, remarks);
        }
        let mut is_whole = true;
        let line = lines.next_shortened(&mut |line, input| {
            let names = streamed.iter().map(|&field| &*wanted[field].name);
            let names = Vec::from_iter(names.filter(|&name| name != wanted[0].name));
            let long = LongString::take(line, input, &names);
            is_whole = long.is_none();
            long.map_or(Ok(()), &mut stream)
        })?;
        line.map(|line| object::parse(line, is_whole, wanted, remarks)).transpose()
    }
}

/// Whether the input is empty, or one of its first lines is like JSON. A table's title may start
/// with a bracket too.
pub fn looks_like_json(lines: &Lines<'_>) -> bool {
    let mut sample = lines.sample();
    match sample.next() {
        Ok(Some([b'[', rest @ ..])) => !rest.first().is_some_and(u8::is_ascii_alphabetic),
        Ok(Some([b'{', ..]) | None) => true,
        Ok(Some([b'#' | b'/' | b'`', ..])) => {
            sample.next().is_ok_and(|it| it.is_some_and(|it| it.starts_with(b"{\"")))
        }
        _ => false,
    }
}

/// Whether one of the first lines names a column `key` among others.
pub fn has_header(lines: &Lines<'_>, key: &Wanted) -> bool {
    layout::find_header(lines, std::slice::from_ref(key), &DELIMITERS, 2).is_some()
}

/// A field that the user has chosen loses any meaning that its name would give it. It may still
/// serve as the key.
fn yield_to_chosen<T: Copy>(found: &mut [Option<T>], wanted: &[Wanted], is_same: fn(T, T) -> bool) {
    let chosen = found.iter().zip(wanted).filter(|(_, wanted)| wanted.is_chosen);
    let chosen = Vec::from_iter(chosen.filter_map(|(found, _)| *found));
    for (found, _) in found.iter_mut().zip(wanted).skip(1).filter(|(_, it)| !it.is_chosen) {
        found.take_if(|found| chosen.iter().any(|&it| is_same(it, *found)));
    }
}

fn text_of<'a>(bytes: &'a [u8], way_out: &str) -> Result<&'a str> {
    str::from_utf8(bytes).map_err(|error| {
        anyhow!("byte {} is not UTF-8; save the file as UTF-8{way_out}", error.valid_up_to() + 1)
    })
}
