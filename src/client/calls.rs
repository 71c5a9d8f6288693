//! The calls that the client is in. Each reports its events, and one that the server has lost is entered again.

use super::output::Output;
use super::recovery;
use anyhow::{Context, Result};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use talkplane_client::{Call, CallOptions, Client};
use talkplane_controlplane::directory::Id;
use tokio::sync::Notify;
use tokio::task::spawn_local;

/// How many calls that have ended can still be named, to save or rejoin them.
const MAX_ENDED: usize = 16;

/// The group or the other user that a call is with.
pub fn subject(call: &Call) -> &str {
    if call.is_private() { call.other_party().unwrap_or("someone") } else { call.group() }
}

pub struct Calls {
    client: Rc<Client>,
    output: Output,
    /// The calls, oldest first, each with whether it is running.
    all: RefCell<Vec<(Rc<Call>, bool)>>,
    /// How many lost calls are being entered again.
    returning: Cell<usize>,
    /// Why the last of those could not be, until that is taken.
    failure: Cell<Option<anyhow::Error>>,
    /// What they are entered with. Without it, they are not.
    again: RefCell<Option<CallOptions>>,
    changed: Notify,
}

impl Calls {
    pub fn new(client: Rc<Client>, output: Output) -> Rc<Self> {
        let (all, returning, failure, changed) = Default::default();
        Rc::new(Self {
            client,
            output,
            all,
            returning,
            failure,
            again: Some(CallOptions::default()).into(),
            changed,
        })
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    pub fn output(&self) -> &Output {
        &self.output
    }

    /// Says with which options a call that the server has lost is entered again, if at all.
    pub fn return_with(&self, options: Option<CallOptions>) {
        self.again.replace(options);
    }

    /// An ID that may lack `sip:` and the user's own domain, in full.
    pub fn full_id(&self, name: &str) -> String {
        let id = Id::completed(name, self.client.user().rsplit('@').next().unwrap_or_default());
        Id::try_from(id.clone()).map_or(id, |id| id.to_string())
    }

    pub fn running(&self) -> Vec<Rc<Call>> {
        self.all.borrow().iter().filter(|(_, runs)| *runs).map(|(call, _)| call.clone()).collect()
    }

    /// The call with a group or a user, or without a name the last that was entered. One that runs comes first.
    pub fn find(&self, name: Option<&str>) -> Result<Rc<Call>> {
        let (all, id) = (self.all.borrow(), name.map(|name| self.full_id(name)));
        let named = all.iter().filter(|(call, _)| id.as_ref().is_none_or(|id| subject(call) == id));
        let found = named.max_by_key(|(_, runs)| *runs).map(|(call, _)| call.clone());
        found.with_context(|| {
            id.map_or("there has been no call yet".into(), |id| {
                format!("there has been no call with {id}")
            })
        })
    }

    /// Whether every call has been with this group or user.
    pub fn have_all_been_with(&self, id: &str) -> bool {
        self.all.borrow().iter().all(|(call, _)| subject(call) == id)
    }

    /// Takes part in a call from now on.
    pub fn enter(self: &Rc<Self>, call: Call) -> Rc<Call> {
        let (call, mut all) = (Rc::new(call), self.all.borrow_mut());
        if all.iter().any(|(other, runs)| *runs && subject(other) != subject(&call)) {
            self.output.name_calls();
        }
        let mut surplus = all.iter().filter(|(_, runs)| !runs).count().saturating_sub(MAX_ENDED);
        all.retain(|(_, runs)| {
            *runs || surplus.checked_sub(1).inspect(|left| surplus = *left).is_none()
        });
        all.push((call.clone(), true));
        self.output.call_began(&call);
        self.changed.notify_waiters();
        spawn_local(self.clone().follow(call.clone()));
        call
    }

    /// Calls a group, or joins its call.
    pub async fn call(self: &Rc<Self>, group: &str, options: CallOptions) -> Result<Rc<Call>> {
        let call = self.client.call(&self.full_id(group), options).await;
        Ok(self.enter(call.with_context(|| format!("cannot call {group}"))?))
    }

    /// Enters each call that the client is invited to.
    pub async fn answer_all(self: &Rc<Self>) -> Result<()> {
        loop {
            self.enter(self.client.answer().await?);
        }
    }

    /// Waits until there has been a call, and returns it.
    pub async fn first(&self) -> Rc<Call> {
        loop {
            match self.find(None) {
                Ok(call) => return call,
                Err(_) => self.changed.notified().await,
            }
        }
    }

    /// Waits until every call has ended. It fails if the last was lost, and could not be entered again.
    pub async fn all_ended(&self) -> Result<()> {
        while !self.running().is_empty() || self.returning.get() > 0 {
            self.changed.notified().await;
        }
        self.failure.take().map_or(Ok(()), Err)
    }

    async fn follow(self: Rc<Self>, call: Rc<Call>) {
        while let Some(event) = call.next_event().await {
            self.output.event(&call, &event);
        }
        for (_, runs) in self.all.borrow_mut().iter_mut().filter(|(own, _)| Rc::ptr_eq(own, &call))
        {
            *runs = false;
        }
        self.output.call_ended(&call);
        let again = self.again.borrow().clone().filter(|_| call.was_lost() && !call.is_private());
        self.failure.set(None);
        if let Some(options) = again {
            self.returning.update(|count| count + 1);
            if let Err(error) = self.go_back(&call, options).await {
                self.output.problem(format_args!("{error:#}"));
                self.failure.set(Some(error));
            }
            self.returning.update(|count| count - 1);
        }
        self.changed.notify_waiters();
    }

    /// Goes back into a group's call. Whoever was invited to it starts no new one, and waits to be invited to that.
    async fn go_back(self: &Rc<Self>, call: &Call, options: CallOptions) -> Result<()> {
        let is_back = || self.running().iter().any(|own| own.group() == call.group());
        let back = match call.caller() {
            Some(_) => self.client.rejoin(call, CallOptions::default()).await,
            None => recovery::call_again(&self.client, call.group(), options).await,
        };
        match back {
            Ok(back) => drop(self.enter(back)),
            Err(_) if call.caller().is_some() => {
                while !is_back() {
                    self.changed.notified().await;
                }
            }
            Err(error) => {
                return Err(error).context(format!(
                    "cannot go back into the call with {}",
                    call.group().escape_debug()
                ));
            }
        }
        Ok(())
    }
}
