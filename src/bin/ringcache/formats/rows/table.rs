//! The rows of a table, such as CSV or TSV.

use anyhow::{Context, Result, ensure};

use super::cells::{Row, Separator, next_row};
use super::layout::{self, Dialect};
use super::{Field, Wanted, yield_to_chosen};
use crate::formats::remarks::Remarks;
use crate::formats::text::Lines;

pub struct Table<const N: usize> {
    separator: Separator,
    /// Where in a row each wanted field is.
    columns: [Option<usize>; N],
    header: Option<Vec<String>>,
    /// The number of cells in a row, once the first has shown it.
    width: Option<usize>,
    /// Nobody has said that there is no header.
    may_have_header: bool,
    /// Many programs write TSV with no quoting. A header in quotes shows that this one did not.
    may_lack_quoting: bool,
}

impl<const N: usize> Table<N> {
    pub fn open(
        lines: &mut Lines<'_>,
        wanted: &[Wanted; N],
        dialect: Dialect,
        remarks: &mut Remarks,
    ) -> Result<Self> {
        let layout = layout::find(lines, wanted, dialect)?;
        let mut table = Self {
            separator: Separator { has_quoting: !dialect.lacks_quoting, ..layout.separator },
            columns: wanted.each_ref().map(Wanted::index),
            header: None,
            width: None,
            may_have_header: dialect.has_header.is_none() && layout.header.is_none(),
            may_lack_quoting: layout.separator.delimiter == '\t',
        };
        if let Some(line) = layout.header {
            let read = table.read_header(lines, line, wanted, remarks);
            read.with_context(|| format!("line {}", lines.line_number()))?;
        }
        Ok(table)
    }

    fn read_header(
        &mut self,
        lines: &mut Lines<'_>,
        line: u64,
        wanted: &[Wanted; N],
        remarks: &mut Remarks,
    ) -> Result<()> {
        for number in 1..line {
            lines.begin()?;
            // Excel may name the delimiter in a line of its own.
            let title = lines.held();
            if title.iter().any(u8::is_ascii_alphanumeric) && !title.starts_with(b"sep=") {
                remarks.of_line(number, "skipped as a title above the header");
            }
        }
        let Row { cells: header, has_odd_quotes } =
            next_row(lines, self.separator)?.unwrap_or_default();
        self.may_lack_quoting &= !has_odd_quotes;
        for (column, wanted) in self.columns.iter_mut().zip(wanted) {
            let mut named = (0..header.len()).filter(|&i| wanted.is_named(&header[i]));
            *column = named.next().or(*column);
            ensure!(named.next().is_none(), "two columns are called {:?}", wanted.name);
        }
        yield_to_chosen(&mut self.columns, wanted, |a, b| a == b);
        self.width = Some(header.iter().rposition(|it| !it.is_empty()).map_or(0, |last| last + 1));
        self.header = Some(header);
        self.check_columns(remarks)
    }

    fn check_columns(&self, remarks: &mut Remarks) -> Result<()> {
        let width = self.width.unwrap_or(0);
        let last = self.columns.iter().flatten().max().map_or(0, |last| last + 1);
        ensure!(last <= width, "there is no column {last}, since the row has {width}");
        for unused in (0..width).filter(|&column| !self.columns.contains(&Some(column))) {
            let name =
                self.header.as_ref().map(|header| &header[unused]).filter(|it| !it.is_empty());
            remarks.ignore_field(name.unwrap_or(&(unused + 1).to_string()));
        }
        Ok(())
    }

    pub fn next(
        &mut self,
        lines: &mut Lines<'_>,
        remarks: &mut Remarks,
    ) -> Result<Option<[Option<Field>; N]>> {
        let row = loop {
            let Some(row) = next_row(lines, self.separator)? else { return Ok(None) };
            let line = lines.line_number();
            if row.has_odd_quotes && self.may_lack_quoting {
                remarks.of_line(
                    line,
                    "quotes were taken to enclose a cell; if they are content, give `--no-quotes`",
                );
            }
            if Some(&row.cells) == self.header.as_ref() {
                remarks.of_line(line, "skipped, since it repeats the header");
            } else if is_rule(&row.cells) {
                remarks.of_line(line, "skipped as a ruled line");
            } else {
                break row.cells;
            }
        };
        if self.width.is_none() {
            self.width = Some(row.len());
            self.check_columns(remarks)?;
            if self.may_have_header {
                let remark = "taken for data; say which it is with `--header` or `--no-header`";
                remarks.of_line(lines.line_number(), remark);
            }
        }
        let width = self.width.unwrap_or(0);
        ensure!(row.len() >= width, "the row has only {} of the table's {width} cells", row.len());
        ensure!(
            row[width..].iter().all(|cell| cell.trim().is_empty()),
            "the row has {} cells, and the table {width}; a cell that holds `{}` must be quoted",
            row.len(),
            self.separator.delimiter.escape_default()
        );
        let field = |text: &String| Field { text: text.clone(), is_blank: text.trim().is_empty() };
        Ok(Some(self.columns.map(|column| column.map(|column| field(&row[column])))))
    }
}

/// Whether a row is a rule, such as databases' shells and Markdown draw under the header.
fn is_rule(cells: &[String]) -> bool {
    let is_drawn =
        |cell: &String| cell.contains("---") && cell.chars().all(|it| "-+: ".contains(it));
    cells.iter().filter(|cell| !cell.is_empty()).all(is_drawn)
}
