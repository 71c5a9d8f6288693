//! What a group document from a handset says, in the site file's keys.

use super::group_document::{A_YEAR, GROUP_INFO, LIST_SERVICE};
use super::{conflict, duration};
use crate::refusal::Refusal;
use serde_json::{Map, Value, json};
use talkplane_sip::Malformed;
use talkplane_sip::mcptt::xml::{self, Element};

/// The most nodes in a document, which is enough for 20,000 members.
pub(super) const MAX_NODES: u32 = 300_000;
/// The elements that can deny a service, each with that service's name.
const SERVICES: [(&str, &str); 4] = [
    ("allow-MCPTT-emergency-call", "emergency"),
    ("allow-imminent-peril-call", "imminent-peril"),
    ("allow-MCPTT-emergency-alert", "alert"),
    ("on-network-allow-getting-member-list", "see-participants"),
];

/// A group document, as far as it is understood.
#[derive(Default)]
pub(super) struct Stated {
    pub(super) id: String,
    /// Every key that a document can set. One that this document leaves out is null.
    pub(super) keys: Map<String, Value>,
    /// The groups that it joins, if it is a temporary group's.
    pub(super) constituents: Option<Vec<String>>,
    /// The temporary group that it says that it is part of.
    pub(super) regrouped: Option<String>,
}

/// Parses a body, with XCAP's refusals (RFC 4825 8.2.2).
pub(super) fn parse(bytes: &[u8]) -> Result<roxmltree::Document<'_>, Refusal> {
    str::from_utf8(bytes).map_err(|_| conflict("not-utf-8", "the document is not UTF-8", ""))?;
    xml::parse(bytes, "XCAP", MAX_NODES).map_err(|cause| conflict("not-well-formed", &cause.0, ""))
}

impl Stated {
    /// Reads the one group in a document.
    pub(super) fn read(document: &roxmltree::Document) -> Result<Self, Refusal> {
        let top = Element::top(document, LIST_SERVICE);
        let stated = match Vec::from_iter(
            top.find("group").into_iter().flat_map(|own| own.all("list-service")),
        )[..]
        {
            [service] => Self::of(service),
            _ => Err("the document needs a group with one list-service".into()),
        };
        stated.map_err(|cause| conflict("schema-validation-error", &cause.0, ""))
    }

    fn of(service: Element) -> Result<Self, Malformed> {
        // A constituent's mark repeats some elements for its temporary group, so only children count.
        let own = |name| service.extended(GROUP_INFO).child(name);
        let flag = |name| own(name).map_or(Ok(None), Element::boolean);
        let number = |name: &'static str| {
            let text = own(name).map(Element::text);
            text.map(|text| {
                text.parse::<u64>()
                    .map_err(|_| Malformed::from(format!("{name} is not a whole number")))
            })
            .transpose()
        };
        let time = |name: &'static str| {
            let read = |text: String| {
                duration::read(&text).ok_or_else(|| {
                    Malformed::from(format!("{name} is not a duration such as PT30S"))
                })
            };
            own(name)
                .map(|own| read(own.text()).map(|time| format!("{}ms", time.as_millis())))
                .transpose()
        };
        let entries =
            Vec::from_iter(service.child("list").into_iter().flat_map(|list| list.all("entry")));
        let members = |mark: Option<&str>| {
            let marked = entries.iter().filter(|entry| {
                mark.is_none_or(|mark| entry.extended(GROUP_INFO).child(mark).is_some())
            });
            marked
                .map(|entry| entry.attribute("uri"))
                .collect::<Option<Vec<_>>>()
                .ok_or("an entry of the list has no uri")
        };
        let mut denied = Vec::new();
        for (element, name) in SERVICES {
            denied.extend(
                (service.extended(GROUP_INFO).flag(element)? == Some(false)).then_some(name),
            );
        }
        let keys = json!({
            "name": service.child("display-name").and_then(Element::content),
            "members": members(None)?,
            "required": members(Some("on-network-required"))?,
            "receive_only": members(Some("on-network-recvonly"))?,
            "model": flag("on-network-invite-members")?.map(|invites| if invites { "prearranged" } else { "chat" }),
            "disabled": own("on-network-disabled").is_some(),
            "priority": number("on-network-group-priority")?,
            "max_participants": number("on-network-max-participant-count")?,
            "min_to_start": number("on-network-minimum-number-to-start")?,
            "hang_time": time("on-network-hang-timer")?,
            "max_duration": time("on-network-maximum-duration")?.filter(|own| *own != format!("{}ms", A_YEAR.as_millis())),
            "floor": match (flag("mcptt-on-network-audio-cut-in")?, flag("multi-talker-control")?) {
                (Some(true), _) => Some("cut-in"),
                (_, Some(true)) => Some("multi-talker"),
                _ => None,
            },
            "protection": (flag("protect-media")? == Some(true)).then_some("end-to-end"),
            "deny": denied,
        });
        Ok(Self {
            id: service.attribute("uri").unwrap_or_default(),
            keys: if let Value::Object(keys) = keys { keys } else { Map::new() },
            constituents: own("on-network-temporary")
                .map(|own| own.values("constituent-MCPTT-group-ID")),
            regrouped: own("on-network-regrouped")
                .and_then(|own| own.attribute("temporary-MCPTT-group-ID")),
        })
    }

    /// Makes in a definition the changes from an `old` document to this one. So what no document shows stays as it is.
    pub(super) fn apply(&self, old: &Self, definition: &mut Map<String, Value>) {
        for (key, value) in
            self.keys.iter().filter(|(key, value)| old.keys.get(*key) != Some(value))
        {
            match value {
                Value::Null => definition.remove(key),
                _ => definition.insert(key.clone(), value.clone()),
            };
        }
        // The lists that no document shows must not go on naming a member who has been removed.
        let members =
            definition.get("members").and_then(Value::as_array).cloned().unwrap_or_default();
        for key in ["initiators", "multi_talkers", "must_be_affiliated"] {
            if let Some(Value::Array(list)) = definition.get_mut(key) {
                list.retain(|id| members.contains(id));
            }
        }
    }
}
