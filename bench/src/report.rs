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
        let decimals = usize::from(value < 100.0 && unit != "ns") + usize::from(value < 10.0);
        format!("{value:.decimals$} {unit} ±{spread:.0}%")
    }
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
            let lead = lead(row).map_or("-".into(), |lead| format!("{lead:.2}"));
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

    /// A bar for each workload's lead, on a log scale that starts from level.
    pub fn chart(&self) -> String {
        const LEVEL: f64 = 400.0;
        let leads: Vec<_> =
            self.0.iter().filter_map(|(workload, row)| Some((workload, lead(row)?))).collect();
        let height = 50 + 24 * leads.len();
        let mut svg = format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='760' height='{height}' font-family='sans-serif' font-size='13'>\n\
             <rect width='760' height='{height}' fill='white'/>\n\
             <text x='{LEVEL}' y='22' text-anchor='middle' font-weight='bold'>Times faster than the best of LMDB, tdb and SQLite (log scale)</text>\n"
        );
        for (row, (workload, lead)) in leads.iter().enumerate() {
            let (y, end) = (40 + 24 * row, LEVEL + (lead.log2() * 60.0).clamp(-150.0, 310.0));
            let (x, width, colour) = (
                end.min(LEVEL),
                (end - LEVEL).abs(),
                if *lead < 1.0 { "#c8553d" } else { "#2a7f8e" },
            );
            let (text_y, label_x) = (y + 13, end.max(LEVEL) + 6.0);
            writeln!(svg, "<text x='240' y='{text_y}' text-anchor='end'>{workload}</text>")
                .unwrap();
            writeln!(
                svg,
                "<rect x='{x:.0}' y='{y}' width='{width:.0}' height='17' fill='{colour}'/>"
            )
            .unwrap();
            writeln!(svg, "<text x='{label_x:.0}' y='{text_y}'>{lead:.2}</text>").unwrap();
        }
        svg + &format!("<path d='M{LEVEL} 34V{}' stroke='black'/>\n</svg>\n", height - 10)
    }
}
