//! A group's document, as each reader may see it (TS 24.481 7.2).

use super::configuration::COMMON_POLICY;
use super::{Document, duration};
use crate::secrets::fingerprint;
use crate::site::Site;
use std::time::Duration;
use talkplane_dataplane::table::{FloorMode, Format};
use talkplane_directory::{Group, GroupKey, GroupService, Id, Protection, Service, UserKey};
use talkplane_sip::mcptt::SERVICE;
use talkplane_sip::mcptt::xml::{PROLOGUE, escaped, leaf, leaves};

pub(super) const MEDIA_TYPE: &str = "application/vnd.oma.poc.groups+xml";
pub(super) const LIST_SERVICE: &str = "urn:oma:xml:poc:list-service";
pub(super) const GROUP_INFO: &str = "urn:3gpp:ns:mcpttGroupInfo:1.0";
const RESOURCE_LISTS: &str = "urn:ietf:params:xml:ns:resource-lists";
const EXTENSIONS: &str = "urn:oma:xml:xdm:extensions";
/// What stands for no limit on a call's length, which a pre-arranged group's document cannot leave out.
pub(super) const A_YEAR: Duration = Duration::from_secs(365 * 86_400);

/// Which members a document lists (7.2.12).
#[derive(Clone, Copy)]
pub(super) enum Listing {
    /// All of them, as the owner sees it.
    Whole,
    /// All but those who are `private`, other than this reader.
    Public(UserKey),
    /// Only this reader.
    Own(UserKey),
    /// There is no list.
    Absent,
}

impl Listing {
    /// What a user may see of a group, if anything.
    pub(super) fn for_reader(site: &Site, user: UserKey, group: GroupKey) -> Option<Self> {
        let is_hidden = site.directory().user(user).is_denied(Service::SeeParticipants)
            || site.directory().group(group).denies(GroupService::SeeParticipants);
        match (site.is_owner(user, group) && site.regroup(group).is_none(), is_hidden) {
            (true, _) => Some(Self::Whole),
            _ if !site.is_member(user, group) && !site.is_owner(user, group) => None,
            (false, true) => Some(Self::Own(user)),
            (false, false) => Some(Self::Public(user)),
        }
    }
}

/// The entity tag of a group's document, which is the same with the list and without.
pub(super) fn tag(site: &Site, group: GroupKey, listing: Listing) -> String {
    let whole =
        site.fingerprint(group, || fingerprint(write(site, group, Listing::Whole).as_bytes()));
    format!("{whole}{}", if matches!(listing, Listing::Own(_)) { "-own" } else { "" })
}

pub(super) fn document(site: &Site, group: GroupKey, listing: Listing) -> Document {
    Document {
        media_type: MEDIA_TYPE,
        text: write(site, group, listing),
        tag: tag(site, group, listing),
    }
}

/// Takes the durations out of a document. The MCOP SDK reads nothing of one that has any.
pub(super) fn remove_durations(text: &mut String) {
    for name in ["on-network-hang-timer", "on-network-maximum-duration"] {
        let (opening, closing) = (format!("<mcpttgi:{name}>"), format!("</mcpttgi:{name}>"));
        if let Some((start, end)) = text.rfind(&opening).zip(text.rfind(&closing)) {
            text.replace_range(start..end + closing.len(), "");
        }
    }
}

fn own(name: &str, text: impl ToString) -> String {
    leaf(&format!("mcpttgi:{name}"), text)
}

fn mark(name: &str, is_set: bool) -> String {
    if is_set { format!("<mcpttgi:{name}/>") } else { String::new() }
}

fn write(site: &Site, key: GroupKey, listing: Listing) -> String {
    let group = site.directory().group(key);
    let content = [
        format!(
            "<display-name xml:lang=\"en\">{}</display-name>",
            escaped(group.name.clone().unwrap_or_else(|| group.id.name()))
        ),
        members(site, key, listing),
        rules(group),
        format!(
            "<oxe:supported-services><oxe:service enabler=\"{SERVICE}\"><oxe:group-media><mcpttgi:mcptt-speech/></oxe:group-media></oxe:service></oxe:supported-services>"
        ),
        policy(group),
        regrouping(site, key),
    ];
    format!(
        "{PROLOGUE}<group xmlns=\"{LIST_SERVICE}\" xmlns:rl=\"{RESOURCE_LISTS}\" xmlns:cp=\"{COMMON_POLICY}\" xmlns:oxe=\"{EXTENSIONS}\" \
         xmlns:mcpttgi=\"{GROUP_INFO}\"><list-service uri=\"{}\">{}</list-service></group>",
        escaped(&group.id),
        content.concat()
    )
}

/// The list. A regroup has its constituents' members, and any other group those that it names itself.
fn members(site: &Site, key: GroupKey, listing: Listing) -> String {
    let (directory, group) = (site.directory(), site.directory().group(key));
    let mut users = match listing {
        Listing::Absent => return String::new(),
        Listing::Own(reader) => {
            Vec::from_iter(Some(reader).filter(|&own| site.is_member(own, key)))
        }
        _ if site.regroup(key).is_some() => site.members(key).collect(),
        _ => group.members.iter().filter_map(|id| directory.find_user(id.as_str())).collect(),
    };
    users.retain(|&user| !matches!(listing, Listing::Public(reader) if reader != user && directory.user(user).private));
    let entry = |key_of_user: UserKey| {
        let (user, standing) = (
            directory.user(key_of_user),
            directory.membership(key, key_of_user).unwrap_or_default(),
        );
        format!(
            "<entry uri=\"{}\"><rl:display-name xml:lang=\"en\">{}</rl:display-name>{}{}{}</entry>",
            escaped(&user.id),
            escaped(user.name.clone().unwrap_or_else(|| user.id.name())),
            own("user-priority", user.priority),
            mark("on-network-required", standing.required),
            mark("on-network-recvonly", standing.receive_only),
        )
    };
    format!("<list>{}</list>", String::from_iter(users.into_iter().map(entry)))
}

fn rules(group: &Group) -> String {
    let actions = [
        ("allow-MCPTT-emergency-call", GroupService::Emergency),
        ("allow-imminent-peril-call", GroupService::ImminentPeril),
        ("allow-MCPTT-emergency-alert", GroupService::Alert),
        ("on-network-allow-getting-member-list", GroupService::SeeParticipants),
        ("on-network-allow-conference-state", GroupService::SeeParticipants),
    ];
    format!(
        "<cp:ruleset><cp:rule id=\"members\"><cp:conditions><is-list-member/></cp:conditions><cp:actions>{}{}{}</cp:actions></cp:rule></cp:ruleset>",
        leaf("allow-initiate-conference", true),
        leaf("join-handling", true),
        actions.map(|(name, service)| own(name, !group.denies(service))).concat()
    )
}

fn policy(group: &Group) -> String {
    let floor = group.floor_policy();
    let hang_time = group.ends_when_idle().then(|| Duration::from_millis(floor.timers.t4.0.into()));
    let limit = Some(group.max_participants()).filter(|&most| most < usize::MAX);
    let speaks_amr_wb = group.accepts(Format::AmrWb) || group.accepts(Format::AmrWbAligned);
    [
        mark("on-network-disabled", group.disabled),
        leaves("mcpttgi:owner", &group.owner),
        own("preconfigured-group-use-only", group.template),
        own("on-network-invite-members", !group.is_chat()),
        own("on-network-group-priority", group.priority),
        leaves("mcpttgi:on-network-max-participant-count", limit),
        leaves("mcpttgi:on-network-hang-timer", hang_time.map(duration::write)),
        own("on-network-maximum-duration", duration::write(group.max_duration().unwrap_or(A_YEAR))),
        own("on-network-minimum-number-to-start", group.min_to_start()),
        if speaks_amr_wb { "<mcpttgi:preferred-voice-encodings><mcpttgi:encoding name=\"AMR-WB\"/></mcpttgi:preferred-voice-encodings>" } else { "" }.into(),
        protection(group),
        own("mcptt-on-network-audio-cut-in", floor.mode == FloorMode::CutIn),
        own("multi-talker-control", matches!(floor.mode, FloorMode::MultiTalker(_))),
    ]
    .concat()
}

/// Floor control is protected for each client that has shared a key, whatever its group.
fn protection(group: &Group) -> String {
    own("protect-media", group.protection == Protection::EndToEnd)
        + &own("protect-floor-control-signalling", true)
}

/// What marks a temporary group, or one of its constituents.
fn regrouping(site: &Site, key: GroupKey) -> String {
    let constituents = |ids: &[Id]| {
        format!(
            "<mcpttgi:constituent-MCPTT-group-IDs>{}</mcpttgi:constituent-MCPTT-group-IDs>",
            leaves("mcpttgi:constituent-MCPTT-group-ID", ids)
        )
    };
    if site.regroup(key).is_some() {
        return format!(
            "<mcpttgi:on-network-temporary>{}</mcpttgi:on-network-temporary>",
            constituents(&site.directory().group(key).subgroups)
        );
    }
    let Some((over, regroup)) = site.regroup_over(key) else { return String::new() };
    let over = site.directory().group(over);
    format!(
        "<mcpttgi:on-network-regrouped temporary-MCPTT-group-ID=\"{}\" temporary-MCPTT-group-requestor=\"{}\">{}{}{}</mcpttgi:on-network-regrouped>",
        escaped(&over.id),
        escaped(&regroup.creator),
        constituents(&over.subgroups),
        own("on-network-group-priority", over.priority),
        protection(over),
    )
}
