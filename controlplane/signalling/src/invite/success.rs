//! Our 2xx to a client's INVITE or UPDATE.

use crate::bodies::{call_info, info_part, state_indicators};
use crate::outbound::ALLOW;
use crate::state::Context;
use talkplane_dataplane::table::{LegId, Tier};
use talkplane_directory::Id;
use talkplane_mcptt::{Indicators, SessionType};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::Info;
use talkplane_sip::sdp::{self, Description};
use talkplane_sip::{Incoming, Message};

const GRANTED_IN_PART: &str = "149 the request is granted in part, and an INFO follows";

/// Has an INFO tell the true state, if a session's last request was granted only in part (TS 24.379 6.3.3.1.18).
pub(super) fn prepare_correction(cx: &mut Context, id: LegId) -> bool {
    let Some(session) = cx.sessions.get_mut(id) else { return false };
    let asked = std::mem::take(&mut session.asked);
    let Some(state) = cx.system.view().correction(id, asked) else { return false };
    state_indicators(session.follow_up.get_or_insert_default(), state, cx.system.directory());
    true
}

/// Makes the 2xx. It has our SDP, if any, and says that an INFO follows if it `is_partial`.
pub(super) fn success(
    cx: &mut Context,
    id: LegId,
    request: &Incoming,
    description: Option<Description>,
    is_partial: bool,
    beside: Option<Part>,
) -> Option<Message> {
    let info = description.as_ref().and_then(|_| info_of(cx, id));
    let contact = cx.sessions.get(id)?.contact(cx, request.flow);
    let group = cx.view().call_in(id).and_then(|call| call.session_type.group());
    let chat = group.filter(|&group| cx.directory().group(group).is_chat()).and(Some(Info::CHAT));
    let session = cx.sessions.get_mut(id)?;
    let response = request
        .message
        .response(200)
        .with_to_tag(&session.tag)
        .with("Contact", contact)
        .with("P-Asserted-Identity", cx.settings.identity())
        .with_each(Info::SESSION_TYPE_HEADER, chat)
        .with("Allow", ALLOW)
        .with("Supported", "timer, tdialog, norefersub");
    let mut response = session.timer.state_in(response, &request.message);
    if is_partial {
        response = response.with_warning(&cx.settings.domain, GRANTED_IN_PART);
    }
    let description =
        description.map(|own| (sdp::MEDIA_TYPE, session.offer_answer.describe(id, own)));
    Some(response.with_parts(description.into_iter().chain(info).chain(beside)))
}

/// The info that says what kind of call a session is in, if that is no ordinary one (TS 23.379 10.6.2.2.19).
fn info_of(cx: &Context, id: LegId) -> Option<Part> {
    let session = cx.sessions.get(id).filter(|session| !session.is_plain)?;
    let (call, directory) = (cx.view().call_in(id)?, cx.directory());
    // Such a group's caller has to be told its ID, or whose key it uses.
    let is_made_up = call.session_type.group().is_some_and(|group| {
        directory.group(group).is_ad_hoc() || cx.view().key_lender(group).is_some()
    });
    let is_first_to_answer = call.session_type == SessionType::FirstToAnswer;
    if call.priority == Tier::Normal && !call.is_broadcast && !is_made_up && !is_first_to_answer {
        return None;
    }
    let mut info: Info = call_info(call, session.client, directory);
    (info.session_type, info.request_uri) = (None, None);
    let parties = cx.view().private_parties(call.id).filter(|_| is_first_to_answer);
    info.called_party = parties.and_then(|parties| parties.callees.first()).map(Id::to_string);
    state_indicators(&mut info, Indicators::of(call.priority, true), directory);
    Some(info_part(info, &cx.system))
}
