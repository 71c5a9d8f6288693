//! The bodies that list users or groups: resource lists, regroups and a call's participants.

use super::Body;
use super::xml::{self, Element, PROLOGUE, branch, escaped, leaf, leaves};
use crate::Malformed;

const RESOURCES: &str = "urn:ietf:params:xml:ns:resource-lists";
const REGROUP: &str = "urn:3gpp:ns:preconfiguredRegroup:1.0";
const CONFERENCE: &str = "urn:ietf:params:xml:ns:conference-info";
const CONFERENCE_ALIAS: &str = "urn:3gpp:ns:mcpttConfInfo:1.0";

/// A list of URIs (RFC 4826).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ResourceList(pub Vec<String>);

impl Body for ResourceList {
    const MEDIA_TYPE: &str = "application/resource-lists+xml";

    fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        xml::read(bytes, RESOURCES, "resource-lists", |root| {
            let uris: Option<_> = root.all("entry").map(|entry| entry.attribute("uri")).collect();
            Ok(Self(uris.ok_or("an entry of the list has no uri")?))
        })
    }

    fn to_xml(&self) -> String {
        let entries: String =
            self.0.iter().map(|uri| format!("<entry uri=\"{}\"/>", escaped(uri))).collect();
        format!(
            "{PROLOGUE}<resource-lists xmlns=\"{RESOURCES}\"><list>{entries}</list></resource-lists>"
        )
    }
}

/// The making or removal of a regroup (TS 24.379 F.7).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Regroup {
    /// The regroup's own group ID.
    pub id: String,
    /// The group whose configuration the regroup takes.
    pub template: Option<String>,
    /// The groups that the regroup joins together.
    pub groups: Vec<String>,
    /// The users that the regroup joins together, if it has no groups.
    pub users: Vec<String>,
    /// Whether the regroup is created, and not removed.
    pub create: bool,
}

impl Body for Regroup {
    const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-regroup+xml";

    fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        xml::read(bytes, REGROUP, "mcpttregroup", |root| {
            Ok(Self {
                id: root
                    .value("mcptt-regroup-uri")
                    .ok_or("the regroup body has no mcptt-regroup-uri")?,
                template: root.value("preconfigured-group").or(root.value("preconfig-group-id")),
                groups: root.values("group"),
                users: root.values("user"),
                create: match root.value("regroup-action").as_deref() {
                    Some(action @ ("create" | "remove")) => action == "create",
                    _ => return Err("regroup-action is not create or remove".into()),
                },
            })
        })
    }

    fn to_xml(&self) -> String {
        let parameters = [
            branch("preconfig-group-id", leaves("preconfigured-group", &self.template)),
            branch("mcptt-regroup-uri", leaf("mcptt-regroup-uri", &self.id)),
            branch("groups-for-regroup", leaves("group", &self.groups)),
            branch("users-for-regroup", leaves("user", &self.users)),
            leaf("regroup-action", if self.create { "create" } else { "remove" }),
        ];
        let parameters = branch("mcpttregroup-Params", parameters.concat());
        format!("{PROLOGUE}<mcpttregroup xmlns=\"{REGROUP}\">{parameters}</mcpttregroup>")
    }
}

/// A user who is in a call, or has left it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attendee {
    /// The user's MCPTT ID.
    pub user: String,
    /// The functional alias that the user takes part under.
    pub alias: Option<String>,
    /// Whether the user is still in the call.
    pub present: bool,
}

/// Who is in a call (RFC 4575, TS 24.379 10.1.3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Conference {
    /// The group's ID.
    pub group: String,
    /// The document's version, which rises by one with each notification of a subscription.
    pub version: u32,
    /// Whether the document replaces what was known, and does not just add to it.
    pub full: bool,
    /// The users that the document tells of.
    pub attendees: Vec<Attendee>,
}

impl Body for Conference {
    const MEDIA_TYPE: &str = "application/conference-info+xml";

    fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        xml::read(bytes, CONFERENCE, "conference-info", |root| {
            let attendee = |user: Element| {
                Some(Attendee {
                    user: user.attribute("entity")?,
                    alias: user.extended(CONFERENCE_ALIAS).value("functional-alias"),
                    present: user.attribute("state").is_none_or(|state| state != "deleted"),
                })
            };
            Ok(Self {
                group: root.attribute("entity").unwrap_or_default(),
                version: root.attribute("version").and_then(|text| text.parse().ok()).unwrap_or(0),
                full: root.attribute("state").is_none_or(|state| state == "full"),
                attendees: root.all("user").filter_map(attendee).collect(),
            })
        })
    }

    fn to_xml(&self) -> String {
        let user = |Attendee { user, alias, present }: &Attendee| match (escaped(user), present) {
            (user, false) => format!("<user entity=\"{user}\" state=\"deleted\"/>"),
            (user, true) => format!(
                "<user entity=\"{user}\"><endpoint entity=\"{user}\"><status>connected</status>{}</endpoint></user>",
                leaves("mcpttConf:functional-alias", alias)
            ),
        };
        let state = if self.full { "full" } else { "partial" };
        format!(
            "{PROLOGUE}<conference-info xmlns=\"{CONFERENCE}\" xmlns:mcpttConf=\"{CONFERENCE_ALIAS}\" entity=\"{}\" \
             state=\"{state}\" version=\"{}\"><users state=\"{state}\">{}</users></conference-info>",
            escaped(&self.group),
            self.version,
            self.attendees.iter().map(user).collect::<String>(),
        )
    }
}
