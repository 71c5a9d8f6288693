//! Between the bodies and headers of TS 24.379 and the procedures' own types.

use crate::names::{find_own_user, id_of, parse_id, parse_uri, user_in};
use crate::rejection::Rejection;
use talkplane_directory::{ClientKey, Directory, Id};
use talkplane_mcptt::{
    AnswerMode, CallSummary, Criteria, EmergencyEvent, Indicators, LeaveReason,
    ParticipantCriteria, RegroupNotice, SessionType, System,
};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{Body, Info, Location, Position, Regroup, ResourceList, Tuple};
use talkplane_sip::{Message, header};

/// Reads an expiry in seconds, if there is one.
pub(crate) fn parse_expiry(text: Option<&str>) -> Result<Option<u32>, Rejection> {
    let fault = || Rejection::new(400, "the expiry is not a number of seconds");
    text.map(|text| header::seconds(text).ok_or_else(fault)).transpose()
}

pub(crate) fn position_in(message: &Message) -> Result<Option<Position>, Rejection> {
    Ok(message.read::<Location>()?.and_then(|location| location.position()))
}

/// The `user-requested-priority`, which the procedures hold to the user's own priority.
pub(crate) fn importance_in(info: &Info) -> Result<u8, Rejection> {
    let number = info.requested_priority.as_deref().map_or(Ok(0), str::parse::<u64>);
    let number = number.or(Err(Rejection::new(400, "user-requested-priority is not a number")))?;
    Ok(number.try_into().unwrap_or(u8::MAX))
}

/// The sender's functional alias, where a fault in it is no reason to refuse: in an alert, or an answer.
pub(crate) fn alias_in(info: &Info) -> Option<Id> {
    Id::try_from(info.alias.clone()?).ok()
}

pub(crate) fn indicators_in(info: &Info, directory: &Directory) -> Result<Indicators, Rejection> {
    let originated_by = info.originated_by.as_deref();
    let originated_by = originated_by.map(|text| user_in(directory, "originated-by", text));
    Ok(Indicators {
        emergency: info.emergency,
        imminent_peril: info.imminent_peril,
        alert: info.alert,
        originated_by: originated_by.transpose()?,
    })
}

/// How a caller wants to be answered (RFC 5373).
pub(crate) fn answer_mode_in(message: &Message, info: &Info) -> AnswerMode {
    let is_manual =
        |name| message.header(name).map(|mode| header::bare(mode).eq_ignore_ascii_case("Manual"));
    let privileged = is_manual("Priv-Answer-Mode");
    AnswerMode {
        manual_answer: privileged.or(is_manual("Answer-Mode")),
        force_answer: privileged == Some(false),
        remotely_initiated: info.remotely_initiated == Some(true),
    }
}

/// The floor key that an INFO tells of, in either of the two bodies that phones use. No standard defines them.
pub(crate) fn key_in(info: &Message) -> Option<char> {
    let text = |media_type| str::from_utf8(info.part(media_type).ok()??).ok();
    let signal = text("application/dtmf-relay").and_then(|body| {
        let mut fields = body.lines().filter_map(|line| line.split_once('='));
        fields.find(|(name, _)| name.trim().eq_ignore_ascii_case("Signal")).map(|(_, value)| value)
    });
    match signal.or_else(|| text("application/dtmf"))?.trim() {
        "*" | "10" => Some('*'),
        "#" | "11" => Some('#'),
        _ => None,
    }
}

/// Why a client leaves. A Reason (RFC 3326) tells a release from a leave, and a partner's stop from its decision.
pub(crate) fn leave_reason_in(message: &Message) -> LeaveReason {
    let reason = message.header("Reason").unwrap_or_default();
    let [cause, text] =
        ["cause", "text"].map(|name| header::parameter(reason, name).unwrap_or_default());
    tracing::debug!(reason = text, "a participant left");
    match &*cause {
        "503" => LeaveReason::Lost,
        _ if text.to_ascii_lowercase().contains("requested release") => LeaveReason::Releasing,
        _ => LeaveReason::Voluntary,
    }
}

/// The list and the criteria of an ad hoc request. An entry may have `;method=BYE`, or `;required`.
pub(crate) fn participants_in(
    message: &Message,
    info: &Info,
) -> Result<ParticipantCriteria, Rejection> {
    let criteria = info.criteria.as_deref().map(Criteria::parse).transpose();
    let unreadable =
        |cause| Rejection::new(403, format!("187 the criteria cannot be read: {cause}"));
    let mut participants =
        ParticipantCriteria { criteria: criteria.map_err(unreadable)?, ..Default::default() };
    for entry in message.read::<ResourceList>()?.unwrap_or_default().0 {
        let (id, method) = (parse_id("the list", &entry)?, header::parameter(&entry, "method"));
        if method.is_some_and(|method| method.eq_ignore_ascii_case("BYE")) {
            participants.removed.insert(id);
        } else {
            participants.listed.insert(id, header::parameter(&entry, "required").is_some());
        }
    }
    Ok(participants)
}

/// The users or aliases that a request's list names, ours by their MCPTT IDs (TS 24.379 11.1.1.3.1.1).
///
/// Between systems, one recipient may stand in `mcptt-request-uri` instead.
pub(crate) fn recipients_in(
    message: &Message,
    info: &Info,
    directory: &Directory,
    sender: ClientKey,
) -> Result<Vec<Id>, Rejection> {
    let ResourceList(mut entries) = message.read()?.unwrap_or_default();
    if entries.is_empty() && !directory.is_local(sender) {
        entries.extend(info.request_uri.clone());
    }
    let id = |entry: &String| match find_own_user(directory, &parse_uri("the list", entry)?) {
        Some(user) => Ok(directory.user(user).id.clone()),
        None => parse_id("the list", entry),
    };
    entries.iter().map(id).collect()
}

/// A resource list of these IDs.
pub(crate) fn list_part<'a>(ids: impl IntoIterator<Item = &'a Id>) -> Part {
    ResourceList(ids.into_iter().map(Id::to_string).collect()).part()
}

/// The body that tells of a regroup.
pub(crate) fn regroup_body(notice: &RegroupNotice) -> Regroup {
    Regroup {
        id: notice.id.to_string(),
        template: notice.template.as_ref().map(Id::to_string),
        groups: notice.groups.iter().map(Id::to_string).collect(),
        users: notice.users.iter().map(Id::to_string).collect(),
        create: notice.is_formed,
    }
}

pub(crate) fn state_indicators(info: &mut Info, indicators: Indicators, directory: &Directory) {
    info.emergency = indicators.emergency;
    info.imminent_peril = indicators.imminent_peril;
    info.alert = indicators.alert;
    info.originated_by = indicators.originated_by.map(|user| id_of(directory, user));
}

/// Puts an emergency event into an info, and returns the location that goes beside it.
pub(crate) fn state_event(
    info: &mut Info,
    event: &EmergencyEvent,
    directory: &Directory,
) -> Option<Part> {
    state_indicators(info, event.indicators, directory);
    info.calling_user = event.by.map(|user| id_of(directory, user));
    info.calling_group = event.group.as_ref().map(Id::to_string);
    info.alias = event.alias.as_ref().map(Id::to_string);
    event.position.map(|position| Location::report(position, true).part())
}

/// The info that tells a client what call a request is about.
pub(crate) fn call_info(call: CallSummary, to: ClientKey, directory: &Directory) -> Info {
    let mut info = Info::default();
    info.request_uri = Some(id_of(directory, to.user));
    info.broadcast = call.is_broadcast.then_some(true);
    match call.session_type {
        SessionType::Private => info.session_type = Some(Info::PRIVATE.into()),
        SessionType::FirstToAnswer => info.session_type = Some(Info::FIRST_TO_ANSWER.into()),
        SessionType::Group(group) => {
            let group = directory.group(group);
            info.session_type = Some(group.model.name().into());
            info.calling_group = Some(group.id.to_string());
        }
    }
    info
}

/// Writes an info. One about an ad hoc group has indicators of its own, and says what made the group.
pub(crate) fn info_part(mut info: Info, system: &System) -> Part {
    let group = info.calling_group.as_deref().and_then(|id| system.directory().find_group(id));
    if let Some((criteria, template)) = group.and_then(|group| system.view().ad_hoc_details(group))
    {
        info.adhoc_emergency = info.emergency.take();
        info.adhoc_emergency_received = info.emergency_received.take();
        info.adhoc_alert = info.alert.take();
        info.adhoc_alert_received = info.alert_received.take();
        info.criteria = criteria.map(Into::into);
        info.preconfigured_group = template.map(Id::to_string);
        info.end_to_end_security = template.and(Some(true));
        info.session_type = info.session_type.and(Some("adhoc".into()));
    } else if let Some(template) = group.and_then(|group| system.view().key_lender(group)) {
        info.preconfigured_group = Some(template.to_string());
    }
    info.part()
}

/// The groups that a presence document's tuples name. What is no ID is left out.
pub(crate) fn groups_in(tuples: &[Tuple]) -> Vec<Id> {
    let groups = tuples.iter().flat_map(|tuple| &tuple.groups);
    groups.filter_map(|(group, _)| Id::try_from(group.clone()).ok()).collect()
}
