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

impl Fault {
    /// The path as people write it, such as `group[0].members[2]`.
    pub fn key(&self) -> String {
        let step = |step: &String| {
            if step.parse::<usize>().is_ok() { format!("[{step}]") } else { format!(".{step}") }
        };
        self.path.iter().map(step).collect::<String>().trim_start_matches('.').into()
    }
}
