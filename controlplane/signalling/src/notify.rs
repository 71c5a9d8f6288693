//! The MESSAGEs that tell clients of something outside any call.

use crate::bodies::{info_part, regroup_body, state_event, state_indicators};
use crate::names::id_of;
use crate::outbound::send_message;
use crate::partners::foreign::address_to_group;
use crate::state::Context;
use talkplane_directory::ClientKey;
use talkplane_mcptt::{CallBack, Notification};
use talkplane_sip::mcptt::{Body, Info, Location};

/// The longest list of a regroup's users that fits in a message. Beyond it, each is told only of itself.
const LONGEST_USER_LIST: usize = 100;

/// Sends a notification. A partner hears only of emergencies and call-backs in this way, and tells its own users.
pub(crate) fn notify(cx: &mut Context, client: ClientKey, notification: Notification) {
    let directory = cx.directory();
    let is_for_partners =
        matches!(notification, Notification::Emergency(_) | Notification::CallBack { .. });
    if !directory.is_local(client) && !is_for_partners {
        return;
    }
    let client = directory.serving_client(client);
    let mut info = Info::default();
    info.request_uri = Some(id_of(directory, client.user));
    let mut beside = None;
    match notification {
        Notification::Emergency(event) => beside = state_event(&mut info, &event, directory),
        Notification::Receipt(group, asked) => {
            state_indicators(&mut info, asked, directory);
            info.calling_group = Some(group.to_string());
            info.client_id = cx.registrar.binding(client).map(|binding| binding.name().into());
            info.alert_received = asked.alert.and(Some(true));
            info.emergency_received = asked.emergency.or(asked.imminent_peril).and(Some(true));
        }
        Notification::Regroup { notice, broadcast } => {
            let mut body = regroup_body(&notice);
            if body.users.len() > LONGEST_USER_LIST {
                body.users = vec![id_of(directory, client.user)];
            }
            info.broadcast = broadcast.then_some(true);
            beside = Some(body.part());
        }
        Notification::Select { group, by, affiliated } => {
            info.calling_user = Some(id_of(directory, by));
            info.calling_group = Some(group.to_string());
            info.request_type = Some(Info::SELECT_GROUP.into());
            info.affiliation_required = affiliated.then_some(true);
        }
        Notification::CallBack { from, to, call_back } => {
            info.request_uri = Some(to.to_string());
            info.calling_user = Some(id_of(directory, from));
            match call_back {
                CallBack::Request { urgency, time } => {
                    info.request_type = Some(Info::CALL_BACK_REQUEST.into());
                    (info.urgency, info.time_of_request) = (urgency, time);
                }
                CallBack::Cancel => info.request_type = Some(Info::CALL_BACK_CANCEL_REQUEST.into()),
                CallBack::Confirm => info.response_type = Some(Info::CALL_BACK_RESPONSE.into()),
                CallBack::ConfirmCancel => {
                    info.response_type = Some(Info::CALL_BACK_CANCEL_RESPONSE.into())
                }
            }
        }
        Notification::Selected { group, target, success } => {
            info.calling_user = Some(id_of(directory, target));
            info.calling_group = Some(group.to_string());
            info.response_type = Some(Info::GROUP_SELECTED.into());
            info.selection_outcome = Some(if success { "success" } else { "fail" }.into());
        }
    }
    address_to_group(cx, client, &mut info);
    send_message(cx, client, [info_part(info, &cx.system)].into_iter().chain(beside));
}

/// Asks a client that signs in to report its location, if the site wants that (TS 24.379 13.2.2).
pub(crate) fn configure_location(cx: &mut Context, client: ClientKey) {
    if let Some(interval) = cx.settings.location_interval {
        send_message(
            cx,
            client,
            [Location::Configuration(interval.as_secs().try_into().ok()).part()],
        );
    }
}
