//! What a reader passed over or had to assume, gathered so that each kind is said once.

use std::collections::{BTreeMap, BTreeSet};

const MOST_NAMES: usize = 100;
const LONGEST_NAME: usize = 60;

#[derive(Default)]
pub struct Remarks {
    ignored: BTreeSet<String>,
    has_ignored_more: bool,
    /// How often each remark applies, and the line where it first did.
    of_lines: BTreeMap<&'static str, (u64, u64)>,
}

impl Remarks {
    pub fn ignore_field(&mut self, name: &str) {
        let name = shortened(name);
        if self.ignored.contains(name) {
            return;
        }
        match self.ignored.len() {
            MOST_NAMES => self.has_ignored_more = true,
            _ => _ = self.ignored.insert(name.to_owned()),
        }
    }

    pub fn of_line(&mut self, line: u64, remark: &'static str) {
        self.of_lines.entry(remark).or_insert((0, line)).0 += 1;
    }

    /// What there is to say of lines.
    pub fn on_lines(&self) -> impl Iterator<Item = String> {
        self.of_lines.iter().map(|(remark, &(count, first))| match count {
            1 => format!("line {first}: {remark}"),
            _ => format!("line {first} and {} more: {remark}", count - 1),
        })
    }

    pub fn on_fields(&self) -> Option<String> {
        let plural = if self.ignored.len() > 1 { "s" } else { "" };
        let more = if self.has_ignored_more { ", and more" } else { "" };
        let names = listed(&self.ignored);
        (!self.ignored.is_empty())
            .then(|| format!("ignored the unknown field{plural} {names}{more}"))
    }
}

pub fn listed<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    let names = names.into_iter().take(MOST_NAMES).map(|name| format!("{:?}", shortened(name)));
    Vec::from_iter(names).join(", ")
}

fn shortened(name: &str) -> &str {
    name.char_indices().nth(LONGEST_NAME).map_or(name, |(end, _)| &name[..end])
}
