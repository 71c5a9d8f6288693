//! Mistakes in definitions.

/// A mistake in a site file's tables, or in a definition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    /// The keys and list positions that lead to it, such as `group`, `0`, `members`, `2`.
    pub path: Vec<String>,
    /// What is wrong, and what to do.
    pub message: String,
}

/// A fault, and the row or definition that it is in if that is not plain from the request.
pub type Finding = (Option<String>, Fault);

/// How many faults of one change are reported. One mistake in a file can cause millions.
pub(crate) const MOST_REPORTED: usize = 20;
/// The most bytes in a reported message, which may quote a value of any length.
const LONGEST_MESSAGE: usize = 2000;

/// The first faults that a change has, and the count of the others.
#[derive(Debug, Default)]
pub struct Findings {
    first: Vec<Finding>,
    more: usize,
}

impl Findings {
    /// Adds a finding, or counts it if enough are reported.
    pub fn add(&mut self, (place, mut fault): Finding) {
        if self.first.len() == MOST_REPORTED {
            return self.count_more(1);
        }
        if fault.message.len() > LONGEST_MESSAGE {
            let text = &fault.message;
            let start = &text[..text.floor_char_boundary(LONGEST_MESSAGE / 2)];
            let end = &text[text.ceil_char_boundary(text.len() - LONGEST_MESSAGE / 2)..];
            fault.message = format!("{start}…{end}");
        }
        self.first.push((place, fault));
    }

    pub(crate) fn count_more(&mut self, more: usize) {
        self.more += more;
    }

    /// Whether there is no fault.
    pub fn is_empty(&self) -> bool {
        self.first.is_empty()
    }

    /// The key of the first fault, such as `members[2]`, if it has one.
    pub fn first_key(&self) -> Option<String> {
        self.first.first().map(|(_, fault)| fault.key()).filter(|key| !key.is_empty())
    }

    /// A line for each reported fault, and one that counts the others.
    pub fn lines(&self) -> Vec<String> {
        let line = |(place, fault): &Finding| {
            let parts = [place.clone().unwrap_or_default(), fault.key(), fault.message.clone()];
            parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(": ")
        };
        let more = (self.more > 0).then(|| format!("and {} more", self.more));
        self.first.iter().map(line).chain(more).collect()
    }
}

impl From<Finding> for Findings {
    fn from(finding: Finding) -> Self {
        let mut findings = Self::default();
        findings.add(finding);
        findings
    }
}

impl Fault {
    /// The path as people write it, such as `group[0].members[2]`.
    pub fn key(&self) -> String {
        let step = |step: &String| {
            if step.parse::<usize>().is_ok() { format!("[{step}]") } else { format!(".{step}") }
        };
        self.path.iter().map(step).collect::<String>().trim_start_matches('.').into()
    }
}
