//! What the terminal view knows: a row for each group or private call, and the last things that have happened.

use crate::client::calls::subject;
use std::collections::{BTreeSet, VecDeque};
use talkplane_client::{Call, Event, Notice, Urgency};

const MAX_ROWS: usize = 256;
const MAX_LINES: usize = 100;
/// The most talkers and the most emergencies of one row.
const MAX_NAMED: usize = 16;

/// Where our own request for the floor stands.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Floor {
    #[default]
    Listening,
    Requested,
    Queued(u8),
    Granted,
    /// It was denied or revoked, in these words.
    Refused(String),
}

/// A group, or a private call.
#[derive(Default)]
pub struct Row {
    /// The ID of the group, or of the other user.
    pub id: String,
    pub is_private: bool,
    /// How many calls it has. There are two while one replaces another.
    calls: usize,
    pub is_on_multicast: bool,
    pub is_server_silent: bool,
    pub talkers: Vec<String>,
    pub floor: Floor,
    /// Each emergency, imminent peril and alert, with whose it is if that is known.
    pub urgencies: Vec<(Urgency, Option<String>)>,
}

impl Row {
    pub fn has_call(&self) -> bool {
        self.calls > 0
    }

    /// Follows an emergency. An alert is one user's, and the end of any other kind is the whole group's.
    pub fn note_urgency(&mut self, kind: Urgency, is_active: bool, by: Option<String>) {
        // A call that is joined says that it is urgent, but not for whom.
        if is_active && by.is_none() && self.urgencies.iter().any(|(own, _)| *own == kind) {
            return;
        }
        let is_for_all = !is_active && kind != Urgency::Alert;
        self.urgencies.retain(|(own, whose)| {
            *own != kind || !(is_for_all || whose.is_none() || *whose == by)
        });
        if is_active && self.urgencies.len() < MAX_NAMED {
            self.urgencies.push((kind, by));
        }
    }
}

#[derive(Default)]
pub struct Board {
    pub rows: Vec<Row>,
    /// The ID of the row that the keys act on.
    pub selected: String,
    /// What has happened, oldest first, each with whether it is a problem.
    pub lines: VecDeque<(String, bool)>,
    /// Who calls, and waits for an answer.
    pub ringing: Option<String>,
    /// The kinds of device that have stopped.
    pub stopped_devices: BTreeSet<&'static str>,
}

impl Board {
    /// The row with this ID. It is added if there is none, in place of an idle one if need be.
    pub fn row(&mut self, id: &str) -> &mut Row {
        if self.selected.is_empty() {
            self.selected = id.into();
        }
        let at = self.rows.iter().position(|row| row.id == id).unwrap_or_else(|| {
            let idle = self.rows.iter().rposition(|row| !row.has_call() && row.id != self.selected);
            idle.filter(|_| self.rows.len() >= MAX_ROWS).map(|at| self.rows.remove(at));
            self.rows.push(Row { id: id.into(), ..Row::default() });
            self.rows.len() - 1
        });
        &mut self.rows[at]
    }

    /// Selects the row that is this many below the selected one, going round.
    pub fn select_next(&mut self, step: isize) {
        let at = self.rows.iter().position(|row| row.id == self.selected).unwrap_or(0) as isize;
        self.select((at + step).rem_euclid(self.rows.len().max(1) as isize) as usize);
    }

    pub fn select(&mut self, at: usize) {
        if let Some(row) = self.rows.get(at) {
            self.selected.clone_from(&row.id);
        }
    }

    pub fn write(&mut self, line: String, is_problem: bool) {
        self.lines.drain(..(self.lines.len() + 1).saturating_sub(MAX_LINES));
        self.lines.push_back((line, is_problem));
    }

    pub fn call_began(&mut self, call: &Call) {
        let row = self.row(subject(call));
        (row.calls, row.is_private) = (row.calls + 1, call.is_private());
        (row.is_on_multicast, row.is_server_silent) = (false, false);
        if call.is_full_duplex() {
            row.floor = Floor::Granted;
        }
        self.ringing.take_if(|caller| Some(&**caller) == call.caller());
    }

    pub fn call_ended(&mut self, call: &Call) {
        let row = self.row(subject(call));
        row.calls = row.calls.saturating_sub(1);
        if !row.has_call() {
            let (id, urgencies) = (std::mem::take(&mut row.id), std::mem::take(&mut row.urgencies));
            *row = Row { id, urgencies, is_private: row.is_private, ..Row::default() };
        }
        self.rows.retain(|row| row.has_call() || !row.is_private);
        if self.rows.iter().all(|row| row.id != self.selected) {
            self.selected = self.rows.first().map(|row| row.id.clone()).unwrap_or_default();
        }
    }

    pub fn event(&mut self, call: &Call, event: &Event) {
        let row = self.row(subject(call));
        match event {
            Event::Granted(_) => (row.floor, row.talkers) = (Floor::Granted, Vec::new()),
            Event::Taken(user) => {
                row.talkers.truncate(if call.has_several_talkers() { MAX_NAMED - 1 } else { 0 });
                let user = user.clone().unwrap_or("someone".into());
                row.talkers.retain(|own| *own != user);
                row.talkers.push(user);
            }
            Event::TalkerLeft(Some(user)) => row.talkers.retain(|own| own != user),
            Event::TalkerLeft(None) => drop(row.talkers.pop()),
            Event::Idle => row.talkers.clear(),
            Event::Queued(position) => row.floor = Floor::Queued(*position),
            Event::Denied(_) | Event::Revoked(_) => row.floor = Floor::Refused(event.to_string()),
            Event::OnMulticast | Event::OnUnicast(_) => {
                row.is_on_multicast = *event == Event::OnMulticast
            }
            Event::ServerSilent | Event::ServerBack => {
                row.is_server_silent = *event == Event::ServerSilent
            }
            _ => {}
        }
        if row.floor == Floor::Granted && !call.has_floor() {
            row.floor = Floor::Listening;
        }
    }

    pub fn notice(&mut self, notice: &Notice) {
        match notice {
            Notice::Urgency { group, kind, active, by, .. } => {
                self.row(group).note_urgency(*kind, *active, by.clone())
            }
            Notice::PrivateUrgency { with: Some(user), kind, active, .. } => {
                let row = self.row(user);
                row.is_private = true;
                row.note_urgency(*kind, *active, Some(user.clone()));
            }
            Notice::Ringing { caller, .. } | Notice::PrivateRinging { caller, .. } => {
                self.ringing = Some(caller.clone().unwrap_or("someone".into()))
            }
            Notice::Missed(_) => self.ringing = None,
            Notice::GroupSelected { group, .. } => self.selected = self.row(group).id.clone(),
            Notice::Regrouped(group) => _ = self.row(group),
            _ => {}
        }
    }
}
