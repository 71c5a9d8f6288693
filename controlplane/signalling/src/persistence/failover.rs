//! What a server needs to carry on with the calls and clients of its last run, or of its cluster's last leader.

use super::records::{json, numbered, parsed};
use super::run::Recovery;
use super::users::outlives_run;
use crate::contact::is_sips_dialog;
use crate::invite::{liveness, reconnection};
use crate::sdp;
use crate::state::{
    Context, Documents, Exchange, OfferAnswer, Session, SessionTimer, SubscriptionId, Topic,
};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, HashMap};
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use talkplane_dataplane::table::{CallId, Change, Command, LegId};
use talkplane_directory::Id;
use talkplane_mcptt::stored::{SavedClientKey, SavedMedia};
use talkplane_mcptt::{Clocks, Effect, NodeId};
use talkplane_sip::sdp::Description;
use talkplane_sip::{Dialog, header};
use talkplane_store::{Record, Table};

/// A subscription's version is stored in steps of this many, and well ahead.
const VERSION_STEP: u32 = 256;

/// A session. This is a stored format: a key may be added, and none changed.
#[derive(Serialize, Deserialize)]
pub(super) struct SavedSession {
    dialog: Dialog,
    tag: String,
    identity: String,
    is_plain: bool,
    #[serde(rename = "refresh")]
    timer: SessionTimer,
    #[serde(rename = "announced")]
    knows_bearer: bool,
    sdp: String,
    version: u32,
    media: SavedMedia,
}

/// A subscription. This is a stored format too.
#[derive(Serialize, Deserialize)]
struct SavedSubscription {
    dialog: Dialog,
    subscriber: SavedClientKey,
    user: Option<Id>,
    call: Option<CallId>,
    /// The entries of a subscription to documents. Such a one, and one to its subscriber's clients, has no `user`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    entries: Option<Arc<[String]>>,
    event: String,
    version: u32,
    /// When it expires, in minutes since 1970.
    expires: u64,
}

/// What has been stored of calls, sessions, subscriptions and media nodes, and what is out of date.
#[derive(Default)]
pub(super) struct Ledger {
    calls: BTreeSet<CallId>,
    floors: BTreeSet<CallId>,
    nodes: BTreeSet<NodeId>,
    /// A digest of each record as it was last written, since most that are touched have not changed.
    digests: HashMap<(Table, u64), u64>,
}

impl Ledger {
    /// Notes which record an effect puts out of date. A leg changes by a command to its worker.
    pub(super) fn note(&mut self, cx: &mut Context, effect: &Effect) {
        // A cluster's media nodes outlast its leader, and know their latches. A single server's does not.
        let is_clustered = cx.view().is_clustered();
        match effect {
            Effect::NodeChanged(node) if is_clustered => _ = self.nodes.insert(*node),
            Effect::FloorChanged(call) => _ = self.floors.insert(*call),
            // A new priority decides whether a cluster stores the floor.
            Effect::CallChanged(call) if is_clustered => {
                self.calls.insert(*call);
                self.floors.insert(*call);
            }
            Effect::SessionChanged(session) if !is_clustered => cx.sessions.mark_changed(*session),
            Effect::CallChanged(call) | Effect::AttendanceChanged(call, _) => {
                self.calls.insert(*call);
            }
            Effect::CallEnded(call, _) => {
                self.calls.insert(*call);
                self.floors.insert(*call);
            }
            Effect::Media(_, Command { change: Change::Join(leg), .. }) => {
                cx.sessions.mark_changed(cx.system.view().session_of(leg.id));
            }
            _ => {}
        }
    }

    pub(super) fn changed_records(&mut self, cx: &mut Context, clocks: Clocks) -> Vec<Record> {
        let mut records = Vec::new();
        for id in std::mem::take(&mut self.nodes) {
            records.extend(self.record(Table::MediaNodes, id.0, cx.view().node(id)));
        }
        for id in std::mem::take(&mut self.calls) {
            records.extend(self.record(Table::Calls, id.0, cx.system.snapshots().call(id, clocks)));
        }
        for id in std::mem::take(&mut self.floors) {
            records.extend(self.record(Table::Floors, id.0, cx.system.snapshots().floor(id)));
        }
        for id in cx.sessions.take_changed() {
            records.extend(self.record(Table::Sessions, id.0, saved_session(cx, id)));
        }
        for id in cx.subscriptions.take_changed() {
            let saved = saved_subscription(cx, id, clocks);
            records.extend(self.record(Table::Subscriptions, id.0, saved));
        }
        records
    }

    /// Takes every record for up to date.
    pub(super) fn forget_changes(&mut self) {
        self.calls.clear();
        self.floors.clear();
    }

    /// Takes the records of an earlier leader for written, and has those deleted that could not be taken up.
    pub(super) fn adopt(&mut self, cx: &mut Context, records: &[Record]) {
        for ((table, id), json) in records.iter().filter(|((table, _), _)| table.is_live()) {
            let (Ok(id), Some(json)) = (id.parse(), json) else { continue };
            self.digests.insert((*table, id), self.digests.hasher().hash_one(json));
            match table {
                Table::MediaNodes => _ = self.nodes.insert(NodeId(id)),
                Table::Calls if cx.view().call(CallId(id)).is_none() => {
                    _ = self.calls.insert(CallId(id))
                }
                Table::Floors if cx.view().call(CallId(id)).is_none() => {
                    _ = self.floors.insert(CallId(id))
                }
                Table::Sessions if cx.sessions.get(LegId(id)).is_none() => {
                    cx.sessions.mark_changed(LegId(id))
                }
                Table::Subscriptions if cx.subscriptions.get(SubscriptionId(id)).is_none() => {
                    cx.subscriptions.mark_changed(SubscriptionId(id));
                }
                _ => {}
            }
        }
    }

    /// A record to write or delete, unless it is stored like that already.
    fn record(&mut self, table: Table, id: u64, saved: Option<impl Serialize>) -> Option<Record> {
        let json = json(saved);
        let digest = json.as_ref().map(|json| self.digests.hasher().hash_one(json));
        let before = match digest {
            Some(digest) => self.digests.insert((table, id), digest),
            None => self.digests.remove(&(table, id)),
        };
        (before != digest).then(|| ((table, id.to_string()), json))
    }
}

/// Gives the clients that have sessions their stored positions.
pub(super) fn restore_positions(cx: &mut Context, records: &[Record]) {
    for (_, saved) in parsed::<SavedSession>(records, Table::Sessions) {
        cx.system.restore_position(&saved.media);
    }
}

/// Takes up the media nodes, and the calls and sessions as far as `recovery` goes.
pub(super) fn restore_calls(
    cx: &mut Context,
    records: &[Record],
    recovery: Recovery,
    clocks: Clocks,
) {
    for (id, capacity) in numbered(records, Table::MediaNodes) {
        cx.system.add_node(NodeId(id), capacity);
    }
    if recovery == Recovery::Nothing {
        return;
    }
    for (id, saved) in numbered(records, Table::Calls) {
        cx.system.restore_call(CallId(id), saved, clocks);
    }
    if recovery == Recovery::CallsOnly {
        return;
    }
    for (id, saved) in numbered(records, Table::Sessions) {
        restore_session(cx, LegId(id), saved);
    }
    for (id, saved) in numbered(records, Table::Floors) {
        cx.system.restore_floor(CallId(id), saved);
    }
}

pub(super) fn restore_subscriptions(cx: &mut Context, records: &[Record], clocks: Clocks) {
    for (id, saved) in numbered(records, Table::Subscriptions) {
        restore_subscription(cx, SubscriptionId(id), saved, clocks);
    }
}

pub(super) fn saved_session(cx: &Context, id: LegId) -> Option<SavedSession> {
    let session =
        cx.sessions.get(id).filter(|own| own.release.is_none() && outlives_run(cx, own.client))?;
    let (dialog, (description, version)) =
        (session.dialog.as_ref()?, session.offer_answer.local()?);
    Some(SavedSession {
        dialog: dialog.for_successor(),
        tag: session.tag.clone(),
        identity: session.identity.clone(),
        is_plain: session.is_plain,
        timer: session.timer,
        knows_bearer: session.knows_bearer,
        sdp: description.to_text(description.audio.as_ref()?.address.ip(), id.0, *version, None),
        version: *version,
        media: cx.system.snapshots().media(id)?,
    })
}

/// Takes a session up, unless its SDP is damaged or the procedures will not have it.
fn restore_session(cx: &mut Context, id: LegId, saved: SavedSession) {
    let description =
        Description::parse(saved.sdp.as_bytes()).ok().filter(|own| own.audio.is_some());
    let Some(client) = description.as_ref().and_then(|_| cx.system.restore_media(id, saved.media))
    else {
        return;
    };
    let offer_answer =
        OfferAnswer::new(Exchange::Stable, description.map(|own| (own, saved.version)));
    let mut session = Session::new(client, saved.tag, saved.identity, saved.timer, offer_answer);
    session.is_sips = is_sips_dialog(&saved.dialog);
    session.dialog = Some(Box::new(saved.dialog));
    session.is_plain = saved.is_plain;
    session.knows_bearer = saved.knows_bearer;
    cx.sessions.insert(id, session);
    // Up to half of its interval may have passed, and all must not be refreshed at once.
    let share = if saved.timer.by_us { rand::random_range(0.1..0.5) } else { 1.0 };
    cx.sessions.set_deadline(id, cx.now + saved.timer.due_in().mul_f64(share));
    liveness::watch(cx, id);
    if !cx.view().is_clustered() {
        reconnection::expect(cx, id);
        if has_other_address(cx, id) {
            cx.system.restore_as_moved(id);
        }
    }
}

/// Whether our last SDP in a session names an address that the site file no longer has.
fn has_other_address(cx: &Context, id: LegId) -> bool {
    let address = |own: &Description| own.audio.as_ref().map(|audio| audio.address);
    let last = cx.sessions.get(id).and_then(|session| session.offer_answer.local());
    last.map(|(last, _)| address(last)) != sdp::offer_again(cx, id).as_ref().map(address)
}

fn saved_subscription(
    cx: &mut Context,
    id: SubscriptionId,
    clocks: Clocks,
) -> Option<SavedSubscription> {
    let expires = clocks.1 + (cx.subscriptions.expiry(id)? - clocks.0);
    let subscription = cx.subscriptions.get(id)?;
    let (user, call) = match subscription.topic {
        Topic::Presence(user) => (Some(cx.system.directory().user(user).id.clone()), None),
        Topic::Conference(call) => (None, Some(call)),
        Topic::Registrations(_) | Topic::Settings(_) | Topic::Documents(_) => (None, None),
    };
    Some(SavedSubscription {
        dialog: subscription.dialog.for_successor(),
        subscriber: cx.system.snapshots().client_key(subscription.subscriber),
        user,
        call,
        entries: subscription.documents.as_ref().map(|own| own.entries.clone()),
        event: subscription.event.clone(),
        version: (subscription.version / VERSION_STEP)
            .saturating_add(2)
            .saturating_mul(VERSION_STEP),
        expires: expires.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs() / 60 + 1,
    })
}

fn restore_subscription(
    cx: &mut Context,
    id: SubscriptionId,
    saved: SavedSubscription,
    clocks: Clocks,
) -> Option<()> {
    let user = saved.user.and_then(|user| cx.directory().find_user(user.as_str()));
    let call = saved.call.filter(|&call| cx.view().call(call).is_some());
    let subscriber = cx.system.snapshots().find_client(&saved.subscriber)?;
    let topic = match header::bare(&saved.event) {
        "reg" => Topic::Registrations(subscriber.user),
        "poc-settings" => Topic::Settings(subscriber.user),
        "xcap-diff" => cx.settings.services.and(Some(Topic::Documents(subscriber.user)))?,
        _ => user.map(Topic::Presence).or(call.map(Topic::Conference))?,
    };
    let expires =
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(saved.expires.checked_mul(60)?))?;
    let expires = clocks.0.checked_add(expires.duration_since(clocks.1).ok()?)?;
    let charge = cx.quotas.meter(subscriber.user).charge(0);
    cx.subscriptions.insert(id, saved.dialog, (subscriber, charge), topic, saved.event);
    cx.subscriptions.set_expiry(id, expires);
    // Its documents may have changed while nobody served them.
    if let Some(entries) = saved.entries {
        cx.subscriptions.touch(id, |own| own.documents = Some(Documents::new(entries)));
    }
    cx.subscriptions.get(id).map(|subscription| subscription.version = saved.version)
}
