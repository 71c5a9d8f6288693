//! The mcptt-info body (TS 24.379 F.1).

use super::xml::{self, PROLOGUE, leaf};
use crate::{Malformed, Message};

const NAMESPACE: &str = "urn:3gpp:ns:mcpttInfo:1.0";

/// Who calls whom, and how urgently.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// `prearranged`, `chat` and so on.
    pub session_type: Option<String>,
    /// The real target: a group from a client, and the invitee from a server.
    pub request_uri: Option<String>,
    /// The caller's MCPTT ID.
    pub calling_user: Option<String>,
    /// The group's ID, from a server.
    pub calling_group: Option<String>,
    /// Whether this is an emergency call.
    pub emergency: Option<bool>,
    /// Whether this is an imminent peril call.
    pub imminent_peril: Option<bool>,
    /// Whether this is a broadcast call.
    pub broadcast: Option<bool>,
    /// The client's `urn:uuid:`.
    pub client_id: Option<String>,
    /// The functional alias that the caller acts under.
    pub alias: Option<String>,
}

impl Info {
    /// The body's media type.
    pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";

    /// The info in a message. If it has none, every field is empty.
    pub fn of(message: &Message) -> Result<Self, Malformed> {
        message.part(Self::MEDIA_TYPE)?.map_or(Ok(Self::default()), Self::parse)
    }

    /// Reads the body.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        xml::read(bytes, NAMESPACE, "mcpttinfo", |root| {
            Ok(Self {
                session_type: root.value("session-type"),
                request_uri: root.value("mcptt-request-uri"),
                calling_user: root.value("mcptt-calling-user-id"),
                calling_group: root.value("mcptt-calling-group-id"),
                emergency: root.flag("emergency-ind")?,
                imminent_peril: root.flag("imminentperil-ind")?,
                broadcast: root.flag("broadcast-ind")?,
                client_id: root.value("mcptt-client-id"),
                alias: root.value("functional-alias-URI"),
            })
        })
    }

    /// The body, in the schema's order.
    pub fn to_xml(&self) -> String {
        let wrapped = |name: &str, kind: &str, text: &dyn ToString| {
            format!("<{name} type=\"Normal\">{}</{name}>", leaf(kind, text.to_string()))
        };
        let uri =
            |name, uri: &Option<String>| uri.as_ref().map(|uri| wrapped(name, "mcpttURI", uri));
        let flag = |name, flag: Option<bool>| flag.map(|flag| wrapped(name, "mcpttBoolean", &flag));
        let elements = [
            self.session_type.as_ref().map(|kind| leaf("session-type", kind)),
            uri("mcptt-request-uri", &self.request_uri),
            uri("mcptt-calling-user-id", &self.calling_user),
            uri("mcptt-calling-group-id", &self.calling_group),
            flag("emergency-ind", self.emergency),
            flag("imminentperil-ind", self.imminent_peril),
            self.broadcast.map(|flag| leaf("broadcast-ind", flag)),
            self.client_id.as_ref().map(|id| wrapped("mcptt-client-id", "mcpttString", id)),
            uri("functional-alias-URI", &self.alias)
                .map(|alias| format!("<anyExt>{alias}</anyExt>")),
        ];
        let elements: String = elements.into_iter().flatten().collect();
        format!(
            "{PROLOGUE}<mcpttinfo xmlns=\"{NAMESPACE}\"><mcptt-Params>{elements}</mcptt-Params></mcpttinfo>"
        )
    }
}
