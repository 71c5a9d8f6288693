//! Who is in trouble on one channel, as far as the server's notices tell.

use super::channel::push_bounded;
use crate::protocol::{Emergency, Person};
use talkplane_client::Urgency;

/// A channel's emergencies, imminent perils and alerts. A person without an ID stands for one that names nobody.
#[derive(Default)]
pub(super) struct Emergencies(Vec<(Urgency, Person)>);

impl Emergencies {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Follows a notice. An alert is one person's, and the end of any other kind is the whole group's.
    pub(super) fn note(&mut self, kind: Urgency, is_active: bool, by: Person) {
        match (kind, is_active) {
            (_, true) => self.raise(kind, by),
            // One of several who takes its emergency back is known only by the end of its alert.
            (Urgency::Alert, false) if self.has_others_emergency(&by) => {
                self.0.retain(|(_, whose)| whose.id != by.id)
            }
            (Urgency::Alert, false) => self.remove(kind, &by),
            (_, false) => self.0.retain(|(own, _)| *own != kind),
        }
    }

    /// Follows what our own user has done, which leaves others' emergencies standing.
    pub(super) fn note_own(&mut self, kind: Urgency, is_active: bool, user: Person) {
        if is_active { self.raise(kind, user) } else { self.remove(kind, &user) }
    }

    fn raise(&mut self, kind: Urgency, by: Person) {
        if kind == Urgency::Emergency {
            self.0.retain(|(own, _)| *own != Urgency::ImminentPeril);
        }
        if by.id.is_empty() && self.0.iter().any(|(own, _)| *own == kind) {
            return;
        }
        self.0.retain(|(own, whose)| *own != kind || !whose.id.is_empty() && whose.id != by.id);
        push_bounded(&mut self.0, (kind, by));
    }

    fn remove(&mut self, kind: Urgency, of: &Person) {
        self.0.retain(|(own, whose)| *own != kind || whose.id != of.id);
    }

    fn has_others_emergency(&self, person: &Person) -> bool {
        self.0.iter().any(|(kind, whose)| *kind == Urgency::Emergency && whose.id != person.id)
    }

    pub(super) fn shown(&self) -> Vec<Emergency> {
        self.0
            .iter()
            .map(|(kind, by)| Emergency { kind: kind.to_string(), by: by.clone() })
            .collect()
    }
}
