//! Group call procedures (TS 23.379 10.6.2.3), as a state machine that returns effects.
//!
//! Pre-arranged and chat calls differ only in who is invited, and in when they end.

mod admission;
mod media;
mod status;

pub(crate) use admission::{CallRequest, Refusal};
pub(crate) use media::Terms;
pub(crate) use status::CallStatus;

use crate::directory::{Directory, GroupKey, Model, UserKey};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;
use talkplane_dataplane::table::{
    CallId, Change, Command, Event, Happening, LegId, PortAllocator, PortPlan, Quality, Ssrc, Tier,
};

/// One registered device of a user.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Client {
    pub(crate) number: u64,
}

/// A client that can be invited, with the hosts that its media will probably come from.
pub(crate) type Reachable = (Client, Vec<IpAddr>);

/// What has to be done outside, in order.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    Invite(LegId),
    /// `joined` is set if the call was already running.
    Accept {
        leg: LegId,
        joined: bool,
    },
    /// The leg has a new local port, and its client must be told.
    Renegotiate(LegId),
    /// The leg is gone. A caller that is still waiting is given this refusal.
    Release(LegId, Refusal),
    Media(Command),
}

/// What the data plane can hold.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    pub(crate) ports: PortPlan,
    /// On each worker.
    pub(crate) calls: usize,
    pub(crate) legs: usize,
}

pub(crate) struct Call {
    pub(crate) group: GroupKey,
    pub(crate) originator: UserKey,
    pub(crate) tier: Tier,
    pub(crate) broadcast: bool,
    /// The originator asked for privacy.
    pub(crate) anonymous: bool,
    pub(crate) ssrc: Ssrc,
    /// The originator's leg, while it waits for the first member to answer.
    pub(crate) waiting: Option<LegId>,
    worker: usize,
    legs: BTreeMap<Client, LegId>,
    /// How many of them have media.
    participants: usize,
    started: Instant,
}

pub(crate) struct Leg {
    pub(crate) call: CallId,
    pub(crate) client: Client,
    pub(crate) user: UserKey,
    pub(crate) port: u16,
    pub(crate) ssrc: Ssrc,
    /// `None` while it is only invited.
    pub(crate) terms: Option<Terms>,
    /// The hosts for which `port` is claimed.
    hosts: Vec<IpAddr>,
    offers: u32,
    /// The priority of its own floor requests.
    pub(crate) tier: Tier,
    on_bearer: bool,
    talking: bool,
    heard: Option<(Instant, Quality)>,
}

#[derive(Clone, Copy, Default)]
struct Load {
    calls: usize,
    legs: usize,
}

pub(crate) struct Calls {
    directory: Arc<Directory>,
    calls: HashMap<CallId, Call>,
    legs: HashMap<LegId, Leg>,
    by_group: HashMap<GroupKey, CallId>,
    ports: PortAllocator,
    capacity: Capacity,
    load: Vec<Load>,
    effects: VecDeque<Effect>,
    last_id: u64,
    generation: u64,
    closing: bool,
}

impl Calls {
    pub(crate) fn new(directory: Arc<Directory>, capacity: Capacity) -> Self {
        let (calls, legs, by_group, effects) = Default::default();
        let (ports, load) =
            (PortAllocator::new(capacity.ports), vec![Load::default(); capacity.ports.workers()]);
        Self {
            directory,
            calls,
            legs,
            by_group,
            ports,
            capacity,
            load,
            effects,
            last_id: 0,
            generation: 0,
            closing: false,
        }
    }

    pub(crate) fn next_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    pub(crate) fn leg(&self, id: LegId) -> Option<(&Leg, &Call)> {
        let leg = self.legs.get(&id)?;
        Some((leg, self.calls.get(&leg.call)?))
    }

    pub(crate) fn group_of(&self, call: CallId) -> Option<GroupKey> {
        self.calls.get(&call).map(|call| call.group)
    }

    pub(crate) fn leg_in(&self, group: GroupKey, client: Client) -> Option<LegId> {
        self.calls.get(self.by_group.get(&group)?)?.legs.get(&client).copied()
    }

    /// A member calls its group, which starts a call or joins the running one.
    pub(crate) fn request(
        &mut self,
        request: CallRequest,
        clients_of: impl Fn(UserKey) -> Vec<Reachable>,
        now: Instant,
    ) -> Result<LegId, Refusal> {
        self.admit(&request)?;
        let running = self.by_group.get(&request.group).copied();
        let call = running.map_or_else(|| self.open(&request, now), Ok)?;
        let earlier = self.calls[&call].legs.get(&request.client).copied();
        let leg = self
            .add_leg(call, request.client, request.user, request.terms.remote.hosts().into())
            .inspect_err(|_| {
                if running.is_none() {
                    self.end_call(call, "there is no room for its caller");
                }
            })?;
        // The client has restarted, or its call crossed our invitation.
        let restarts = earlier.is_some() && earlier == self.calls[&call].waiting;
        if let Some(earlier) = earlier {
            self.drop_leg(earlier, Refusal::Superseded);
        }
        self.raise(leg, request.tier);
        self.describe(leg, request.terms);

        let directory = self.directory.clone();
        if restarts
            || running.is_none() && directory.group(request.group).model == Model::Prearranged
        {
            self.call_mut(call).waiting = Some(leg);
            let others = directory
                .affiliated(request.group)
                .iter()
                .filter(|&&user| user != request.user && !restarts);
            for (user, (client, hosts)) in others
                .flat_map(|&user| clients_of(user).into_iter().map(move |client| (user, client)))
            {
                match self.add_leg(call, client, user, hosts) {
                    Ok(invited) => self.effects.push_back(Effect::Invite(invited)),
                    Err(refusal) => {
                        tracing::warn!(user = %directory.user(user).id, ?refusal, "a member could not be invited")
                    }
                }
            }
            self.end_if_too_few(call);
        } else {
            self.start(call);
            self.effects.push_back(Effect::Accept { leg, joined: running.is_some() });
        }
        Ok(leg)
    }

    /// A client has answered an offer of ours.
    pub(crate) fn answered(&mut self, id: LegId, terms: Terms) {
        let Some(call) = self.legs.get(&id).map(|leg| leg.call) else { return };
        match self.move_leg(id, &terms) {
            Ok(moved) => {
                self.describe(id, terms);
                self.start(call);
                self.effects.extend(moved.then_some(Effect::Renegotiate(id)));
            }
            Err(_) => self.leave(id),
        }
    }

    /// A participant makes a new offer, perhaps from a new address or with a higher priority.
    pub(crate) fn offered(&mut self, id: LegId, terms: Terms, tier: Tier) -> Result<(), Refusal> {
        let leg = self.legs.get(&id).ok_or(Refusal::NoSuchCall)?;
        self.check_tier(leg.user, tier)?;
        self.move_leg(id, &terms)?;
        self.raise(id, tier);
        self.leg_mut(id).offers += 1;
        self.describe(id, terms);
        Ok(())
    }

    /// A client starts or stops listening to its call's multicast bearer.
    pub(crate) fn set_on_bearer(&mut self, id: LegId, listening: bool) {
        if let Some(leg) = self.legs.get_mut(&id).filter(|leg| leg.on_bearer != listening) {
            leg.on_bearer = listening;
            self.publish_leg(id);
        }
    }

    /// A client has left, declined or failed, or is to be removed.
    pub(crate) fn leave(&mut self, id: LegId) {
        let Some((leg, call)) = self.leg(id) else { return };
        let (abandons, declines, call) = (call.waiting == Some(id), leg.terms.is_none(), leg.call);
        self.drop_leg(id, Refusal::Superseded);
        if abandons {
            self.end_call(call, "its caller gave up");
        } else if !declines || self.calls[&call].participants < 2 {
            self.end_if_too_few(call);
        }
    }

    pub(crate) fn media_event(&mut self, event: Event, now: Instant) {
        match event.what {
            Happening::TalkStarted(id) | Happening::TalkEnded(id) => {
                if let Some(leg) = self.legs.get_mut(&id) {
                    leg.talking = matches!(event.what, Happening::TalkStarted(_));
                    tracing::debug!(call = event.call.0, user = %self.directory.user(leg.user).id, talking = leg.talking, "the floor changed");
                }
            }
            Happening::Heard(id, quality) => {
                _ = self.legs.get_mut(&id).map(|leg| leg.heard = Some((now, quality)))
            }
            Happening::IgnoresRevoke(id) => {
                tracing::warn!(
                    call = event.call.0,
                    leg = id.0,
                    "removing a client that sends voice despite every Floor Revoke"
                );
                self.leave(id);
            }
            Happening::FloorInactive
                if self
                    .group_of(event.call)
                    .is_some_and(|group| self.directory.group(group).ends_when_idle()) =>
            {
                self.end_call(event.call, "its hang time passed");
            }
            _ => {}
        }
    }

    /// Ends every call, and refuses new ones.
    pub(crate) fn close(&mut self) {
        self.closing = true;
        for call in self.calls.keys().copied().collect::<Vec<_>>() {
            self.end_call(call, "the server is stopping");
        }
    }

    pub(crate) fn end_call(&mut self, id: CallId, reason: &str) {
        let Some(call) = self.calls.remove(&id) else { return };
        tracing::info!(call = id.0, group = %self.directory.group(call.group).id, "a call ended: {reason}");
        self.by_group.remove(&call.group);
        self.load[call.worker].calls -= 1;
        self.load[call.worker].legs -= call.legs.len();
        self.command(id, Change::Close);
        for id in call.legs.into_values() {
            if let Some(leg) = self.legs.remove(&id) {
                self.ports.release(leg.port, &leg.hosts);
            }
            self.effects.push_back(Effect::Release(
                id,
                if self.closing { Refusal::Closing } else { Refusal::NobodyAnswered },
            ));
        }
    }

    /// Opens a call on the least loaded worker.
    fn open(&mut self, request: &CallRequest, now: Instant) -> Result<CallId, Refusal> {
        let candidates =
            self.load.iter().enumerate().filter(|(_, load)| load.calls < self.capacity.calls);
        let (worker, _) = candidates.min_by_key(|(_, load)| load.legs).ok_or(Refusal::NoRoom)?;
        let id = CallId(self.next_id());
        let CallRequest { group, user: originator, tier, broadcast, .. } = *request;
        let anonymous = request.terms.private || self.directory.user(originator).private;
        let call = Call {
            group,
            originator,
            tier,
            broadcast,
            anonymous,
            ssrc: Ssrc(rand::random()),
            waiting: None,
            worker,
            legs: BTreeMap::new(),
            participants: 0,
            started: now,
        };
        tracing::info!(call = id.0, group = %self.directory.group(group).id, by = %self.directory.user(originator).id, "a call started");
        self.calls.insert(id, call);
        self.by_group.insert(group, id);
        self.load[worker].calls += 1;
        self.publish_call(id, true);
        Ok(id)
    }

    /// Opens the floor, and answers the originator if it has been waiting for company.
    fn start(&mut self, id: CallId) {
        let call = self.call_mut(id);
        let (waiting, is_first) = (call.waiting.take(), call.participants == 1);
        if waiting.is_some() || is_first {
            self.publish_call(id, false);
        }
        self.effects.extend(waiting.map(|leg| Effect::Accept { leg, joined: false }));
    }

    /// Raises a leg's priority, and with it the call's. Neither is lowered while the call lasts.
    fn raise(&mut self, id: LegId, tier: Tier) {
        let leg = self.leg_mut(id);
        leg.tier = leg.tier.max(tier);
        let id = leg.call;
        let call = self.call_mut(id);
        if tier > call.tier {
            call.tier = tier;
            let initialising = call.waiting.is_some();
            self.publish_call(id, initialising);
        }
    }

    fn add_leg(
        &mut self,
        call: CallId,
        client: Client,
        user: UserKey,
        hosts: Vec<IpAddr>,
    ) -> Result<LegId, Refusal> {
        let Call { worker, group, ref legs, .. } = self.calls[&call];
        if legs.len() >= self.directory.group(group).max_participants()
            && !legs.contains_key(&client)
        {
            return Err(Refusal::CallIsFull);
        } else if self.load[worker].legs >= self.capacity.legs {
            return Err(Refusal::NoRoom);
        }
        let port = self.ports.allocate(worker, call.0, &hosts).ok_or(Refusal::NoPort)?;
        let (id, ssrc, tier) = (LegId(self.next_id()), Ssrc(rand::random()), Tier::Normal);
        self.legs.insert(
            id,
            Leg {
                call,
                client,
                user,
                port,
                ssrc,
                terms: None,
                hosts,
                offers: 0,
                tier,
                on_bearer: false,
                talking: false,
                heard: None,
            },
        );
        self.call_mut(call).legs.insert(client, id);
        self.load[worker].legs += 1;
        Ok(id)
    }

    fn drop_leg(&mut self, id: LegId, refusal: Refusal) {
        let Some(leg) = self.legs.remove(&id) else { return };
        self.ports.release(leg.port, &leg.hosts);
        let call = self.call_mut(leg.call);
        if call.legs.get(&leg.client) == Some(&id) {
            call.legs.remove(&leg.client);
        }
        call.participants -= usize::from(leg.terms.is_some());
        let worker = call.worker;
        self.load[worker].legs -= 1;
        if leg.terms.is_some() {
            self.command(leg.call, Change::Leave(id));
        }
        self.effects.push_back(Effect::Release(id, refusal));
    }

    /// Members who are still being invited count, as long as someone is there to wait for them.
    fn end_if_too_few(&mut self, id: CallId) {
        let call = &self.calls[&id];
        let needed = if call.waiting.is_some() {
            2
        } else {
            self.directory.group(call.group).min_participants()
        };
        if call.participants == 0 || call.legs.len() < needed {
            self.end_call(id, "too few participants remain");
        }
    }

    fn command(&mut self, call: CallId, change: Change) {
        self.generation += 1;
        self.effects.push_back(Effect::Media(Command {
            generation: self.generation,
            call,
            change,
        }));
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn call_mut(&mut self, id: CallId) -> &mut Call {
        self.calls
            .get_mut(&id)
            .expect("the ID comes from a leg or an index, which are removed with their call")
    }

    fn leg_mut(&mut self, id: LegId) -> &mut Leg {
        self.legs
            .get_mut(&id)
            .expect("each procedure has found or made the leg before it gets here")
    }
}
