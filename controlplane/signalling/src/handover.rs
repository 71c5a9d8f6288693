//! What one control node of a cluster needs to carry on with another's calls and clients.

use super::memory::parsed;
use super::session::{Phase, Refresh, Session};
use super::subscriptions::{SubscriptionId, Topic};
use super::{Purpose, Service};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, HashMap};
use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};
use talkplane_dataplane::table::{CallId, Change, LegId};
use talkplane_directory::Id;
use talkplane_mcptt::{Clocks, Effect, NodeId, SavedClientKey, SavedMedia, System};
use talkplane_sip::sdp::Description;
use talkplane_sip::{Dialog, Flow, Protocol};
use talkplane_store::{Record, Table};

const IDS: &str = "ids";

/// Which records are out of date.
#[derive(Default)]
pub(super) struct Ledger {
    calls: BTreeSet<CallId>,
    nodes: BTreeSet<NodeId>,
    id_ceiling: u64,
    /// Of each record as it was last written, since most that are touched have not changed.
    digests: HashMap<(Table, u64), u64>,
}

impl Ledger {
    fn record(&mut self, table: Table, id: u64, saved: Option<impl Serialize>) -> Option<Record> {
        let json = saved.and_then(|saved| serde_json::to_string(&saved).ok());
        let digest = json.as_ref().map(|json| self.digests.hasher().hash_one(json));
        let before = match digest {
            Some(digest) => self.digests.insert((table, id), digest),
            None => self.digests.remove(&(table, id)),
        };
        (before != digest).then(|| ((table, id.to_string()), json))
    }
}

/// These two are stored formats: a key may be added, and none changed.
#[derive(Serialize, Deserialize)]
struct SavedSession {
    dialog: Dialog,
    tag: String,
    identity: String,
    is_plain: bool,
    refresh: Refresh,
    announced: bool,
    sdp: String,
    version: u32,
    media: SavedMedia,
}

#[derive(Serialize, Deserialize)]
struct SavedSubscription {
    dialog: Dialog,
    subscriber: SavedClientKey,
    user: Option<Id>,
    call: Option<CallId>,
    event: String,
    version: u32,
    /// In minutes since 1970.
    expires: u64,
}

fn numbered<T: serde::de::DeserializeOwned>(
    records: &[Record],
    table: Table,
) -> impl Iterator<Item = (u64, T)> {
    parsed(records, table).filter_map(|(id, saved)| Some((id.parse().ok()?, saved)))
}

impl Service {
    /// A call or leg changes by a command to the data plane, or else by something in its session.
    pub(super) fn note_change(&mut self, effect: &Effect) {
        let Some(ledger) = &mut self.ledger else { return };
        match effect {
            Effect::NodeChanged(node) => _ = ledger.nodes.insert(*node),
            Effect::AttendanceChanged(call, _) => _ = ledger.calls.insert(*call),
            Effect::Media(_, command) => match &command.change {
                Change::Join(spec) => {
                    _ = self.sessions.touched.insert(self.system.session_of(spec.id))
                }
                Change::Open(_) | Change::Close => _ = ledger.calls.insert(command.call),
                _ => {}
            },
            _ => {}
        }
    }

    pub(super) fn changed_calls(&mut self, clocks: Clocks) -> Vec<Record> {
        let (Some(mut ledger), mut records) = (self.ledger.take(), Vec::new()) else {
            return Vec::new();
        };
        let ceiling = self.system.id_ceiling();
        if std::mem::replace(&mut ledger.id_ceiling, ceiling) != ceiling {
            records.push(((Table::Counters, IDS.into()), Some(ceiling.to_string())));
        }
        for id in std::mem::take(&mut ledger.nodes) {
            records.extend(ledger.record(Table::MediaNodes, id.0, self.system.node(id)));
        }
        for id in std::mem::take(&mut ledger.calls) {
            records.extend(ledger.record(Table::Calls, id.0, self.system.saved_call(id, clocks)));
        }
        for id in std::mem::take(&mut self.sessions.touched) {
            records.extend(ledger.record(Table::Sessions, id.0, self.saved_session(id)));
        }
        for id in std::mem::take(&mut self.subscriptions.changed) {
            records.extend(ledger.record(
                Table::Subscriptions,
                id.0,
                self.saved_subscription(id, clocks),
            ));
        }
        self.ledger = Some(ledger);
        records
    }

    fn saved_session(&self, id: LegId) -> Option<SavedSession> {
        let session = self.sessions.peek(id).filter(|session| !session.ending)?;
        let (Phase::Established(dialog), Some((description, version))) =
            (&session.phase, &session.description)
        else {
            return None;
        };
        Some(SavedSession {
            dialog: dialog.for_successor(),
            tag: session.tag.clone(),
            identity: session.identity.clone(),
            is_plain: session.is_plain,
            refresh: session.refresh,
            announced: session.announced,
            sdp: description.to_text(
                description.audio.as_ref()?.address.ip(),
                id.0,
                *version,
                None,
            ),
            version: *version,
            media: self.system.saved_media(id)?,
        })
    }

    fn saved_subscription(
        &mut self,
        id: SubscriptionId,
        clocks: Clocks,
    ) -> Option<SavedSubscription> {
        let expires = clocks.1 + (self.subscriptions.expiries.get(id)? - clocks.0);
        let subscription = self.subscriptions.get(id)?;
        let (user, call) = match subscription.topic {
            Topic::Presence(user) => (Some(self.system.directory.user(user).id.clone()), None),
            Topic::Conference(call) => (None, Some(call)),
        };
        Some(SavedSubscription {
            dialog: subscription.dialog.for_successor(),
            subscriber: self.system.saved_client(subscription.subscriber),
            user,
            call,
            event: subscription.event.clone(),
            version: (subscription.version / 256).saturating_add(2).saturating_mul(256),
            expires: expires.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs() / 60 + 1,
        })
    }

    pub(super) fn restore_positions(&mut self, records: &[Record]) {
        for (_, saved) in parsed::<SavedSession>(records, Table::Sessions) {
            self.system.restore_position(&saved.media);
        }
    }

    /// Returns the records that no longer hold.
    pub(super) fn restore_calls(&mut self, records: &[Record], clocks: Clocks) -> Vec<Record> {
        let Some(mut ledger) = self.ledger.take() else { return Vec::new() };
        parsed(records, Table::Counters).for_each(|(_, ceiling)| self.system.skip_ids(ceiling));
        numbered(records, Table::MediaNodes)
            .for_each(|(id, node)| self.system.add_node(NodeId(id), node));
        for (id, call) in numbered(records, Table::Calls) {
            self.system.restore_call(CallId(id), call, clocks);
        }
        numbered(records, Table::Sessions)
            .for_each(|(id, saved)| self.restore_session(LegId(id), saved));
        for (id, saved) in numbered(records, Table::Subscriptions) {
            self.restore_subscription(SubscriptionId(id), saved, clocks);
        }
        while self.system.next_effect().is_some() {}
        self.forget_changes();
        for ((table, id), json) in records.iter().filter(|((table, _), _)| table.is_live()) {
            let (Ok(id), Some(json)) = (id.parse(), json) else { continue };
            ledger.digests.insert((*table, id), ledger.digests.hasher().hash_one(json));
            match table {
                Table::MediaNodes => ledger.nodes.insert(NodeId(id)),
                Table::Calls => {
                    self.system.call(CallId(id)).is_none() && ledger.calls.insert(CallId(id))
                }
                Table::Sessions => {
                    self.sessions.peek(LegId(id)).is_none()
                        && self.sessions.touched.insert(LegId(id))
                }
                _ => {
                    self.subscriptions.get(SubscriptionId(id)).is_none()
                        && self.subscriptions.changed.insert(SubscriptionId(id))
                }
            };
        }
        self.ledger = Some(ledger);
        self.act(System::finish_restoring);
        self.changed_calls(clocks)
    }

    /// A client whose session cannot go on is told so.
    fn restore_session(&mut self, id: LegId, mut saved: SavedSession) {
        let description = Description::parse(saved.sdp.as_bytes()).ok();
        let Some(client) =
            description.as_ref().and_then(|_| self.system.restore_media(id, saved.media))
        else {
            let bye = saved.dialog.request("BYE").with("Reason", "SIP;cause=503");
            self.endpoint.send(saved.dialog.flow, bye, Purpose::Unheeded);
            return;
        };
        let phase = Phase::Established(Box::new(saved.dialog));
        let mut session = Session::new(phase, client, saved.identity, saved.refresh);
        (session.tag, session.is_plain, session.announced) =
            (saved.tag, saved.is_plain, saved.announced);
        session.description = description.map(|description| (description, saved.version));
        self.sessions.insert(id, session);
        // Up to half of its interval may have passed, and all must not be refreshed at once.
        let share = if saved.refresh.by_us { rand::random_range(0.1..0.5) } else { 1.0 };
        self.sessions.deadlines.set(id, self.now + saved.refresh.due_in().mul_f64(share));
        self.watch(id);
    }

    fn restore_subscription(
        &mut self,
        id: SubscriptionId,
        saved: SavedSubscription,
        clocks: Clocks,
    ) -> Option<()> {
        let user = saved.user.and_then(|user| self.system.directory.find_user(user.as_str()));
        let call = saved.call.filter(|&call| self.system.call(call).is_some());
        let topic = user.map(Topic::Presence).or(call.map(Topic::Conference))?;
        let expires = SystemTime::UNIX_EPOCH
            .checked_add(Duration::from_secs(saved.expires.checked_mul(60)?))?;
        let expires = clocks.0.checked_add(expires.duration_since(clocks.1).ok()?)?;
        let subscriber = self.system.known_client(&saved.subscriber)?;
        self.subscriptions.insert(id, saved.dialog, subscriber, topic, saved.event);
        self.subscriptions.expiries.set(id, expires);
        self.subscriptions.get(id).map(|subscription| subscription.version = saved.version)
    }

    /// Clients whose control node has gone are reached through another. `successor` names its address, for a flow that needs one.
    pub fn rehome(&mut self, successor: impl Fn(Flow) -> Option<SocketAddr>) {
        for client in Vec::from_iter(self.registrar.clients()) {
            let flow = self.registrar.binding(client).map(|binding| binding.flow);
            if let Some(local) =
                flow.filter(|_| !self.system.is_foreign(client)).and_then(&successor)
            {
                self.registrar.edit(client, |binding| binding.flow.local = local);
            }
            for id in self.subscriptions.of(client) {
                let Some(flow) = self.subscriptions.get(id).map(|own| &mut own.dialog.flow) else {
                    continue;
                };
                flow.local = successor(*flow).unwrap_or(flow.local);
            }
            for id in self.system.sessions_of(client) {
                let Some(Session { phase: Phase::Established(dialog), .. }) =
                    self.sessions.peek(id)
                else {
                    continue;
                };
                let Some((local, session)) = successor(dialog.flow).zip(self.sessions.get(id))
                else {
                    continue;
                };
                let Phase::Established(dialog) = &mut session.phase else { continue };
                dialog.flow.local = local;
                // Our new Contact tells it where its own requests are to go. Over TLS only it can connect.
                if dialog.flow.protocol != Protocol::Tls
                    && !session.stale
                    && session.pending.is_none()
                {
                    (session.stale, session.is_courtesy) = (true, true);
                    self.catch_up(id);
                }
            }
        }
        self.settle();
    }
}
