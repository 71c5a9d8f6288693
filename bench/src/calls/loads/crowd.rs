//! A large group behind the core: it is called over and over, or all its registrations expire together.

use crate::calls::core::Core;
use crate::calls::server::Server;
use crate::calls::site::id;
use crate::http::Http;
use crate::machine;
use anyhow::{Context, Result};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use talkplane_sip::Protocol;
use tokio::runtime::Runtime;

/// The numbers of the first users of the group that is called, and of the one that expires.
const FIRST_USERS: [usize; 2] = [1000, 120_000];
/// How long after the last registration they all expire.
const GRACE: Duration = Duration::from_secs(1);

/// What happens to the group.
#[derive(Clone, Copy)]
pub(super) enum Fate {
    Called,
    Expiring,
}

/// A group, and the users in it.
#[derive(Clone)]
pub(super) struct Group {
    fate: Fate,
    users: Range<usize>,
}

impl Group {
    pub(super) fn new(fate: Fate, members: usize) -> Self {
        let first = FIRST_USERS[fate as usize];
        Self { fate, users: first..first + members }
    }

    fn name(&self) -> &'static str {
        ["called", "expiring"][self.fate as usize]
    }

    /// The site file's tables for it and its members.
    pub(super) fn tables(&self) -> String {
        let (group, members) = (id(self.name()), Vec::from_iter(self.users.clone().map(id)));
        let user = |id| format!("[[user]]\nid = '{id}'\naffiliate = ['{group}']\n");
        let keys = ["", "model = 'chat'\nmin_affiliated = 2"][self.fate as usize];
        let users: String = members.iter().map(user).collect();
        format!(
            "{users}[[group]]\nid = '{group}'\nmembers = {members:?}\nhang_time = '0s'\n{keys}\n"
        )
    }
}

/// A group's members, who have registered through one TCP connection.
pub(super) struct Crowd {
    group: Group,
    runtime: Runtime,
    core: Core,
}

impl Crowd {
    /// Registers the members. Those who are to expire join their call too.
    pub(super) fn new(group: Group, server: &Server) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let core = runtime.block_on(async {
            let mut core = Core::new(Protocol::Tcp, server.sip)?;
            core.register(group.users.clone()).await?;
            if matches!(group.fate, Fate::Expiring) {
                core.join_all(group.users.clone(), group.name()).await?;
            }
            anyhow::Ok(core)
        })?;
        Ok(Self { group, runtime, core })
    }

    /// Has the registrations expire once, or has the group called until `stop`.
    pub(super) fn run(&mut self, api: Http, stop: &AtomicBool) -> Result<()> {
        if matches!(self.group.fate, Fate::Expiring) {
            return self.expire();
        }
        while !stop.load(Relaxed) {
            self.call()?;
            self.dismiss(api)?;
        }
        Ok(())
    }

    /// The median time of the server's control thread, in ms, from a call until every member is in it.
    pub(super) fn cost_of_call(
        &mut self,
        server: &Server,
        api: Http,
        rounds: usize,
    ) -> Result<f64> {
        let mut costs = Vec::new();
        for _ in 0..rounds {
            let before = machine::main_thread_seconds(server.id())?;
            self.call()?;
            costs.push(1000.0 * (machine::main_thread_seconds(server.id())? - before));
            self.dismiss(api)?;
        }
        Ok(crate::percentile(&mut costs, 0.5))
    }

    fn call(&mut self) -> Result<()> {
        let (users, name) = (self.group.users.clone(), self.group.name());
        self.runtime.block_on(self.core.call_everyone(users, name)).map(drop)
    }

    fn dismiss(&mut self, api: Http) -> Result<()> {
        let calls =
            api.json("GET", &format!("/api/v1/calls?legs=0&search={}", self.group.name()), "")?;
        let call = calls["calls"][0]["id"].as_u64().context("the large call is not listed")?;
        api.ask("DELETE", &format!("/api/v1/calls/{call}"), "")?;
        self.runtime.block_on(self.core.take_byes(self.group.users.len()))
    }

    /// Registers everyone twice: to learn how long that takes, and to expire within the same second.
    fn expire(&mut self) -> Result<()> {
        let (users, start) = (self.group.users.clone(), Instant::now());
        self.runtime.block_on(async {
            self.core.register(users.clone()).await?;
            let expiry = Instant::now() + start.elapsed() + GRACE;
            self.core.register_until(users.clone(), expiry).await?;
            self.core.take_byes(users.len()).await
        })
    }
}
