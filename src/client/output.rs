//! What `talkplane client` prints: a line of text for each thing that happens, or a JSON object.

use super::calls::subject;
use super::view::Board;
use anyhow::Result;
use serde_json::{Value, json};
use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::io::Write;
use std::path::Path;
use std::rc::Rc;
use talkplane_client::{Call, Event, Notice, Position, Presence, SAMPLE_RATE, wav};

/// Where the lines go.
#[derive(Clone)]
pub enum Destination {
    Stdout,
    /// Standard output carries sound.
    Stderr,
    View(Rc<RefCell<Board>>),
}

#[derive(Clone)]
pub struct Output {
    destination: Destination,
    json: bool,
    names_ends: bool,
    names_calls: Rc<Cell<bool>>,
}

/// Adds the keys of one object to another. Those without a value are left out.
fn merged(mut object: Value, more: Value) -> Value {
    if let (Some(object), Value::Object(more)) = (object.as_object_mut(), more) {
        object.extend(more.into_iter().filter(|(_, value)| !value.is_null()));
    }
    object
}

/// The keys that say which call an event belongs to.
fn keys_of(call: &Call) -> Value {
    if call.is_private() {
        json!({"with": call.other_party()})
    } else {
        json!({"group": call.group()})
    }
}

fn degrees(position: Option<Position>) -> Option<(f64, f64)> {
    position.map(Position::degrees)
}

fn presence_keys(presence: &Presence) -> Value {
    let Presence { user, groups, pending, aliases, contested, .. } = presence;
    json!({"user": user, "groups": groups, "pending": pending, "aliases": aliases, "contested": contested})
}

impl Output {
    /// `names_ends` is whether the end of a call always names it.
    pub fn new(destination: Destination, json: bool, names_ends: bool) -> Self {
        Self { destination, json, names_ends, names_calls: Rc::default() }
    }

    /// Has each line about a call name it from now on, since the client is in several.
    pub fn name_calls(&self) {
        self.names_calls.set(true);
    }

    fn print(&self, event: &str, text: impl Display, keys: Value) {
        let line = match self.json {
            true => {
                merged(merged(json!({"event": event}), keys), json!({"text": text.to_string()}))
                    .to_string()
            }
            false => text.to_string(),
        };
        // Whoever has stopped reading does not stop the call.
        match &self.destination {
            Destination::Stdout => _ = writeln!(std::io::stdout(), "{line}"),
            Destination::Stderr => _ = writeln!(std::io::stderr(), "{line}"),
            Destination::View(board) => board.borrow_mut().write(line, false),
        }
    }

    /// Tells the view of a change, if there is a view.
    fn show(&self, change: impl FnOnce(&mut Board)) {
        if let Destination::View(board) = &self.destination {
            change(&mut board.borrow_mut());
        }
    }

    /// Says that something has failed, which the client goes on after.
    pub fn problem(&self, text: impl Display) {
        match &self.destination {
            Destination::View(board) => board.borrow_mut().write(text.to_string(), true),
            _ => _ = writeln!(std::io::stderr(), "error: {text}"),
        }
    }

    /// Says that the microphone or the speaker has stopped, or that it works again.
    pub fn device(&self, kind: &'static str, works: bool) {
        self.show(|board| {
            _ = if works {
                board.stopped_devices.remove(kind)
            } else {
                board.stopped_devices.insert(kind)
            }
        });
        let (event, text) = if works {
            ("device_back", "works again")
        } else {
            ("device_stopped", "has stopped, and is being opened again")
        };
        self.print(event, format_args!("the {kind} {text}"), json!({"device": kind}));
    }

    pub fn registered(&self, user: &str) {
        self.print("registered", format_args!("registered as {user}"), json!({"user": user}));
    }

    /// Says that a command has been carried out.
    pub fn ok(&self) {
        self.print("ok", "ok", Value::Null);
    }

    pub fn presence(&self, presence: &Presence) {
        self.print("presence", presence, presence_keys(presence));
    }

    pub fn call_began(&self, call: &Call) {
        self.show(|board| board.call_began(call));
        let kind = if call.is_full_duplex() {
            "full-duplex private call"
        } else if call.is_private() {
            "private call"
        } else if call.is_broadcast() {
            "broadcast"
        } else {
            "call"
        };
        let mut text = format!("in a {kind} with {}", subject(call));
        for (words, id) in [
            (", called by", call.caller()),
            (" as", call.caller_alias()),
            (", to", call.called_alias()),
        ] {
            text.extend(id.map(|id| format!("{words} {id}")));
        }
        if call.is_end_to_end() {
            text += ", protected from end to end";
        }
        let keys = json!({
            "end_to_end": call.is_end_to_end(),
            "private": call.is_private(),
            "full_duplex": call.is_full_duplex(),
            "broadcast": call.is_broadcast(),
            "caller": call.caller(),
            "caller_alias": call.caller_alias(),
            "called_alias": call.called_alias(),
        });
        self.print("call_began", text.escape_debug(), merged(keys_of(call), keys));
    }

    pub fn call_ended(&self, call: &Call) {
        self.show(|board| board.call_ended(call));
        let several = self.names_ends || self.names_calls.get();
        let with = if several { format!(" with {}", subject(call)) } else { String::new() };
        let reason = call.ending().map(|reason| format!(": {reason}")).unwrap_or_default();
        let text = format!("the call{with} has ended{reason}");
        self.print(
            "call_ended",
            text.escape_debug(),
            merged(keys_of(call), json!({"reason": call.ending()})),
        );
    }

    pub fn event(&self, call: &Call, event: &Event) {
        let (name, keys) = match event {
            Event::Granted(seconds) => ("floor_granted", json!({"seconds": seconds})),
            Event::Taken(user) => ("floor_taken", json!({"user": user})),
            Event::TalkerAlias(alias) => ("talker_alias", json!({"alias": alias})),
            Event::TalkerAt(position) => {
                ("talker_position", json!({"position": position.degrees()}))
            }
            Event::TalkerLeft(user) => ("talker_left", json!({"user": user})),
            Event::Idle => ("floor_idle", Value::Null),
            Event::Queued(position) => ("floor_queued", json!({"position": position})),
            Event::Denied(cause) => ("floor_denied", json!({"cause": cause})),
            Event::Revoked(cause) => ("floor_revoked", json!({"cause": cause})),
            Event::OnMulticast => ("on_multicast", Value::Null),
            Event::OnUnicast(cause) => ("on_unicast", json!({"cause": cause})),
            Event::NoKey => ("no_key", Value::Null),
            Event::ServerSilent => ("server_silent", Value::Null),
            Event::ServerBack => ("server_back", Value::Null),
            _ => ("other", Value::Null),
        };
        self.show(|board| board.event(call, event));
        let which = if self.names_calls.get() {
            format!(" ({})", subject(call).escape_debug())
        } else {
            String::new()
        };
        self.print(name, format_args!("{event}{which}"), merged(keys_of(call), keys));
    }

    pub fn notice(&self, notice: &Notice) {
        let (name, keys) = match notice {
            Notice::Ringing { group, caller } => {
                ("ringing", json!({"group": group, "caller": caller}))
            }
            Notice::PrivateRinging { caller, called_alias } => {
                ("ringing", json!({"with": caller, "caller": caller, "called_alias": called_alias}))
            }
            Notice::SignInFailed(cause) => ("sign_in_failed", json!({"cause": cause})),
            Notice::Missed(caller) => ("missed", json!({"with": caller})),
            Notice::CalleeRinging(user) => ("callee_ringing", json!({"with": user})),
            Notice::Urgency { group, kind, active, by, position } => {
                let (kind, position) = (kind.to_string(), degrees(*position));
                (
                    "urgency",
                    json!({"group": group, "kind": kind, "active": active, "by": by, "position": position}),
                )
            }
            Notice::PrivateUrgency { with, kind, active, position } => {
                let (kind, position) = (kind.to_string(), degrees(*position));
                (
                    "urgency",
                    json!({"with": with, "kind": kind, "active": active, "position": position}),
                )
            }
            Notice::CallBackRequested { by, urgency, time } => (
                "call_back_requested",
                json!({"with": by, "urgency": urgency.to_string(), "time": time}),
            ),
            Notice::CallBackCancelled(user) => ("call_back_cancelled", json!({"with": user})),
            Notice::CallBackConfirmed(user) => ("call_back_confirmed", json!({"with": user})),
            Notice::CallBackCancelConfirmed(user) => {
                ("call_back_cancel_confirmed", json!({"with": user}))
            }
            Notice::Confirmed(group) => ("confirmed", json!({"group": group})),
            Notice::Unanswered(users) => ("unanswered", json!({"users": users})),
            Notice::Presence(presence) => ("presence", presence_keys(presence)),
            Notice::Participants(group, attendees) => {
                let users: Vec<_> = attendees.iter().map(|attendee| &attendee.user).collect();
                ("participants", json!({"group": group, "users": users}))
            }
            Notice::Regrouped(group) => ("regrouped", json!({"group": group})),
            Notice::RegroupCancelled(group) => ("regroup_cancelled", json!({"group": group})),
            Notice::GroupSelected { group, by } => {
                ("group_selected", json!({"group": group, "by": by}))
            }
            Notice::SelectionAnswered { user, success } => {
                ("selection_answered", json!({"user": user, "success": success}))
            }
            _ => ("other", Value::Null),
        };
        self.show(|board| board.notice(notice));
        self.print(name, notice, keys);
    }

    /// Writes what has been heard to a WAV file, and says so. Without a `call`, it is of several.
    pub fn save(&self, call: Option<&Call>, recording: &[i16], path: &Path) -> Result<()> {
        wav::write(path, recording)?;
        let (seconds, file) = (recording.len() as f64 / f64::from(SAMPLE_RATE), path.display());
        let keys = merged(
            call.map_or(json!({}), keys_of),
            json!({"seconds": seconds, "file": file.to_string()}),
        );
        self.print("recorded", format_args!("recorded {seconds:.1} s to {file}"), keys);
        Ok(())
    }
}
