//! Our requests to a partner outside any call (TS 24.379 9.2, 16, 17.3.5, 17.3.6, 17.4.6).

use super::foreign;
use super::link::{give_up, refusal_in};
use crate::bodies::{groups_in, list_part, regroup_body};
use crate::names::id_of;
use crate::outbound::{self, for_mcptt, own_request_to};
use crate::state::{Context, Purpose};
use std::collections::BTreeSet;
use talkplane_directory::{Directory, Id, PartnerKey, UserKey};
use talkplane_mcptt::{GrantedGroups, PartnerRequest, Roster};
use talkplane_sip::Message;
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{Body, Info, Location, Presence, ResourceList, Tuple};

/// Sends a request, or has it wait its turn. A partner that cannot keep up is given up.
pub(crate) fn ask(cx: &mut Context, partner: PartnerKey, request: PartnerRequest) {
    if let PartnerRequest::Affiliate { user, groups } = &request
        && cx.view().is_foreign(partner)
    {
        return foreign::publish(cx, partner, *user, groups);
    }
    if cx.links.must_wait(partner, &request) {
        if !cx.links.queue(partner, request) {
            give_up(cx, partner);
        }
        return;
    }
    let is_publication = matches!(request, PartnerRequest::Affiliate { .. });
    let parts = bodies_of(cx.directory(), partner, &request);
    let purpose = Purpose::PartnerRequest(cx.links.begin(partner, request));
    let method = if is_publication { "PUBLISH" } else { "MESSAGE" };
    let Some((flow, message)) = own_request_to(cx, method, cx.directory().trunk_client(partner))
    else {
        return;
    };
    let message = if is_publication {
        message.with("Event", "presence").with("Expires", Presence::FOREVER)
    } else {
        for_mcptt(message)
    };
    outbound::send(
        cx,
        flow,
        message.with_parts(parts),
        purpose,
        cx.directory().trunk_client(partner),
    );
}

/// Takes a partner's final response.
pub(crate) fn answered(cx: &mut Context, number: u64, response: &Message) {
    let Some((partner, request, next)) = cx.links.finish(number) else { return };
    let is_success = response.status() == Some(200);
    let outcome = if is_success { Ok(granted_in(response)) } else { Err(refusal_in(response)) };
    cx.system.partner_answered(partner, &request, outcome);
    if let Some(next) = next {
        ask(cx, partner, next);
    }
}

/// The groups that the answer to a PUBLISH lets a user into. Its list says which of them are chats.
fn granted_in(response: &Message) -> GrantedGroups {
    let ResourceList(chats) = response.read().ok().flatten().unwrap_or_default();
    let presence: Presence = response.read().ok().flatten().unwrap_or_default();
    let is_chat = |id: &Id| chats.iter().any(|chat| chat == id.as_str());
    groups_in(&presence.tuples).into_iter().map(|id| (id.clone(), is_chat(&id))).collect()
}

fn bodies_of(directory: &Directory, partner: PartnerKey, request: &PartnerRequest) -> Vec<Part> {
    let about = |group: &Id, kind: &str| {
        Info::with(|info| {
            (info.request_uri, info.new_request_type) = (Some(group.to_string()), Some(kind.into()))
        })
    };
    match request {
        PartnerRequest::Affiliate { user, groups } => publication(directory, *user, groups),
        PartnerRequest::AdHocParticipants { group, criteria, template } => {
            let mut info = about(group, Info::GET_USERS);
            info.criteria = criteria.criteria.as_ref().map(|criteria| criteria.text.clone());
            info.preconfigured_group = template.as_ref().map(Id::to_string);
            let removed = criteria.removed.iter().map(|id| format!("{id};method=BYE"));
            let list =
                ResourceList(criteria.listed.keys().map(Id::to_string).chain(removed).collect());
            let centre = criteria.centre.map(|centre| Location::report(centre, false).part());
            [info.part(), list.part()].into_iter().chain(centre).collect()
        }
        PartnerRequest::Release(group) => vec![about(group, Info::AD_HOC_RELEASED).part()],
        PartnerRequest::Roster { group, change, users } => {
            let info = match change {
                Roster::Whole => Info::with(|info| {
                    info.request_uri = Some(group.to_string());
                    info.new_response_type = Some(Info::USERS.into());
                }),
                Roster::Added => about(group, Info::USERS_ADDED),
                Roster::Removed => about(group, Info::USERS_REMOVED),
            };
            vec![info.part(), list_part(users)]
        }
        PartnerRequest::Regroup { notice, by, broadcast, merge, only_check, .. } => {
            let (creator, details) = (&directory.user(*by).id, directory.partner(partner));
            let kind =
                if *only_check { Some(Info::CHECK_REGROUP) } else { merge.then_some(Info::MERGE) };
            let info = Info::with(|info| {
                info.calling_user =
                    (creator.domain() == directory.domain().0).then(|| creator.to_string());
                info.broadcast = broadcast.then_some(true);
                info.new_request_type = kind.map(Into::into);
            });
            // A partner that is not trusted with member lists learns only of its own users.
            let (mut body, suffix) = (regroup_body(notice), format!("@{}", details.domain));
            body.users.retain(|user| details.trusted || user.ends_with(&suffix));
            vec![info.part(), body.part()]
        }
    }
}

/// The bodies that publish all of a partner's groups that a user wants.
fn publication(directory: &Directory, user: UserKey, groups: &BTreeSet<Id>) -> Vec<Part> {
    let user = id_of(directory, user);
    let info = Info::with(|info| {
        (info.request_uri, info.calling_user) = (Some(user.clone()), Some(user.clone()))
    });
    let groups = groups.iter().map(|group| (group.to_string(), None)).collect();
    let tuple = Tuple { client: user.clone(), groups, aliases: Vec::new() };
    vec![info.part(), Presence::new(user, vec![tuple]).part()]
}
