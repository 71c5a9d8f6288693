//! Calls and legs, as the data plane and pre-established sessions are told of them.

use super::broadcast;
use super::journal::{agencies_of, constituents_of, target_id};
use super::state::{Call, Context, Leg, Target};
use crate::effect::Acceptance;
use crate::media::NegotiatedMedia;
use crate::participating::{session_name, user_leg_spec};
use talkplane_dataplane::table::{
    BearerKeys, BearerUse, CallId, CallSpec, Change, LegId, LegSpec, PrivateSession, Role,
    SessionMessage, SessionStep, Subject, Tier,
};
use talkplane_directory::{Agency, ClientKey, Permission, Position, UserKey};

/// The caller that a Connect names for one who asked for privacy (RFC 3323).
const ANONYMOUS: &str = "sip:anonymous@anonymous.invalid";

/// The priority that a user has itself declared in a call, which its floor requests have.
pub(super) fn declared_priority(cx: &Context, call: &Call, user: UserKey) -> Tier {
    match call.target() {
        Target::Group(group) => cx.emergencies.declared_by(user, *group),
        Target::Private(private) if private.declared.contains(&user) => Tier::Emergency,
        Target::Private(_) => Tier::Normal,
    }
}

/// What a call's talk bursts are recorded under.
fn subject(cx: &Context, call: &Call) -> Subject {
    let group = call.group().map(|group| cx.directory.group(group));
    let caller = cx.directory.user(call.caller.user);
    Subject {
        group: target_id(cx, call).to_string(),
        private_caller: call.private().map(|_| caller.id.to_string()),
        agencies: Agency::each_of(agencies_of(cx, call)).iter().map(Agency::key).collect(),
        constituents: group
            .iter()
            .flat_map(|own| constituents_of(own))
            .map(ToString::to_string)
            .collect(),
        withholds_voice: group.is_some_and(|group| group.record == Some(false)),
    }
}

/// What the root of a call is told of it.
pub(super) fn call_spec(cx: &Context, id: CallId) -> CallSpec {
    let call = &cx.calls[id];
    let mut spec = CallSpec::new(cx.placement.root(id).worker.index, call.ssrc);
    // Seats are added as legs join, since far fewer may join than are affiliated.
    spec.expected_legs = 0;
    spec.floor = call.policy.floor;
    spec.floor.broadcast = call.is_broadcast;
    spec.full_duplex = !call.policy.has_floor_control;
    spec.tier = call.priority;
    spec.mix = call.policy.mix;
    spec.initialising = call.setup.is_some() || !call.migrating_legs.is_empty();
    let bearer = call.bearer.get();
    spec.multicast = bearer.map(|bearer| bearer.spec.clone());
    spec.bearer_use = Some(BearerUse {
        coding: bearer.map(|own| (own.codec.format, own.codec.payload_type)),
        is_suspended: bearer.is_some() && !call.bearer.is_in_use(),
        has_players: call.has_players(),
    });
    spec.reports_traffic = true;
    spec.bearer_keys = call.bearer_keys().map(|[floor, subchannel]| BearerKeys {
        floor: floor.signalling(),
        subchannel: subchannel.signalling(),
    });
    spec.subject = Some(subject(cx, call).into());
    // A node of the first release would send a protected group's floor messages in the clear.
    spec.multicast.take_if(|_| spec.bearer_keys.is_some() && cx.has_older_nodes);
    spec
}

/// Tells a call's workers how it stands.
pub(super) fn publish_call(cx: &mut Context, id: CallId) {
    let Call { statistics, priority, .. } = &mut cx.calls[id];
    statistics.highest_priority = statistics.highest_priority.max(*priority);
    let spec = call_spec(cx, id);
    cx.placement.publish(id, spec, &mut cx.out);
}

/// Tells a leg's worker how it stands, if a worker is to have it.
pub(super) fn publish_leg(cx: &mut Context, id: LegId) {
    publish_leg_with(cx, id, None);
}

/// Tells a leg's worker how it stands, and of any key that its phone has just pressed.
pub(super) fn publish_leg_with(cx: &mut Context, id: LegId, key: Option<char>) {
    if !cx.is_on_worker(id) {
        return;
    }
    let Some((leg, call)) = cx.calls.leg_and_call(id) else { return };
    let Some((media, claim)) = leg.media.zip(cx.placement.claim(cx.calls.session_of(id))) else {
        return;
    };
    let mut spec = leg_spec(cx, id, leg, call, claim.port, &media);
    spec.key = key;
    cx.placement.segment_of(leg.call, id).command(Change::Join(spec), &mut cx.out);
    cx.calls[id].resumes_talking = false;
}

/// Tells the workers how each of a client's legs stands.
pub(super) fn publish_legs_of(cx: &mut Context, client: ClientKey) {
    for leg in Vec::from_iter(cx.calls.legs_of_client(client)) {
        publish_leg(cx, leg);
    }
}

/// Silences or restores a client's other legs, if the call that it has entered or left has the right of way.
pub(super) fn follow_right_of_way(cx: &mut Context, call: CallId, client: ClientKey) {
    if cx.calls[call].policy.has_right_of_way {
        for leg in Vec::from_iter(cx.calls.legs_of_client(client)) {
            if cx.calls[leg].call != call {
                publish_leg(cx, leg);
            }
        }
    }
}

fn leg_spec(
    cx: &Context,
    id: LegId,
    leg: &Leg,
    call: &Call,
    port: u16,
    media: &NegotiatedMedia,
) -> LegSpec {
    let (user, profile) = (leg.client.user, cx.directory.user(leg.client.user));
    let membership = call.group().and_then(|group| cx.directory.membership(group, user));
    let membership = membership.unwrap_or_default();
    // A merge can bring a leg into a call that wants more protection than it has.
    let is_unfit = !call.security.admits(media);

    let mut spec = user_leg_spec(id, profile, port, leg.ssrc, media);
    if let Some(latched) = leg.restored_latch {
        spec.remote.audio = latched.audio;
        if let Some((floor, found)) = spec.remote.floor.as_mut().zip(latched.floor) {
            floor.address = found.address;
        }
    }
    spec.alias = leg.alias.as_ref().map(ToString::to_string);
    spec.position = cx.clients.position(leg.client).map(Position::to_bytes);
    spec.offers = leg.offers;
    spec.pre_established = leg.session.is_some();
    spec.implicit_request = media.implicit_request || leg.resumes_talking;
    spec.on_bearer = call.bearer.serves(id);
    spec.held = media.held || is_unfit || broadcast::silences(cx, leg, call);
    spec.rights.tier = declared_priority(cx, call, user);
    spec.rights.emergency = profile.may(Permission::Emergency) && call.policy.allows_emergency;
    spec.rights.imminent_peril =
        profile.may(Permission::ImminentPeril) && call.policy.allows_imminent_peril;
    spec.rights.multi_talker = membership.multi_talker;
    if !cx.directory.has_own_legs(leg.client) {
        make_trunk(cx, &mut spec, leg, call);
    }
    let is_audience = call.is_broadcast
        && user != call.caller.client.user
        && !spec.rights.overrides_broadcast
        && spec.rights.tier == Tier::Normal;
    spec.rights.receive_only = is_audience || membership.receive_only || is_unfit;
    spec
}

/// Makes a partner's leg a trunk or an uplink. Each system has checked its own users, so this only sets limits.
fn make_trunk(cx: &Context, spec: &mut LegSpec, leg: &Leg, call: &Call) {
    let is_uplink = cx.is_uplink(call, leg.client);
    let ordinary = call.group().map(|group| cx.directory.group(group).ordinary_membership());
    spec.role = if is_uplink { Role::Uplink } else { Role::Trunk };
    let partner = cx.directory.partner_behind(leg.client);
    spec.for_one_user = is_uplink && partner.is_some_and(|own| cx.partners.is_foreign(own));
    spec.implicit_request = false;
    let rights = &mut spec.rights;
    rights.priority = cx.directory.user(leg.client.user).priority;
    rights.tier = Tier::Normal;
    rights.private = false;
    rights.emergency |= is_uplink;
    rights.imminent_peril |= is_uplink;
    rights.multi_talker |= ordinary.is_some_and(|ordinary| ordinary.multi_talker);
}

/// Sends Connect on a leg's pre-established session. Only a caller has an `acceptance`.
pub(super) fn connect(cx: &mut Context, id: LegId, acceptance: Option<&Acceptance>) {
    let Some((leg, call)) = cx.calls.leg_and_call(id) else { return };
    let caller = cx.directory.user(call.caller.user).id.as_str();
    let caller = if call.caller.is_anonymous { ANONYMOUS } else { caller };
    let step = SessionStep::Connect {
        group: target_id(cx, call).to_string(),
        caller: acceptance.is_none().then(|| caller.into()),
        warning: acceptance.and_then(Acceptance::warning).map(Into::into),
    };
    tell_session(cx, cx.calls.session_of(id), leg.call, step);
}

/// Sends Connect or Disconnect about a call on a pre-established session.
pub(super) fn tell_session(cx: &mut Context, session: LegId, call: CallId, step: SessionStep) {
    let known_as = cx.sessions.first_call(session).unwrap_or(call);
    let identity = format!("sip:{}@{}", session_name(known_as), cx.directory.domain());
    let call = &cx.calls[call];
    let is_caller = call.caller_leg.is_some_and(|leg| cx.calls.session_of(leg) == session);
    let private = call.private().map(|private| {
        let mut told = PrivateSession::default();
        if matches!(step, SessionStep::Connect { .. }) {
            told.full_duplex = !call.policy.has_floor_control;
            told.callee = is_caller.then(|| private.callee().to_string());
            told.pck_message = private.pck_message.clone();
        }
        told
    });
    let message = SessionMessage { identity, chat: call.policy.is_chat, step };
    cx.sessions.tell(session, message, private, &cx.placement, &mut cx.out);
}
