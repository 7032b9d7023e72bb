use std::io::{self, Write};

const BAR_LEN: u64 = 40;

/// One row for each count from the first that is not zero to the last.
pub fn write(
    output: &mut impl Write,
    title: &str,
    counts: &[u64],
    label: fn(usize) -> String,
) -> io::Result<()> {
    let mut used = (0..counts.len()).filter(|&index| counts[index] > 0);
    let Some(first) = used.next() else { return Ok(()) };
    let last = used.next_back().unwrap_or(first);
    let most = counts.iter().copied().max().unwrap_or(1);
    let (label_width, count_width) = (label(last).len(), most.to_string().len());

    writeln!(output, "\n{title}")?;
    for (index, count) in (first..).zip(&counts[first..=last]) {
        let bar = "#".repeat((count * BAR_LEN).div_ceil(most) as usize);
        let row = format!("  {:>label_width$}  {count:>count_width$} {bar}", label(index));
        writeln!(output, "{}", row.trim_end())?;
    }
    Ok(())
}
