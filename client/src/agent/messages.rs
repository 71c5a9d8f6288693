//! What the server tells the client by MESSAGE and INFO.

use super::notifier::Notifier;
use super::user_agent::UserAgent;
use crate::media::About;
use crate::{CallBackUrgency, Error, Notice};
use talkplane_sip::Message;
use talkplane_sip::mcptt::{Body, Info, ResourceList};

/// Tells the user what a request says, and sends the MESSAGE that it calls for, if any.
pub(super) fn receive(
    sip: &mut UserAgent,
    notifier: &Notifier,
    mut info: Info,
    message: &Message,
    call: Option<&About>,
) -> Result<(), Error> {
    let group = info.calling_group.clone().unwrap_or_default();
    let notice = if let Some(regroup) = message.read()? {
        notifier.of_regroup(regroup)
    } else if info.request_type.as_deref() == Some(Info::SELECT_GROUP) {
        // The mode is mandatory, so the user is not asked (TS 23.379 10.4.3).
        let response = Info::with(|response| {
            response.response_type = Some(Info::GROUP_SELECTED.into());
            response.selection_outcome = Some("success".into());
            response.request_uri = Some(group.clone());
        });
        send_response(sip, response, &info);
        Notice::GroupSelected { group, by: info.calling_user }
    } else if info.response_type.as_deref() == Some(Info::GROUP_SELECTED) {
        let success = info.selection_outcome.as_deref() == Some("success");
        Notice::SelectionAnswered { user: info.calling_user.unwrap_or_default(), success }
    } else if let Some(notice) = receive_call_back(sip, &info) {
        notice
    } else if info.alert_received.or(info.emergency_received).is_some() {
        Notice::Confirmed(group)
    } else {
        if !info.unacknowledged.is_empty() {
            notifier.notify(Notice::Unanswered(std::mem::take(&mut info.unacknowledged)));
        }
        notifier.notify_indicators(info, message, call);
        return Ok(());
    };
    notifier.notify(notice);
    Ok(())
}

/// Handles a call-back request, its cancellation or the response to either (TS 24.379 11.1.5).
fn receive_call_back(sip: &mut UserAgent, info: &Info) -> Option<Notice> {
    let user = info.calling_user.clone()?;
    let (notice, response_type) =
        match info.request_type.as_deref().or(info.response_type.as_deref())? {
            Info::CALL_BACK_REQUEST => {
                let (urgency, time) = (CallBackUrgency::of(info), info.time_of_request.clone());
                (Notice::CallBackRequested { by: user, urgency, time }, Info::CALL_BACK_RESPONSE)
            }
            Info::CALL_BACK_CANCEL_REQUEST => {
                (Notice::CallBackCancelled(user), Info::CALL_BACK_CANCEL_RESPONSE)
            }
            Info::CALL_BACK_RESPONSE => return Some(Notice::CallBackConfirmed(user)),
            Info::CALL_BACK_CANCEL_RESPONSE => return Some(Notice::CallBackCancelConfirmed(user)),
            _ => return None,
        };
    send_response(
        sip,
        Info::with(|response| response.response_type = Some(response_type.into())),
        info,
    );
    Some(notice)
}

/// Sends a MESSAGE to the user who made a request.
fn send_response(sip: &mut UserAgent, response: Info, request: &Info) {
    let recipient = ResourceList(request.calling_user.iter().cloned().collect());
    sip.send_message([sip.info_part(response), recipient.part()], None);
}
