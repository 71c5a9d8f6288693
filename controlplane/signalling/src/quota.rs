//! Charging what is held to the user who caused it, and refusing a request for which there is no room.
//!
//! A user is charged for its transactions, sessions, subscriptions and groups, and for the work that it has left
//! in the backlog.

use crate::rejection::Rejection;
use crate::request::Request;
use crate::services::xml;
use crate::state::{Context, Purpose, STEP_BYTES};
use talkplane_dataplane::table::LegId;
use talkplane_directory::{ClientKey, Permission, UserKey};
use talkplane_sip::mcptt::Info;
use talkplane_sip::quota::Charge;
use talkplane_sip::{Flow, Message, Outgoing};

/// How many bytes one user may have the server hold. A call takes about 3 kB, and 640 bytes for 32 s after it.
const QUOTA: usize = 4 << 20;
/// How many users' quotas a partner has.
const PARTNER_QUOTAS: usize = 32;
/// The size that an ordinary message stays below. What is kept of a larger one is its peer's doing.
pub(crate) const ORDINARY_SIZE: usize = 4096;
/// What an ordinary session counts for.
const SESSION_BYTES: usize = 2048;
/// What an ordinary subscription counts for.
const SUBSCRIPTION_BYTES: usize = 1024;

/// What a request is for, which says how far past the limits it is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    New,
    /// It keeps up what its sender has: a registration, a session or a subscription.
    Upkeep,
    Emergency,
}

/// Takes note of a request's proven sender, and refuses the request if that user is disabled, or it or the server
/// holds too much.
///
/// Only a request that has been parsed as an emergency, of a user who may declare one, gets the reserves.
pub(crate) fn admit(cx: &mut Context, request: &Request, user: UserKey) -> Result<(), Rejection> {
    request.set_sender(user);
    if cx.directory().user(user).disabled {
        return Err(Rejection::user_disabled());
    }
    cx.set_payer(Some(user));
    let message = &request.message;
    let need = if request.claims_emergency && is_authorised_emergency(cx, message, user) {
        request.set_emergency(true);
        Need::Emergency
    } else if message.method() == "REGISTER" || message.tag("To").is_some() {
        Need::Upkeep
    } else {
        Need::New
    };
    let (used, fullness) = (eighths_used(cx, user), cx.transactions.eighths_full());
    let (most_used, most_full) = match need {
        // When the server is nearly full, what is left is for those who hold little.
        Need::New if fullness >= 7 => (1, 8),
        Need::New => (8, 8),
        Need::Upkeep => (9, 8),
        Need::Emergency => (11, 9),
    };
    // Whatever else a user has done, an emergency call of an ordinary size gets through.
    let is_emergency_call = need == Need::Emergency && message.method() != "MESSAGE";
    let may_overdraw = is_emergency_call && used < 16 && message.size() <= 2 * ORDINARY_SIZE;
    if fullness < most_full
        && (used < most_used || may_overdraw && cx.quotas.take_last_resort(user, cx.now))
    {
        request.charge_to(cx.quotas.meter(user));
        return Ok(());
    }
    request.set_shed(used >= most_used);
    // It makes room, so it is carried out. Its answer is not kept.
    if message.method() == "BYE" {
        return Ok(());
    }
    let cause = if used >= most_used {
        "this user's requests have the server hold more than their quota"
    } else {
        "the server holds as many transactions as it can"
    };
    Err(Rejection::new(503, cause).with("Retry-After", if may_overdraw { 1 } else { 10 }))
}

/// The user who pays for a client: its own, or its partner for all of that system's users.
pub(crate) fn account_of(cx: &Context, client: ClientKey) -> UserKey {
    let partner = cx.directory().partner_behind(client);
    partner.map_or(client, |partner| cx.directory().trunk_client(partner)).user
}

/// Whether a user is past even its reserve, so that nothing more is held for it.
pub(crate) fn is_exhausted(cx: &Context, user: UserKey) -> bool {
    eighths_used(cx, user) >= 10
}

/// Sends a request to a user's client. The recipient pays for it if it has caused it, or has made it large.
pub(crate) fn send(
    cx: &mut Context,
    flow: Flow,
    request: Message,
    purpose: Purpose,
    client: ClientKey,
) -> Outgoing {
    let (recipient, request) = (account_of(cx, client), xml::protect(cx, client, request));
    let free = if cx.view().payer() == Some(recipient) { 0 } else { ORDINARY_SIZE };
    let bytes = request.size().saturating_sub(free);
    let sent = cx.transactions.send_to(client, flow, request, purpose);
    if bytes > 0 {
        cx.transactions.charge(sent, cx.quotas.meter(recipient).charge(bytes));
    }
    sent
}

/// Charges a session's user for a large response to our INVITE, of which the ACK and the session keep parts.
pub(crate) fn hold_response(cx: &mut Context, id: LegId, invite: Outgoing, response: &Message) {
    let excess = response.size().saturating_sub(ORDINARY_SIZE);
    if let Some(user) =
        cx.sessions.get(id).map(|own| account_of(cx, own.client)).filter(|_| excess > 0)
    {
        cx.transactions.charge(invite, cx.quotas.meter(user).charge(excess));
        hold_session(cx, id, response);
    }
}

/// Charges a session's user for the session, as large as one of its messages may have made it.
pub(crate) fn hold_session(cx: &mut Context, id: LegId, message: &Message) {
    let Some(user) = cx.sessions.get(id).map(|own| account_of(cx, own.client)) else { return };
    let Some(session) = cx.sessions.get_mut(id) else { return };
    let meter = cx.quotas.meter(user);
    raise(session.charge.get_or_insert_with(|| meter.charge(0)), SESSION_BYTES, message);
}

/// Raises a subscription's charge to what one of its requests may have made it.
pub(crate) fn hold_subscription(charge: &mut Charge, request: &Message) {
    raise(charge, SUBSCRIPTION_BYTES, request);
}

fn raise(charge: &mut Charge, ordinary: usize, message: &Message) {
    let bytes = ordinary + message.size().saturating_sub(ORDINARY_SIZE);
    charge.set(charge.bytes().max(bytes));
}

/// How many eighths of its quota a user has used.
fn eighths_used(cx: &Context, user: UserKey) -> usize {
    let held = cx.quotas.held_by(user) + cx.view().steps_owed_by(user) * STEP_BYTES;
    let quotas = if cx.directory().user(user).is_partner { PARTNER_QUOTAS } else { 1 };
    held / (quotas * QUOTA / 8)
}

/// Whether a request declares an emergency or imminent peril, or raises an alert, that its user may.
fn is_authorised_emergency(cx: &Context, message: &Message, user: UserKey) -> bool {
    let info = match message.method() {
        "INVITE" | "UPDATE" | "MESSAGE" => Info::of(message),
        "REFER" => message.referral().and_then(|referral| Info::of(&referral)),
        _ => return false,
    };
    let (Ok(info), user) = (info, cx.directory().user(user)) else { return false };
    // A partner has judged its own users.
    let may = |permission| user.is_partner || user.may(permission);
    let is_emergency = info.emergency == Some(true) || info.alert == Some(true);
    is_emergency && may(Permission::Emergency)
        || info.imminent_peril == Some(true) && may(Permission::ImminentPeril)
}
