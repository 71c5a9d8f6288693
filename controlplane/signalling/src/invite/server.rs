//! The INVITE server: a call or a pre-established session that a client or a partner asks for.
//!
//! TS 24.379 8.2, 10.1.1, 10.1.2 and 11.1.1.

use super::private::{self, Addressing};
use super::reoffer::catch_up;
use super::ringing::return_ad_hoc_group;
use super::success::{prepare_correction, success};
use super::{liveness, preconditions};
use crate::auth::{identify, sender};
use crate::bodies::{answer_mode_in, importance_in, indicators_in, position_in};
use crate::contact::begins_sips;
use crate::names::{find_group, id_of, parse_optional_id, parse_uri};
use crate::quota;
use crate::rejection::Rejection;
use crate::request::Request;
use crate::sdp::{self, Negotiation, description_in, provisional_media};
use crate::state::{Context, Exchange, OfferAnswer, Session, SessionTimer};
use crate::target::{self, GroupTarget};
use talkplane_dataplane::table::{LegId, Tier};
use talkplane_directory::{ClientKey, Model};
use talkplane_mcptt::{
    Acceptance, CallRequest, Callees, GroupCallRequest, MediaPolicy, NegotiatedMedia,
    PrivateCallRequest, SessionType, session_name,
};
use talkplane_sip::mcptt::{Info, PRE_ESTABLISHED};
use talkplane_sip::sdp::{Description, KeyManagement};
use talkplane_sip::{Message, Uri, random_token};

/// An INVITE whose offer and timer have been read, and which the procedures have yet to admit.
pub(super) struct Applicant {
    pub(super) client: ClientKey,
    pub(super) media: NegotiatedMedia,
    offer: Option<Description>,
    timer: SessionTimer,
}

impl Applicant {
    /// Reads an INVITE, and settles its media under a policy.
    pub(super) fn read(
        cx: &Context,
        request: &Request,
        client: ClientKey,
        policy: MediaPolicy,
    ) -> Result<Self, Rejection> {
        let message = &request.message;
        let offer = description_in(message)?;
        let timer = SessionTimer::requested(message, &cx.settings)?;
        let negotiation = Negotiation { client, policy, earlier: None, ours: None };
        let media = match &offer {
            Some(offer) => negotiation.settle(cx, offer, message, request.flow)?,
            None => provisional_media(cx, message, request.flow)?,
        };
        if message.header("Contact").is_none() {
            return Err(Rejection::new(400, "the Contact header is missing"));
        } else if policy.has_floor_control
            && media.remote.floor.is_none()
            && !cx.directory().is_local(client)
        {
            return Err(Rejection::new(488, "a call between systems needs a floor control stream"));
        }
        Ok(Self { client, media, offer, timer })
    }

    /// Keeps the SIP side of the session that the procedures have made. It is answered when they accept it.
    pub(super) fn open_session(self, cx: &mut Context, id: LegId, request: &Request, info: &Info) {
        let call = cx.view().call_in(id).map(|call| session_name(call.id));
        let identity = call.unwrap_or_else(|| format!("{PRE_ESTABLISHED}-{}", id.0));
        let ours = match &self.offer {
            Some(offer) => sdp::answer(cx, id, offer),
            None => sdp::offer(cx, id, None, request.flow.remote.ip()),
        };
        let invite = Box::new((**request).clone());
        let exchange = Exchange::Called { invite, has_offer: self.offer.is_some() };
        let offer_answer = OfferAnswer::new(exchange, ours.map(|ours| (ours, 1)));
        let client = cx.directory().serving_client(self.client);
        let mut session = Session::new(client, random_token(), identity, self.timer, offer_answer);
        session.is_plain = *info == Info::default() && self.media.remote.floor.is_none();
        session.is_sips = begins_sips(&request.message);
        session.key_management = self.offer.and_then(|offer| offer.key_management).map(Box::new);
        if cx.directory().is_local(client) {
            session.asked = indicators_in(info, cx.directory()).unwrap_or_default();
        }
        cx.sessions.insert(id, session);
        quota::hold_session(cx, id, &request.message);
        liveness::watch(cx, id);
        preconditions::await_if_unmet(cx, id);
        if cx.view().is_waiting(id) && cx.sessions.get(id).is_some_and(|own| own.rseq.is_none()) {
            cx.transactions.respond(request, request.message.response(100));
            return_ad_hoc_group(cx, id);
        }
    }
}

/// Handles a client's INVITE outside any dialog.
pub(crate) fn handle(cx: &mut Context, request: &Request) -> Result<(), Rejection> {
    let user = identify(cx, request)?;
    let (message, info) = (&request.message, Info::of(&request.message)?);
    let client = sender(cx, request, user, info.client_id.as_deref())?;
    if parse_uri("the Request-URI", message.uri())?.user == PRE_ESTABLISHED {
        return pre_establish(cx, request, &info, client);
    }
    if private::is_private(&info) {
        return call_private(cx, request, &info, client, Addressing::Listed);
    } else if request.dials_no_group || private::dials_user(cx.directory(), message, &info) {
        return call_private(cx, request, &info, client, Addressing::Direct);
    }
    model_in(&info)?;
    let priority = indicators_in(&info, cx.directory())?.priority();
    match target::resolve(cx, request, client, message, &info, priority)? {
        Some(target) => call_group(cx, request, &info, client, target),
        None => Ok(()),
    }
}

/// Starts or joins a group's call for a client or a partner's user.
pub(crate) fn call_group(
    cx: &mut Context,
    request: &Request,
    info: &Info,
    client: ClientKey,
    target: GroupTarget,
) -> Result<(), Rejection> {
    let applicant = Applicant::read(cx, request, client, cx.view().media_policy(target.key()))?;
    let call = call_request(cx, client, &request.message, info, applicant.media)?;
    let id = request_group_call(cx, call, target, &request.message, info)?;
    applicant.open_session(cx, id, request, info);
    Ok(())
}

/// Makes a private call for a client or a partner's user.
pub(crate) fn call_private(
    cx: &mut Context,
    request: &Request,
    info: &Info,
    client: ClientKey,
    addressing: Addressing,
) -> Result<(), Rejection> {
    let message = &request.message;
    let callees = private::callees(cx, client, message, info, addressing)?;
    // An offer without a floor control stream asks for full duplex (11.1.2), and so does a phone without an offer.
    let offer = description_in(message)?;
    let has_floor_control =
        offer.as_ref().map_or(private::is_private(info), |own| own.floor.is_some());
    let applicant =
        Applicant::read(cx, request, client, cx.view().private_media_policy(has_floor_control))?;
    let call = call_request(cx, client, message, info, applicant.media)?;
    let key = offer.and_then(|offer| offer.key_management);
    let id =
        request_private_call(cx, call, callees, has_floor_control, key.as_ref(), (message, info))?;
    applicant.open_session(cx, id, request, info);
    Ok(())
}

/// Answers a caller that has been admitted. On a pre-established session, Connect has done that.
pub(crate) fn accept(cx: &mut Context, id: LegId, acceptance: &Acceptance) {
    if let Some(reservation) = cx.sessions.get_mut(id).and_then(|own| own.reservation.as_mut()) {
        reservation.acceptance = Some(acceptance.clone());
        return;
    }
    let is_partial = prepare_correction(cx, id);
    let is_first_to_answer =
        cx.view().call_in(id).is_some_and(|call| call.session_type == SessionType::FirstToAnswer);
    let Some(session) = cx.sessions.get_mut(id) else { return };
    if let Acceptance::Without(absent) = acceptance {
        let absent = absent.iter().map(|&user| id_of(cx.system.directory(), user));
        session.follow_up.get_or_insert_default().unacknowledged = absent.collect();
    }
    let mut ours =
        session.waiting_invite().and(session.offer_answer.local()).map(|(ours, _)| ours.clone());
    if let Some((ours, key)) =
        ours.as_mut().zip(session.key_management.take()).filter(|_| is_first_to_answer)
    {
        ours.key_management = Some(*key);
    }
    if let Some(ours) = ours
        && let Some(invite) = cx.sessions.establish(id)
        && let Some(mut response) = success(cx, id, &invite, Some(ours), is_partial, None)
    {
        if let Some(warning) = acceptance.warning() {
            response = response.with_warning(&cx.settings.domain, warning);
        }
        let response = response.with_each("Record-Route", invite.message.headers("Record-Route"));
        cx.transactions.accept(&invite, response, id, cx.priority_of(id));
        cx.sessions.restart_timer(id, cx.now);
    }
    catch_up(cx, id);
}

/// What an INVITE, or the one that a REFER stands for, says of any kind of call.
pub(super) fn call_request(
    cx: &Context,
    client: ClientKey,
    message: &Message,
    info: &Info,
    media: NegotiatedMedia,
) -> Result<CallRequest, Rejection> {
    let indicators = indicators_in(info, cx.directory())?;
    let mut alias = parse_optional_id("functional-alias-URI", info.alias.as_deref());
    let mut position = position_in(message);
    // A fault in what it says on the side is no reason to refuse an emergency or imminent peril call.
    if indicators.priority() > Tier::Normal {
        (alias, position) = (alias.or(Ok(None)), position.or(Ok(None)));
    }
    Ok(CallRequest {
        client,
        indicators,
        alias: alias?,
        position: position?,
        importance: importance_in(info)?,
        answer_mode: answer_mode_in(message, info),
        media,
        session: None,
    })
}

/// Passes a request for a group's call on to the procedures.
pub(super) fn request_group_call(
    cx: &mut Context,
    call: CallRequest,
    target: GroupTarget,
    message: &Message,
    info: &Info,
) -> Result<LegId, Rejection> {
    let group = target.key();
    check_resource_priority(
        cx,
        message,
        call.indicators.priority().max(cx.view().priority_of(group)),
    )?;
    // Some clients dial the group's own ID, and call every call prearranged.
    let is_dialled =
        Uri::parse(message.uri()).is_ok_and(|uri| find_group(cx.directory(), &uri) == Some(group));
    let model = model_in(info)?.filter(|&model| !is_dialled || model != Model::Prearranged);
    let broadcast = info.broadcast == Some(true);
    cx.system.free_ended_legs(call.client);
    let id = cx.system.call_group(&GroupCallRequest { call, group, model, broadcast })?;
    if let GroupTarget::NewAdHoc(group) = target {
        cx.system.share_ad_hoc(group);
    }
    Ok(id)
}

/// Passes a request for a private call on to the procedures. `key` is what its SDP has for the callee.
pub(super) fn request_private_call(
    cx: &mut Context,
    mut call: CallRequest,
    callees: Callees,
    has_floor_control: bool,
    key: Option<&KeyManagement>,
    (message, info): (&Message, &Info),
) -> Result<LegId, Rejection> {
    check_resource_priority(cx, message, call.indicators.priority())?;
    call.answer_mode = private::answer_mode(message, info);
    let pck_message = key.and_then(KeyManagement::mikey);
    cx.system.free_ended_legs(call.client);
    Ok(cx.system.call_private(&PrivateCallRequest {
        call,
        callees,
        has_floor_control,
        pck_message,
    })?)
}

/// Refuses a Resource-Priority above that of a normal call. The header alone declares nothing.
fn check_resource_priority(
    cx: &Context,
    message: &Message,
    priority: Tier,
) -> Result<(), Rejection> {
    let claims =
        |priority| message.lists("Resource-Priority", cx.settings.resource_priority(priority));
    let claims_urgency =
        !claims(Tier::Normal) && (claims(Tier::ImminentPeril) || claims(Tier::Emergency));
    if priority == Tier::Normal && claims_urgency {
        let cause =
            "100 the Resource-Priority is for emergency and imminent peril calls, and this is none";
        return Err(Rejection::new(403, cause));
    }
    Ok(())
}

fn pre_establish(
    cx: &mut Context,
    request: &Request,
    info: &Info,
    client: ClientKey,
) -> Result<(), Rejection> {
    let applicant = Applicant::read(cx, request, client, MediaPolicy::ANY)?;
    indicators_in(info, cx.directory())?;
    if applicant.media.remote.floor.is_none() {
        let cause = "a pre-established session needs an offer with a floor control stream";
        return Err(Rejection::new(488, cause));
    }
    let id = cx.system.pre_establish(client, applicant.media)?;
    applicant.open_session(cx, id, request, info);
    Ok(())
}

/// The kind of group call that a request means, if it says.
fn model_in(info: &Info) -> Result<Option<Model>, Rejection> {
    match info.session_type.as_deref() {
        None | Some("adhoc") => Ok(None),
        Some("prearranged") => Ok(Some(Model::Prearranged)),
        Some("chat") => Ok(Some(Model::Chat)),
        Some(_) => Err(Rejection::new(
            403,
            "100 only prearranged, chat, ad hoc, private and first-to-answer calls are supported",
        )),
    }
}
