//! A stream's QoS preconditions (RFC 3312).

use serde::{Deserialize, Serialize};

/// In which directions resources are reserved, or are wanted, as a description's author sees them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Directions {
    send: bool,
    receive: bool,
}

impl Directions {
    const BOTH: Self = Self { send: true, receive: true };
    const NAMES: [&str; 4] = ["none", "send", "recv", "sendrecv"];

    fn named(name: &str) -> Option<Self> {
        let at = Self::NAMES.iter().position(|own| own.eq_ignore_ascii_case(name))?;
        Some(Self { send: at & 1 != 0, receive: at & 2 != 0 })
    }

    fn name(self) -> &'static str {
        Self::NAMES[usize::from(self.send) + 2 * usize::from(self.receive)]
    }

    fn with(self, other: Self) -> Self {
        Self { send: self.send || other.send, receive: self.receive || other.receive }
    }

    fn reversed(self) -> Self {
        Self { send: self.receive, receive: self.send }
    }
}

/// One part of the path: the author's access network, its peer's, or the whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Status {
    current: Directions,
    desired: Directions,
    /// The desired directions without which the session must not start.
    mandatory: Directions,
}

impl Status {
    fn is_met(self) -> bool {
        self.current.with(self.mandatory) == self.current
    }

    fn reversed(self) -> Self {
        let [current, desired, mandatory] =
            [self.current, self.desired, self.mandatory].map(Directions::reversed);
        Self { current, desired, mandatory }
    }
}

/// The names of the parts of the path, in the order of a status table.
const PARTS: [&str; 3] = ["local", "remote", "e2e"];

/// A stream's status table, which is empty unless it has `a=curr:qos` or `a=des:qos` lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Preconditions([Option<Status>; 3]);

impl Preconditions {
    /// Reads the values of a stream's `a=curr` and `a=des` lines. Other types than `qos` are left out.
    pub(super) fn read<'a>(
        current: impl Iterator<Item = &'a str>,
        desired: impl Iterator<Item = &'a str>,
    ) -> Self {
        let mut table = Self::default();
        for value in current {
            if let ["qos", part, directions] = Vec::from_iter(value.split_whitespace())[..]
                && let Some((status, directions)) = table.entry(part, directions)
            {
                status.current = directions;
            }
        }
        for value in desired {
            if let ["qos", strength, part, directions] =
                Vec::from_iter(value.split_whitespace())[..]
                && let Some((status, directions)) = table.entry(part, directions)
            {
                status.desired = status.desired.with(directions);
                if strength.eq_ignore_ascii_case("mandatory") {
                    status.mandatory = status.mandatory.with(directions);
                }
            }
        }
        table
    }

    fn entry(&mut self, part: &str, directions: &str) -> Option<(&mut Status, Directions)> {
        let at = PARTS.iter().position(|own| own.eq_ignore_ascii_case(part))?;
        let directions = Directions::named(directions)?;
        Some((self.0[at].get_or_insert_default(), directions))
    }

    /// Whether the stream has no preconditions.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The table in the answer of a server, which reserves nothing and so is ready on its own side.
    pub fn answer(&self) -> Self {
        let [theirs, ours, whole] = self.0.map(|status| status.map(Status::reversed));
        let ours = ours.map(|ours| Status { current: Directions::BOTH, ..ours });
        let whole = whole.map(|whole| {
            let current = Directions { send: true, ..whole.current };
            Status { current, ..whole }
        });
        Self([ours, theirs, whole])
    }

    /// Whether everything that is mandatory has been reserved.
    pub fn are_met(&self) -> bool {
        self.0.into_iter().flatten().all(Status::is_met)
    }

    /// The table's lines. They ask the peer to confirm whatever is not met yet (section 7).
    pub(super) fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (part, status) in PARTS.into_iter().zip(self.0) {
            let Some(status @ Status { current, desired, mandatory }) = status else { continue };
            let optional = Directions {
                send: desired.send && !mandatory.send,
                receive: desired.receive && !mandatory.receive,
            };
            lines.push(format!("a=curr:qos {part} {}", current.name()));
            for (strength, directions) in [("mandatory", mandatory), ("optional", optional)] {
                if directions != Directions::default() {
                    lines.push(format!("a=des:qos {strength} {part} {}", directions.name()));
                }
            }
            if !status.is_met() {
                lines.push(format!("a=conf:qos {part} {}", mandatory.name()));
            }
        }
        lines
    }
}
