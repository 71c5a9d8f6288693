//! Pre-arranged calls of ten, made over and over by clients who prove their passwords with each request.

use super::Core;
use crate::calls::site::{CREW, CREWS, PASSWORD, id};
use anyhow::{Context, Result, ensure};
use std::collections::HashMap;
use std::time::{Duration, Instant};
use talkplane_sip::{Dialog, Event, Message, Outgoing, Uri, digest, header};

/// How many crews are in a call at once. More invitations would overrun a socket's buffer.
const AT_ONCE: usize = 4;
/// A second Via makes a request a relayed one, for which the flow of a registration does not vouch.
const RELAYED: &str = "SIP/2.0/UDP 127.0.0.1;branch=z9hG4bKrelayed";

/// One crew's call.
#[derive(Default)]
struct Call {
    /// Each member's number and dialog.
    dialogs: Vec<(usize, Dialog)>,
    joined: usize,
    left: usize,
}

/// The crews, behind a proxy that the server does not trust.
pub(in crate::calls) struct Crews {
    core: Core,
    /// The requests that may yet be challenged.
    unproven: HashMap<Outgoing, Message>,
}

impl Crews {
    /// Registers every member.
    pub(in crate::calls) async fn register(core: Core) -> Result<Self> {
        let mut crews = Self { core, unproven: HashMap::new() };
        for user in 0..CREWS * CREW {
            crews.send(user, crews.core.request("REGISTER", user, &id(user)));
            let Event::Response(.., response) = crews.next().await? else { continue };
            ensure!(response.status() == Some(200), "REGISTER got {:?}", response.status());
        }
        Ok(crews)
    }

    /// Has the crews call and hang up in turn. Returns how many legs that made each second.
    pub(in crate::calls) async fn churn(&mut self, length: Duration) -> Result<f64> {
        let mut calls = Vec::from_iter((0..CREWS).map(|_| Call::default()));
        let (start, mut legs, mut busy) = (Instant::now(), 0, AT_ONCE);
        (0..AT_ONCE).for_each(|crew| self.call(crew));
        while busy > 0 {
            let crew = self.follow_next(&mut calls).await?;
            let call = &mut calls[crew];
            if call.joined == CREW {
                call.joined = 0;
                // The server sends the last member away itself.
                for (user, mut dialog) in call.dialogs.drain(..).skip(1) {
                    self.send(user, dialog.request("BYE"));
                }
            } else if call.left == CREW && start.elapsed() < length {
                (call.left, legs) = (0, legs + CREW);
                self.call((crew + AT_ONCE) % CREWS);
            } else if call.left == CREW {
                busy -= 1;
            }
        }
        Ok(legs as f64 / length.as_secs_f64())
    }

    /// Takes the next event into its crew's call, and returns that crew.
    async fn follow_next(&mut self, calls: &mut [Call]) -> Result<usize> {
        let (user, dialog, joined, left) = match self.next().await? {
            Event::Request(request) => {
                let to = header::address(request.message.header("To").unwrap_or_default());
                let to = Uri::parse(to)?.user.parse().ok();
                let user = to.context("a request is for nobody")?;
                if request.message.method() == "INVITE" {
                    (user, Some(self.core.accept(&request)?), 0, 0)
                } else {
                    self.core.endpoint.respond(&request, request.message.response(200));
                    (user, None, 0, 1)
                }
            }
            Event::Response(user, sent, response) if response.method() == "INVITE" => {
                (user, Some(self.core.confirm(sent, &response)?), 1, 0)
            }
            Event::Response(user, _, response) => {
                ensure!(response.status() == Some(200), "BYE got {:?}", response.status());
                (user, None, 0, 1)
            }
            Event::Acknowledged(user, _) => (user, None, 1, 0),
        };
        let call = &mut calls[user / CREW];
        call.dialogs.extend(dialog.map(|dialog| (user, dialog)));
        (call.joined, call.left) = (call.joined + joined, call.left + left);
        Ok(user / CREW)
    }

    fn call(&mut self, crew: usize) {
        self.send(crew * CREW, self.core.invite(crew * CREW, &format!("crew{crew}"), false));
    }

    fn send(&mut self, user: usize, request: Message) {
        let request = request.with("Via", RELAYED);
        let sent = self.core.endpoint.send(self.core.flow, request.clone(), user);
        self.unproven.insert(sent, request);
    }

    /// The next event other than a challenge, which is met.
    async fn next(&mut self) -> Result<Event<usize>> {
        loop {
            let event = self.core.next().await?;
            let Event::Response(user, sent, response) = &event else { return Ok(event) };
            let challenged = self.unproven.remove(sent).filter(|_| response.status() == Some(401));
            let Some(request) = challenged else { return Ok(event) };
            let cseq = request.cseq().map(|(number, method)| format!("{} {method}", number + 1));
            let proven = digest::authorize(request, response, &user.to_string(), PASSWORD);
            let proven = proven.context("a challenge could not be met")?;
            self.core.endpoint.send(
                self.core.flow,
                proven.without("CSeq").with_each("CSeq", cseq),
                *user,
            );
        }
    }
}
