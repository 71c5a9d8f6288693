//! Reading a request for a private call, in an INVITE or a REFER (TS 24.379 11.1.1, 11.1.2).

use crate::bodies::{answer_mode_in, recipients_in};
use crate::names::{find_group, find_own_user, in_our_domain, parse_optional_id, parse_uri};
use crate::rejection::Rejection;
use crate::state::Context;
use talkplane_directory::{ClientKey, Directory, Id};
use talkplane_mcptt::{AnswerMode, Callees};
use talkplane_sip::mcptt::{Body, FUNCTION, Info, ResourceList};
use talkplane_sip::{Message, Uri};

/// How a request names its callees.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Addressing {
    /// In a list, as the standard has it for an INVITE. Its sender follows a 300 to an alias's holder.
    Listed,
    /// In a list or else in its Request-URI, as a REFER or a phone does. Neither can follow a 300.
    Direct,
}

/// Whether a request says that it is for a private or first-to-answer call.
pub(crate) fn is_private(info: &Info) -> bool {
    matches!(info.session_type.as_deref(), Some(Info::PRIVATE | Info::FIRST_TO_ANSWER))
}

/// Whether a request names no kind of call and no group, and so says whom it is for by its Request-URI alone.
pub(crate) fn is_dialled(message: &Message, info: &Info) -> bool {
    let has_list = message.part(ResourceList::MEDIA_TYPE).is_ok_and(|part| part.is_some());
    info.session_type.is_none()
        && info.request_uri.is_none()
        && info.criteria.is_none()
        && !has_list
}

/// Whether a phone has dialled one of our users or functional aliases.
pub(super) fn dials_user(directory: &Directory, message: &Message, info: &Info) -> bool {
    let uri = Uri::parse(message.uri()).ok().filter(|uri| uri.user != FUNCTION);
    uri.filter(|uri| is_dialled(message, info) && find_group(directory, uri).is_none()).is_some_and(
        |uri| find_own_user(directory, &uri).is_some() || own_alias(directory, &uri).is_some(),
    )
}

/// The answer mode of a private call, in which `Priv-Answer-Mode: Manual` says nothing (11.1.1.3.1.1).
pub(super) fn answer_mode(message: &Message, info: &Info) -> AnswerMode {
    let plain =
        Message::request("INVITE", "").with_each("Answer-Mode", message.header("Answer-Mode"));
    let manual_answer = answer_mode_in(&plain, info).manual_answer;
    AnswerMode { manual_answer, ..answer_mode_in(message, info) }
}

/// Whom a request is for, once its caller has been found to have the right.
///
/// A private call to one of our aliases is redirected to a holder, for whom the caller then makes its key.
pub(super) fn callees(
    cx: &Context,
    client: ClientKey,
    message: &Message,
    info: &Info,
    addressing: Addressing,
) -> Result<Callees, Rejection> {
    let directory = cx.directory();
    let mut callees = Callees {
        ids: recipients_in(message, info, directory, client)?,
        is_first_to_answer: info.session_type.as_deref() == Some(Info::FIRST_TO_ANSWER),
        is_alias: info.call_to_alias == Some(true),
        called_alias: parse_optional_id(
            "called-functional-alias-URI",
            info.called_alias.as_deref(),
        )?,
    };
    if callees.ids.is_empty() && addressing == Addressing::Direct {
        let uri = parse_uri("the Request-URI", message.uri())?;
        let alias = own_alias(directory, &uri);
        callees.is_alias |= alias.is_some();
        let user = find_own_user(directory, &uri).map(|user| directory.user(user).id.clone());
        callees.ids.extend(alias.or(user).or_else(|| Id::try_from(uri.identity()).ok()));
    }
    cx.view().check_private_caller(client, &callees, answer_mode(message, info))?;

    let is_redirected =
        addressing == Addressing::Listed && callees.is_alias && !callees.is_first_to_answer;
    match &callees.ids[..] {
        [alias] if is_redirected && directory.partner_of(alias).is_none() => {
            let holder = cx.view().alias_holder(client.user, alias)?;
            Err(Rejection::redirecting(holder.to_string(), &cx.settings))
        }
        _ => Ok(callees),
    }
}

/// The functional alias of ours that a URI names, held or not.
fn own_alias(directory: &Directory, uri: &Uri) -> Option<Id> {
    let id = Id::try_from(in_our_domain(directory, uri).identity()).ok()?;
    let exists = directory.find_any_alias(id.as_str()).is_some()
        || directory.labelled(id.as_str()).next().is_some();
    exists.then_some(id)
}
