//! Requests to be called back (TS 24.379 11.1.5). The server only passes them on: the clients keep the state.

use super::checks::route;
use crate::controlling::state::Context;
use crate::effect::Notification;
use crate::refusal::Refusal;
use crate::request::CallBack;
use talkplane_directory::{ClientKey, Id, Permission, Profile, Service};

/// Passes a request, a cancellation or a response on to each of a user's clients.
pub(crate) fn relay_call_back(
    cx: &mut Context,
    client: ClientKey,
    to: &Id,
    call_back: CallBack,
) -> Result<(), Refusal> {
    cx.clients.require(client)?;
    let service = match call_back {
        CallBack::Request { .. } => Some(Service::CallBack),
        CallBack::Cancel => Some(Service::CancelCallBack),
        CallBack::Confirm | CallBack::ConfirmCancel => None,
    };
    let user = cx.directory.user(client.user);
    if let Some(service) =
        service.filter(|&own| !user.may(Permission::PrivateCall) || user.is_denied(own))
    {
        return Err(Refusal::Denied(service));
    }
    let mut recipients = route(cx, client, to)?;
    recipients.retain(|recipient| cx.directory.user(recipient.user).profile != Profile::Phone);
    if recipients.is_empty() {
        return Err(Refusal::CalleeIsPhone);
    }
    for recipient in recipients {
        let (from, to, call_back) = (client.user, to.clone(), call_back.clone());
        cx.out.notify(recipient, Notification::CallBack { from, to, call_back });
    }
    Ok(())
}
