//! Named operators, their roles and agencies, the audit trail, and a real fleet.

mod agencies;
mod audit;
mod lockout;
mod provider;
mod roles;
mod service;
mod sheets;
mod sign_in;

pub use provider::Provider;

use crate::lab::*;
use serde_json::{Value, json};
use std::io::Write;
use std::process::Command;

pub const PASSWORD: &str = "a long enough phrase";

/// A site of two agencies. Fire has Alice, Bob and the chat `tac`. Police has Dave, Erin and the chat `patrol`.
pub fn county(more: &str) -> Lab {
    let user = |name: &str, agency: &str| {
        format!(
            "name = '{name}'\nagency = '{agency}'\ntags = ['crew']\nallow = ['emergency', 'private-call']"
        )
    };
    let keys = [
        user("Zoë Engine", "fire"),
        user("José Ladder", "FIRE"),
        user("Sergeant", "police"),
        user("Constable", "police"),
    ];
    let users = Vec::from_iter(
        ["alice", "bob", "dave", "erin"].into_iter().zip(keys.iter().map(|own| &**own)),
    );
    let chat = |name: &str, members: &[&str], keys: &str| {
        group(name, members, &format!("model = 'chat'\nhang_time = '0s'\n{keys}"))
    };
    let groups = [
        chat("tac", &["alice", "bob"], "agency = 'fire'\nname = 'Tactical Un'"),
        chat(
            "patrol",
            &["dave", "erin"],
            "agency = 'police'\nname = 'Night Beat'\nmulticast = '239.1.1.1:5004'",
        ),
    ];
    let more = format!("{more}\n{}", groups.concat());
    Lab::start(Setup::SOCKETS, Site { users: &users, more: &more, ..Site::default() })
}

/// A user who is in a chat's call.
pub fn in_call(name: &'static str, group: &str) -> Peer {
    Peer::registered(name).with(|peer| _ = peer.call(group))
}

/// Whoever holds a token.
pub struct Desk(pub String);

impl Desk {
    /// Creates an account and a token for it.
    fn new(api: &Api, name: &str, role: &str, agency: Option<&str>) -> Self {
        api.ok("POST accounts", json!({"name": name, "role": role, "agency": agency}));
        Self::holding(&api.ok(&format!("POST accounts/{name}/tokens"), json!({"name": "desk"})))
    }

    fn holding(answer: &Value) -> Self {
        Self(answer["token"].as_str().expect("a token").into())
    }

    /// `request` is a method, and a path below `/api/v1/`.
    fn send(&self, request: &str, body: impl ToString) -> Reply {
        Reply::to(
            8080,
            &request.replacen(' ', " /api/v1/", 1),
            &self.0,
            body.to_string().as_bytes(),
        )
    }

    #[track_caller]
    fn ok(&self, request: &str, body: impl ToString) -> Value {
        let reply = self.send(request, body);
        assert!(reply.status < 300, "{request}: {} {}", reply.status, reply.text());
        reply.json()
    }

    fn is_admitted(&self) -> bool {
        self.send("GET status", "").status == 200
    }
}

fn sign_in(name: &str, password: &str) -> Reply {
    Desk(String::new()).send("POST sign-in", json!({"name": name, "password": password}))
}

/// Runs a command with some lines on its standard input, and returns what it prints.
#[track_caller]
fn typed_at(command: &mut Command, lines: &str) -> String {
    let (mut process, mut input) = Process::interactive(command);
    input.write_all(lines.as_bytes()).unwrap();
    drop(input);
    assert_eq!(process.finish(), Some(0), "{}", process.output());
    process.output()
}
