//! `talkplane client`, typed at.

use super::{BINARY, Lab, Process, SIP, eventually, id};
use std::io::Write;
use std::process::{ChildStdin, Command};

pub struct Console {
    pub process: Process,
    pub keys: ChildStdin,
    /// How much of its output has been checked.
    seen: usize,
}

/// A user's `talkplane client`, with no password yet.
pub fn bare_client_command(lab: &Lab, name: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.args(["client", "--server", SIP, "--local-address", "198.51.100.10"]);
    command.args(["--user", &id(name)]).current_dir(&lab.folder);
    command
}

pub fn client_command(lab: &Lab, name: &str) -> Command {
    let mut command = bare_client_command(lab, name);
    command.args(["--password", &format!("{name}-secret")]);
    command
}

/// Spells out each `@name`.
pub fn expand(text: &str) -> String {
    let word = |word: &str| {
        let name = word.trim_end_matches([',', ';', ':']);
        name.strip_prefix('@').map_or(word.into(), |user| id(user) + &word[name.len()..])
    };
    text.split(' ').map(word).collect::<Vec<_>>().join(" ")
}

impl Console {
    pub fn new(lab: &Lab, name: &str) -> Self {
        Self::of(&mut client_command(lab, name))
    }

    pub fn of(client: &mut Command) -> Self {
        let (process, keys) = Process::interactive(client.arg("--interactive"));
        let mut console = Self { process, keys, seen: 0 };
        console.shows("registered as");
        console
    }

    /// Types a line, and waits until it has been carried out.
    #[track_caller]
    pub fn does(&mut self, line: &str) -> &mut Self {
        let verdicts = |output: String| {
            output.lines().filter(|line| *line == "ok" || line.starts_with("error")).count()
        };
        let before = verdicts(self.process.output());
        writeln!(self.keys, "{}\r", expand(line)).unwrap();
        eventually(line, || (verdicts(self.process.output()) > before).then_some(()));
        self
    }

    #[track_caller]
    pub fn shows(&mut self, text: &str) -> &mut Self {
        let text = expand(text);
        self.seen +=
            text.len() + eventually(&text, || self.process.output()[self.seen..].find(&text));
        self
    }
}
