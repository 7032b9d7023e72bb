use std::fmt;

/// No more problems than this are described. All are counted.
const MAX_LISTED: usize = 1000;

/// What [`Cache::check`](crate::Cache::check) found.
#[derive(Clone, Debug, Default)]
#[must_use = "damage is in the report, and is not an error"]
pub struct Report {
    problems: Vec<Problem>,
    problem_count: u64,
    pub(crate) entries: u64,
    pub(crate) needs_recovery: bool,
    pub(crate) complete: bool,
}

impl Report {
    pub(crate) fn add(&mut self, problem: Problem) {
        self.problem_count += 1;
        if self.problems.len() < MAX_LISTED {
            self.problems.push(problem);
        }
    }

    /// Whether no damage was found.
    pub fn is_sound(&self) -> bool {
        self.problem_count == 0
    }

    /// The first thousand problems.
    pub fn problems(&self) -> &[Problem] {
        &self.problems
    }

    /// The number of problems.
    pub fn problem_count(&self) -> u64 {
        self.problem_count
    }

    /// The number of entries that the index leads to, expired ones included.
    pub fn entries(&self) -> u64 {
        self.entries
    }

    /// Whether the next writer will first recover the file, after a reboot, a copy or a kill.
    /// That is not damage. The check was of what recovery will give.
    pub fn needs_recovery(&self) -> bool {
        self.needs_recovery
    }

    /// False if writers were at work, so that the header's totals could not be compared with the
    /// index. Check under a [shared guard](crate::Cache::lock_shared) to rule that out.
    pub fn is_complete(&self) -> bool {
        self.complete
    }
}

/// One piece of damage. It prints as where it is and what is wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    offset: u64,
    detail: String,
    key: Option<Vec<u8>>,
}

impl Problem {
    pub(crate) fn new(offset: u64, detail: impl Into<String>) -> Self {
        Self { offset, detail: detail.into(), key: None }
    }

    pub(crate) fn of_key(self, key: Vec<u8>) -> Self {
        Self { key: Some(key), ..self }
    }

    /// Where in the file the damaged part starts.
    pub fn file_offset(&self) -> u64 {
        self.offset
    }

    /// The key that it costs, if that can be read.
    pub fn key(&self) -> Option<&[u8]> {
        self.key.as_deref()
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "offset {}: {}", self.offset, self.detail)?;
        self.key().map_or(Ok(()), |key| write!(f, " (key \"{}\")", key.escape_ascii()))
    }
}
