//! The trace in an input, whichever its format.

use anyhow::{Context, Result, ensure};

use super::{Args, Format};
use crate::formats::rows::{self, Rows, Wanted};
use crate::formats::text::Lines;
use crate::formats::trace::{self, Builder, Trace};
use crate::input::Input;
use crate::output;

const LONGEST_LINE: u64 = 1 << 20;

pub fn read(args: &Args, input: &Input) -> Result<Trace> {
    let mut lines = Lines::new(input.read("reading").0, LONGEST_LINE, "a line is one request")?;
    let wanted =
        [Wanted::new(args.key.as_deref(), "key"), Wanted::new(args.size.as_deref(), "size")];
    let has_columns = args.key.is_some() || args.size.is_some() || args.table.are_given();
    let first = lines.sample().next().ok().flatten().map(<[u8]>::to_vec);
    let is_json = first.as_deref().is_some_and(trace::is_json);
    ensure!(
        args.table.are_given() || !first.as_deref().is_some_and(trace::is_from_access_log),
        "this is an access log; pipe it through `awk '$8 ~ /^HTTP/ {{print $7, $10}}'` for its \
         paths and sizes"
    );
    let format = match args.format {
        Some(format) => format,
        None if is_json && !args.table.are_given() => Format::Jsonl,
        None if has_columns || rows::has_header(&lines, &wanted[0]) => Format::Csv,
        None => Format::Plain,
    };
    let (mut builder, remark) = (Builder::within(args.max_memory), |remark| {
        output::note(format_args!("{}: {remark}", input.name));
    });
    let mut rows = match format {
        Format::Plain => {
            ensure!(!has_columns, "a plain trace has no columns to choose");
            if let Some(delimiter) =
                trace::suspect_delimiter(&lines).filter(|_| args.format.is_none())
            {
                remark(format!(
                    "this looks like CSV, but `{delimiter}` is taken as part of the key; choose \
                     columns with `--key` and `--size`, or confirm with `--format plain`"
                ));
            }
            if args.format.is_none() && first.is_some_and(|it| it.eq_ignore_ascii_case(b"key")) {
                remark(
                    "line 1: taken for a request; if it is a header, give `--format csv`".into(),
                );
            }
            builder
                .add_lines(&mut lines)
                .with_context(|| format!("line {}", lines.line_number()))?;
            return builder.finish();
        }
        Format::Jsonl => Rows::of_json(lines, wanted),
        _ => Rows::of_table(lines, wanted, args.table.dialect(format == Format::Tsv))?,
    };
    let added = builder.add_rows(&mut rows, args.size.is_some());
    added.with_context(|| format!("line {}", rows.line_number()))?;
    let trace = builder.finish()?;
    rows.remarks.on_lines().for_each(remark);
    // One of the other fields may be the size.
    let lacks_size = !trace.has_sizes && args.size.is_none();
    if let Some(ignored) = rows.remarks.on_fields().filter(|_| lacks_size) {
        remark(format!("{ignored}; capacities count entries, unless `--size` chooses a field"));
    }
    Ok(trace)
}
