//! Passing each request and response to its handler.

use crate::invite::{self, in_dialog, liveness, preconditions, private, refer, ringing};
use crate::outbound::ALLOW;
use crate::rejection::Rejection;
use crate::request::Request;
use crate::state::{Context, Deferred, Purpose, SubscriptionId};
use crate::{attempts, mbms, message, partners, publish, register, subscribe};
use talkplane_directory::{ClientKey, Permission};
use talkplane_mcptt::{LeaveReason, Refusal};
use talkplane_sip::mcptt::Info;
use talkplane_sip::{Message, Outgoing};

/// The option tags that a request may require.
const EXTENSIONS: &[&str] = &[
    "timer",
    "path",
    "pref",
    "resource-priority",
    "tdialog",
    "norefersub",
    "answermode",
    "multiple-refer",
    "recipient-list-invite",
    "recipient-list-message",
    "100rel",
    "outbound",
    "precondition",
];

/// Handles a request, and refuses it if its handler does.
pub(crate) fn request(cx: &mut Context, request: &Request) {
    match route(cx, request) {
        Err(rejection) if !rejection.is_pending() => refuse(cx, request, rejection),
        _ => {}
    }
}

/// Refuses a request, of which nothing has been carried out.
pub(crate) fn refuse(cx: &mut Context, request: &Request, rejection: Rejection) {
    let message = &request.message;
    tracing::debug!(method = message.method(), from = %request.flow.remote, ?rejection, "a request was refused");
    attempts::note(cx, request, &rejection);
    // Nothing has changed, so a retransmission can simply be judged again. But credentials work only once, and
    // a missed notice is sent once, so those answers are remembered.
    let has_spent_credentials = request.proven_user().is_some()
        || request.resumed_for.is_some()
        || request.findings.user.is_some();
    let is_shed = request.receipt().is_shed;
    request.set_shortage(rejection.shortage());
    if rejection.is_senders_fault() {
        request.set_emergency(false);
    }
    let response = rejection.response(message, &cx.settings.domain);
    if !is_shed && (has_spent_credentials || cx.system.has_effects()) {
        cx.transactions.respond(request, response);
    } else {
        cx.transactions.respond_statelessly(request, response);
    }
}

/// Handles the final response to a request of ours.
pub(crate) fn response(cx: &mut Context, purpose: Purpose, sent: Outgoing, response: &Message) {
    if partners::link::meet_challenge(cx, purpose, sent, response) {
        return;
    }
    match purpose {
        Purpose::Invite(session) => invite::client::finished(cx, session, sent, response),
        Purpose::SessionProbe(session) => liveness::probe_answered(cx, session, response),
        Purpose::Notify(subscription) => subscribe::notified(cx, subscription, response),
        Purpose::BearerKey(session) => _ = mbms::key_answered(cx, session, response),
        Purpose::PartnerProbe(partner) => partners::link::probe_answered(cx, partner, response),
        Purpose::PartnerRequest(number) => partners::client::answered(cx, number, response),
        Purpose::Publication(partner) => partners::foreign::published(cx, partner),
        Purpose::Bye | Purpose::Unheeded => {}
    }
}

/// Goes on with a request that has waited for partners.
pub(crate) fn resume(cx: &mut Context, deferred: Deferred, verdict: Result<(), Refusal>) {
    let (waiting, rejection) = match (deferred, verdict) {
        (Deferred::Operator(tell), _) => return tell(verdict),
        (Deferred::Inquiry(waiting, client), Ok(())) => {
            return request(cx, &Request::resumed(&waiting, client));
        }
        (Deferred::Inquiry(waiting, client), Err(Refusal::NotMember))
            if may_mean_user(cx, &waiting.message, client) =>
        {
            let mut again = Request::resumed(&waiting, client);
            again.dials_no_group = true;
            return request(cx, &again);
        }
        (Deferred::Regroup(waiting), Ok(())) => {
            return cx.transactions.confirm(&waiting, waiting.message.response(200));
        }
        (Deferred::Inquiry(waiting, _), Err(refusal)) => (waiting, Rejection::from(refusal)),
        (Deferred::Regroup(waiting), Err(refusal)) => {
            (waiting, Rejection::from(refusal).unavailable())
        }
    };
    attempts::note_call(cx, &waiting.message, &rejection);
    cx.transactions.respond(&waiting, rejection.response(&waiting.message, &cx.settings.domain));
}

/// Whether what a phone has dialled in a partner's domain could be a user. The ID alone does not tell.
fn may_mean_user(cx: &Context, message: &Message, client: ClientKey) -> bool {
    message.method() == "INVITE"
        && cx.directory().user(client.user).may(Permission::PrivateCall)
        && Info::of(message).is_ok_and(|info| private::is_dialled(message, &info))
}

fn route(cx: &mut Context, request: &Request) -> Result<(), Rejection> {
    let message = &request.message;
    if message.method() == "CANCEL" {
        return cancel(cx, request);
    }
    let is_unsupported = |tag: &&str| !EXTENSIONS.contains(&&*tag.to_ascii_lowercase());
    let unsupported = Vec::from_iter(message.list("Require").filter(is_unsupported));
    if !unsupported.is_empty() {
        let rejection = Rejection::new(420, "a required extension is not supported");
        return Err(rejection.with("Unsupported", unsupported.join(", ")));
    }
    if let Some(domain) = partners::server::claimed_domain(cx, request) {
        return partners::server::handle(cx, request, &domain);
    }
    match message.method() {
        "REGISTER" => register::handle(cx, request),
        "INVITE" if message.tag("To").is_none() => invite::server::handle(cx, request),
        "UPDATE" if let Some(id) = preconditions::waiting_session(cx, request) => {
            preconditions::update(cx, id, request)
        }
        "BYE" if let Some(id) = ringing::early_session(cx, request) => {
            ringing::hang_up(cx, id, request)
        }
        "INVITE" | "UPDATE" | "BYE" | "INFO" => in_dialog::handle(cx, request),
        "PRACK" => ringing::acknowledge(cx, request),
        "MESSAGE" => message::handle(cx, request),
        "PUBLISH" => publish::handle(cx, request),
        "SUBSCRIBE" => subscribe::handle(cx, request),
        "REFER" => refer::handle(cx, request),
        "OPTIONS" if is_in_unknown_dialog(cx, message) => Err(Rejection::no_such_dialog()),
        "OPTIONS" => {
            let response = message
                .response(200)
                .with("Allow", ALLOW)
                .with("Accept", "application/sdp, multipart/mixed")
                .with("Supported", EXTENSIONS.join(", "));
            cx.transactions.respond_statelessly(request, response);
            Ok(())
        }
        _ => Err(Rejection::new(405, "the method is not supported").with("Allow", ALLOW)),
    }
}

/// Whether a request names a dialog that we do not have. That is how a peer learns of our restart (RFC 3261 12.2.2).
fn is_in_unknown_dialog(cx: &mut Context, request: &Message) -> bool {
    let Some(tag) = request.tag("To") else { return false };
    let dialog = match cx.sessions.with_tag(&tag) {
        Some(session) => cx.sessions.dialog(session),
        None => {
            let subscription = tag.parse().ok().map(SubscriptionId);
            subscription.and_then(|id| cx.subscriptions.get(id)).map(|own| &own.dialog)
        }
    };
    !dialog.is_some_and(|dialog| dialog.contains(request))
}

/// Handles a CANCEL. One that comes after our final response changes nothing (RFC 3261 9.2).
fn cancel(cx: &mut Context, request: &Request) -> Result<(), Rejection> {
    if !cx.transactions.knows_cancelled(request) {
        return Err(Rejection::no_such_dialog());
    }
    // It is nobody's to be charged to, and a retransmission changes nothing.
    cx.transactions.respond_statelessly(request, request.message.response(200));
    if let Some(deferred) = cx.deferred.remove_cancelled(request) {
        resume(cx, deferred, Err(Refusal::Superseded));
    }
    if let Some(session) = cx.sessions.cancelled_by(request) {
        cx.system.leave(session, LeaveReason::Voluntary);
    }
    Ok(())
}
