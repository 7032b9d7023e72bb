//! Finding a table's delimiter and header, from its first lines.

use anyhow::{Result, bail, ensure};

use super::Wanted;
use super::cells::{Separator, next_row};
use crate::formats::remarks::listed;
use crate::formats::text::Lines;

pub const DELIMITERS: [char; 4] = ['\t', ',', ';', '|'];
/// A header is looked for among so many rows.
const SAMPLE_ROWS: usize = 30;

/// What the user has said of a table.
#[derive(Clone, Copy, Default)]
pub struct Dialect {
    pub delimiter: Option<char>,
    pub has_header: Option<bool>,
    /// A quote is content like any other character.
    pub lacks_quoting: bool,
}

#[derive(Clone, Copy)]
pub struct Layout {
    pub separator: Separator,
    /// The line on which the header begins.
    pub header: Option<u64>,
}

/// A row of the sample, and the line on which it begins.
type Row = (u64, Vec<String>);

impl Wanted {
    /// Its place in a row, if it was chosen by number.
    pub(super) fn index(&self) -> Option<usize> {
        self.name.parse::<usize>().ok().filter(|_| self.is_chosen)?.checked_sub(1)
    }

    pub(super) fn is_named(&self, heading: &str) -> bool {
        heading.trim().to_lowercase() == self.name.trim().to_lowercase()
    }
}

pub fn find(lines: &Lines<'_>, wanted: &[Wanted], dialect: Dialect) -> Result<Layout> {
    let delimiters = dialect.delimiter.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref);
    // The key and the chosen columns must be there.
    let needed = wanted.iter().enumerate().filter(|(i, it)| *i == 0 || it.is_chosen);
    let needed = Vec::from_iter(needed.map(|(_, it)| it.clone()));
    let least_width = needed.iter().filter_map(Wanted::index).max().map_or(1, |last| last + 1);
    if needed.iter().all(|it| it.index().is_some()) {
        return by_shape(lines, delimiters, least_width, dialect.has_header == Some(true));
    }
    ensure!(dialect.has_header != Some(false), "with no header, choose each column by its number");
    let found = find_header(lines, &needed, delimiters, 2);
    if let Some(layout) = found.or_else(|| find_header(lines, &needed, delimiters, 1)) {
        return Ok(layout);
    }
    let names = listed(needed.iter().filter(|it| it.index().is_none()).map(|it| &it.name));
    let shapes = delimiters.iter().map(|&delimiter| regular_rows(lines, delimiter, 2));
    match shapes.max_by_key(Vec::len).as_deref().and_then(<[Row]>::first) {
        Some((line, row)) => bail!(
            "the input looks like a table, but no header has the column {names}; line {line} has \
             {}; choose each column by its name or its number, as in `--key 1`",
            listed(row)
        ),
        None => {
            bail!("the input is text, but neither JSON Lines nor a table with a column {names}")
        }
    }
}

/// The first row of at least this width that has each of the names.
pub fn find_header(
    lines: &Lines<'_>,
    needed: &[Wanted],
    delimiters: &[char],
    least_width: usize,
) -> Option<Layout> {
    let is_header = |row: &[String]| {
        let is_there =
            |it: &Wanted| it.index().is_some() || row.iter().any(|cell| it.is_named(cell));
        row.len() >= least_width && needed.iter().all(is_there)
    };
    let layouts = delimiters.iter().filter_map(|&delimiter| {
        let (line, _) = rows(lines, delimiter, true).find(|(_, row)| is_header(row))?;
        let as_written = rows(lines, delimiter, false).find(|row| row.0 == line);
        let is_padded = as_written.is_none_or(|(_, row)| row.iter().any(|it| it.trim() != it));
        Some(Layout {
            separator: Separator { delimiter, is_padded, has_quoting: true },
            header: Some(line),
        })
    });
    layouts.min_by_key(|layout| layout.header)
}

/// With no names to go by, the delimiter is the one that gives the most rows of one width.
fn by_shape(
    lines: &Lines<'_>,
    delimiters: &[char],
    least_width: usize,
    has_header: bool,
) -> Result<Layout> {
    let shape = |&delimiter: &char| (delimiter, regular_rows(lines, delimiter, least_width.max(2)));
    let mut shapes = Vec::from_iter(delimiters.iter().map(shape));
    shapes.sort_by_key(|(_, rows)| std::cmp::Reverse(rows.len()));
    let (delimiter, rows) = &shapes[0];
    // Tabs are seldom content.
    if let Some((other, its_rows)) = shapes.get(1).filter(|_| *delimiter != '\t') {
        ensure!(
            rows.is_empty() || its_rows.len() < rows.len(),
            "the delimiter could be `{delimiter}` or `{other}`; name it with `--delimiter`"
        );
    }
    let is_full = |row: &&Row| row.1.iter().filter(|cell| !cell.is_empty()).count() > 1;
    let header = has_header.then(|| rows.iter().find(is_full).map_or(1, |(line, _)| *line));
    Ok(Layout {
        separator: Separator { delimiter: *delimiter, is_padded: false, has_quoting: true },
        header,
    })
}

/// The sample's rows of the commonest width, among rows of at least `least_width` cells.
fn regular_rows(lines: &Lines<'_>, delimiter: char, least_width: usize) -> Vec<Row> {
    let mut rows = Vec::from_iter(rows(lines, delimiter, false));
    rows.retain(|(_, row)| row.len() >= least_width);
    let widths = Vec::from_iter(rows.iter().map(|(_, row)| row.len()));
    let commonest =
        widths.iter().max_by_key(|&width| widths.iter().filter(|&it| it == width).count());
    rows.retain(|(_, row)| Some(&row.len()) == commonest);
    rows
}

/// A row that this delimiter cannot split is left out.
fn rows(lines: &Lines<'_>, delimiter: char, is_padded: bool) -> impl Iterator<Item = Row> {
    let mut sample = lines.sample();
    (0..SAMPLE_ROWS).filter_map(move |_| {
        let row =
            next_row(&mut sample, Separator { delimiter, is_padded, has_quoting: true }).ok()??;
        Some((sample.line_number(), row.cells))
    })
}
