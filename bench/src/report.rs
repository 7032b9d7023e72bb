//! Medians and their spread, as Markdown and as a chart.

use std::fmt::Write;

use crate::peers::{Peer, Ringcache};

/// Samples by workload and subject, each in the order first seen.
#[derive(Default)]
pub struct Results(Vec<(&'static str, Vec<(&'static str, Samples)>)>);

#[derive(Default)]
struct Samples(Vec<f64>);

impl Samples {
    fn median(&self) -> f64 {
        (self.0[(self.0.len() - 1) / 2] + self.0[self.0.len() / 2]) / 2.0
    }

    /// The median, and half the range as a share of it.
    fn describe(&self, workload: &str) -> String {
        let median = self.median();
        let spread = 50.0 * (self.0[self.0.len() - 1] - self.0[0]) / median;
        let (value, unit) = match median {
            _ if workload.contains(", in ") => return format!("{median:.1}"),
            ..1e3 => (median, "ns"),
            ..1e6 => (median / 1e3, "µs"),
            _ => (median / 1e6, "ms"),
        };
        format!("{} {unit} ±{spread:.0}%", two_digits(value))
    }
}

/// Runs differ by a tenth or more, so a third digit would be noise.
fn two_digits(value: f64) -> String {
    let exponent = value.max(0.1).log10().floor() as i32 - 1;
    let rounded = (value / 10f64.powi(exponent)).round() * 10f64.powi(exponent);
    format!("{rounded:.*}", (-exponent).max(0) as usize)
}

fn named<'a, T: Default>(list: &'a mut Vec<(&'static str, T)>, name: &'static str) -> &'a mut T {
    let index = list.iter().position(|(known, _)| *known == name).unwrap_or_else(|| {
        list.push((name, T::default()));
        list.len() - 1
    });
    &mut list[index].1
}

/// The best peer's time over ringcache's.
fn lead(row: &[(&str, Samples)]) -> Option<f64> {
    let medians = |ours| {
        row.iter()
            .filter(move |(name, _)| (*name == Ringcache::NAME) == ours)
            .map(|it| it.1.median())
    };
    Some(medians(false).min_by(f64::total_cmp)? / medians(true).next()?)
}

impl Results {
    pub fn add(&mut self, workload: &'static str, subject: &'static str, value: f64) {
        let samples = &mut named(named(&mut self.0, workload), subject).0;
        samples.insert(samples.partition_point(|&known| known < value), value);
    }

    pub fn comparison(&self) -> String {
        let Some((_, first)) = self.0.first() else { return String::new() };
        let names: Vec<_> = first.iter().map(|(name, _)| *name).collect();
        let mut table = format!(
            "| Workload | {} | Lead |\n|---|{}\n",
            names.join(" | "),
            "--:|".repeat(names.len() + 1)
        );
        for (workload, row) in &self.0 {
            let cell = |name: &&str| {
                row.iter().find(|it| it.0 == *name).map_or("-".into(), |it| it.1.describe(workload))
            };
            let lead = lead(row).map_or("-".into(), two_digits);
            writeln!(
                table,
                "| {workload} | {} | {lead} |",
                Vec::from_iter(names.iter().map(cell)).join(" | ")
            )
            .unwrap();
        }
        table
    }

    pub fn list(&self) -> String {
        let mut list = String::new();
        for (workload, row) in &self.0 {
            let cells =
                row.iter().map(|(name, samples)| format!("{name}: {}", samples.describe(workload)));
            writeln!(list, "- {workload}. {}", Vec::from_iter(cells).join("; ")).unwrap();
        }
        list
    }

    /// A bar for each workload's lead, on a log scale that starts from a line at 1×.
    pub fn chart(&self) -> String {
        const TICKS: [f64; 8] = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0];
        let x_of = |lead: f64| 400.0 + lead.clamp(0.2, 32.0).log2() * 62.0;
        let leads =
            Vec::from_iter(self.0.iter().filter_map(|(name, row)| Some((name, lead(row)?))));
        let (level, axis) = (x_of(1.0), 44 + 24 * leads.len());
        let mut svg = format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='760' height='{0}' font-family='sans-serif' font-size='13'>\n\
             <rect width='760' height='{0}' fill='white'/>\n\
             <text x='380' y='22' text-anchor='middle' font-weight='bold'>ringcache's speed, as times that of the best of LMDB, tdb and SQLite</text>\n",
            axis + 30
        );
        for tick in TICKS {
            let (x, y) = (x_of(tick), axis + 18);
            writeln!(svg, "<path d='M{x} 34V{}' stroke='#ddd'/>", axis + 4).unwrap();
            writeln!(svg, "<text x='{x}' y='{y}' text-anchor='middle'>{tick}×</text>").unwrap();
        }
        for (row, &(workload, lead)) in leads.iter().enumerate() {
            let (top, end) = (40 + 24 * row, x_of(lead));
            let (y, label_x) = (top + 13, end.max(level) + 6.0);
            let colour = if lead < 1.0 { "#c8553d" } else { "#2a7f8e" };
            writeln!(svg, "<text x='245' y='{y}' text-anchor='end'>{workload}</text>").unwrap();
            writeln!(svg, "<path d='M{level} {top}H{end:.0}v17H{level}z' fill='{colour}'/>")
                .unwrap();
            writeln!(svg, "<text x='{label_x:.0}' y='{y}'>{}×</text>", two_digits(lead)).unwrap();
        }
        svg + &format!("<path d='M{level} 34V{axis}M255 {axis}H720' stroke='black'/>\n</svg>\n")
    }
}
