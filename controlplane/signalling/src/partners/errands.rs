//! The requests that we send a partner outside any call (TS 24.379 9.2, 16, 17.3.5, 17.3.6, 17.4.6).

use super::Service;
use talkplane_directory::{Id, PartnerKey};
use talkplane_mcptt::{GrantedGroups, PartnerRequest, Roster};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{self, Body, Info, Location, Presence, ResourceList, Tuple};
use talkplane_sip::{Flow, Message};

/// The answer to a partner's PUBLISH lists the groups that the user is in, and which of them are chats.
pub(super) fn granted_in(response: &Message) -> GrantedGroups {
    let ResourceList(chats) = response.read().ok().flatten().unwrap_or_default();
    let groups = response
        .read::<Presence>()
        .ok()
        .flatten()
        .into_iter()
        .flat_map(|presence| presence.tuples)
        .flat_map(|tuple| tuple.groups);
    groups
        .filter_map(|(group, _)| Some((Id::try_from(group.clone()).ok()?, chats.contains(&group))))
        .collect()
}

fn list<'a>(ids: impl IntoIterator<Item = &'a Id>) -> Part {
    ResourceList(ids.into_iter().map(Id::to_string).collect()).part()
}

impl Service {
    pub(super) fn errand_request(
        &self,
        partner: PartnerKey,
        errand: &PartnerRequest,
    ) -> Option<(Flow, Message)> {
        let (mut info, mut parts) = (Info::default(), Vec::new());
        let about = |info: &mut Info, group: &Id, kind: &str| {
            (info.request_uri, info.new_request_type) = (Some(group.to_string()), Some(kind.into()))
        };
        match errand {
            PartnerRequest::Affiliate { user, groups } => {
                let (user, groups) = (
                    self.id_of(*user),
                    groups.iter().map(|group| (group.to_string(), None)).collect(),
                );
                (info.request_uri, info.calling_user) = (Some(user.clone()), Some(user.clone()));
                let presence = Presence::new(
                    user.clone(),
                    vec![Tuple { client: user, groups, aliases: Vec::new() }],
                );
                let (flow, request) = self.request_to_partner("PUBLISH", partner)?;
                return Some((
                    flow,
                    request
                        .with("Event", "presence")
                        .with("Expires", Presence::FOREVER)
                        .with_parts([info.part(), presence.part()]),
                ));
            }
            PartnerRequest::AdHocParticipants { group, wanted, template } => {
                about(&mut info, group, Info::GET_USERS);
                (info.criteria, info.preconfigured_group) = (
                    wanted.criteria.as_ref().map(|criteria| criteria.text.clone()),
                    template.as_ref().map(Id::to_string),
                );
                let entries = wanted
                    .listed
                    .keys()
                    .map(Id::to_string)
                    .chain(wanted.removed.iter().map(|id| format!("{id};method=BYE")));
                parts.push(ResourceList(entries.collect()).part());
                parts.extend(wanted.centre.map(|centre| Location::report(centre, false).part()));
            }
            PartnerRequest::Release(group) => about(&mut info, group, Info::AD_HOC_RELEASED),
            PartnerRequest::Roster { group, change, users } => {
                match change {
                    Roster::Whole => {
                        (info.request_uri, info.new_response_type) =
                            (Some(group.to_string()), Some(Info::USERS.into()))
                    }
                    Roster::Added => about(&mut info, group, Info::USERS_ADDED),
                    Roster::Removed => about(&mut info, group, Info::USERS_REMOVED),
                }
                parts.push(list(users));
            }
            PartnerRequest::Regroup { body, by, broadcast, merge, only_check, .. } => {
                info.calling_user = Some(self.id_of(*by))
                    .filter(|id| id.ends_with(&format!("@{}", self.settings.domain)));
                info.broadcast = broadcast.then_some(true);
                info.new_request_type = if *only_check {
                    Some(Info::CHECK_REGROUP.into())
                } else {
                    merge.then(|| Info::MERGE.into())
                };
                // A partner that is not trusted with member lists learns only of its own users.
                let (mut body, details) =
                    (mcptt::Regroup::clone(body), self.system.directory.partner(partner));
                body.users.retain(|user| {
                    details.trusted || user.ends_with(&format!("@{}", details.domain))
                });
                parts.push(body.part());
            }
        }
        let (flow, request) = self.request_to_partner("MESSAGE", partner)?;
        Some((
            flow,
            request
                .with_mcptt_routing()
                .with("P-Asserted-Service", mcptt::SERVICE)
                .with_parts([info.part()].into_iter().chain(parts)),
        ))
    }
}
