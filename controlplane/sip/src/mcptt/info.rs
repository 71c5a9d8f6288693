//! The mcptt-info body (TS 24.379 F.1).

use super::Body;
use super::xml::{self, Element, PROLOGUE, branch, leaf};
use crate::{Malformed, Message};

const NAMESPACE: &str = "urn:3gpp:ns:mcpttInfo:1.0";

/// How a field is read from the elements of one name, and the texts that it is written as.
trait Value: Sized {
    fn read(root: Element, name: &str) -> Result<Self, Malformed>;
    fn texts(&self) -> Vec<String>;
}

impl Value for Option<String> {
    fn read(root: Element, name: &str) -> Result<Self, Malformed> {
        Ok(root.value(name))
    }

    fn texts(&self) -> Vec<String> {
        self.iter().cloned().collect()
    }
}

impl Value for Vec<String> {
    fn read(root: Element, name: &str) -> Result<Self, Malformed> {
        Ok(root.values(name))
    }

    fn texts(&self) -> Vec<String> {
        self.clone()
    }
}

impl Value for Option<bool> {
    fn read(root: Element, name: &str) -> Result<Self, Malformed> {
        root.flag(name)
    }

    fn texts(&self) -> Vec<String> {
        self.iter().map(ToString::to_string).collect()
    }
}

/// The element inside one of the schema's `contentType`, or nothing for plain text.
type Wrapping = Option<&'static str>;
const PLAIN: Wrapping = None;
const URI: Wrapping = Some("mcpttURI");
const STRING: Wrapping = Some("mcpttString");
const BOOLEAN: Wrapping = Some("mcpttBoolean");

fn write(name: &str, wrapping: Wrapping, value: &impl Value) -> String {
    let element = |text| match wrapping {
        Some(inner) => format!("<{name} type=\"Normal\">{}</{name}>", leaf(inner, text)),
        None => leaf(name, text),
    };
    value.texts().into_iter().map(element).collect()
}

/// Declares each field with its element, in the schema's order: first its own, then those of `anyExt`.
macro_rules! info {
    ($([$($(#[$doc:meta])* $field:ident: $kind:ty = $name:literal $wrapping:ident,)*])*) => {
        /// Who calls whom, how urgently, and what a MESSAGE is about.
        #[derive(Clone, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Info {
            $($($(#[$doc])* pub $field: $kind,)*)*
        }

        impl Body for Info {
            const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";

            fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
                xml::read(bytes, NAMESPACE, "mcpttinfo", |root| {
                    Ok(Self { $($($field: Value::read(root, $name)?,)*)* })
                })
            }

            fn to_xml(&self) -> String {
                let [own, extensions] = [$([$(write($name, $wrapping, &self.$field)),*].concat()),*];
                let extensions = branch("anyExt", extensions);
                format!(
                    "{PROLOGUE}<mcpttinfo xmlns=\"{NAMESPACE}\"><mcptt-Params>{own}{extensions}</mcptt-Params></mcpttinfo>"
                )
            }
        }
    };
}

info! {
    [
        /// The token of service authorisation.
        access_token: Option<String> = "mcptt-access-token" STRING,
        /// `prearranged`, `chat` and so on.
        session_type: Option<String> = "session-type" PLAIN,
        /// The real target: a group from a client, and the invitee from a server.
        request_uri: Option<String> = "mcptt-request-uri" URI,
        /// The caller's MCPTT ID.
        calling_user: Option<String> = "mcptt-calling-user-id" URI,
        /// The group's ID, from a server.
        calling_group: Option<String> = "mcptt-calling-group-id" URI,
        /// The call waits for this invitee's answer.
        required: Option<bool> = "required" BOOLEAN,
        /// An emergency begins or ends.
        emergency: Option<bool> = "emergency-ind" BOOLEAN,
        /// An emergency alert begins or ends.
        alert: Option<bool> = "alert-ind" BOOLEAN,
        /// Imminent peril begins or ends.
        imminent_peril: Option<bool> = "imminentperil-ind" BOOLEAN,
        /// Whether this is a broadcast call.
        broadcast: Option<bool> = "broadcast-ind" PLAIN,
        /// Whose alert is cancelled, if not the sender's.
        originated_by: Option<String> = "originated-by" URI,
        /// The client's `urn:uuid:`.
        client_id: Option<String> = "mcptt-client-id" STRING,
        /// The server confirms an alert, or its cancellation.
        alert_received: Option<bool> = "alert-ind-rcvd" BOOLEAN,
    ]
    [
        /// The functional alias that the sender acts under.
        alias: Option<String> = "functional-alias-URI" URI,
        /// How important the caller thinks the call is.
        requested_priority: Option<String> = "user-requested-priority" PLAIN,
        /// Another user had the caller make this call.
        remotely_initiated: Option<bool> = "remotely-initiated-call-request-ind" PLAIN,
        /// The members who did not answer.
        unacknowledged: Vec<String> = "non-acknowledged-user" URI,
        /// The server confirms that an emergency is cancelled.
        emergency_received: Option<bool> = "emergency-ind-rcvd" BOOLEAN,
        /// The user is signed in on another client too.
        multiple_devices: Option<bool> = "multiple-devices-ind" BOOLEAN,
        /// What a MESSAGE asks for.
        request_type: Option<String> = "request-type" PLAIN,
        /// What a MESSAGE answers.
        response_type: Option<String> = "response-type" PLAIN,
        /// What a MESSAGE asks for, if that is newer than the list of `request_type`.
        new_request_type: Option<String> = "req-type" STRING,
        /// The target of a group selection was not affiliated.
        affiliation_required: Option<bool> = "affiliation-required" PLAIN,
        /// `success` or `fail`.
        selection_outcome: Option<String> = "selected-group-change-outcome" PLAIN,
        /// Whether an alias is to be bound to groups, or unbound.
        binding: Option<bool> = "binding-ind" PLAIN,
        /// The alias to bind.
        binding_alias: Option<String> = "binding-fa-uri" PLAIN,
        /// The alias to unbind.
        unbinding_alias: Option<String> = "unbinding-fa-uri" PLAIN,
    ]
}

impl Info {
    /// The `request_type` that binds an alias to groups (9A.4).
    pub const BIND_ALIAS: &str = "fa-group-binding-req";
    /// The `request_type` that changes another user's selected group (10.1.4).
    pub const SELECT_GROUP: &str = "group-selection-change-request";
    /// The `response_type` that answers it.
    pub const GROUP_SELECTED: &str = "group-selection-change-response";
    /// The `new_request_type` of a regroup without a preconfigured group. It is our own.
    pub const TEMPORARY_GROUP: &str = "temporary-group-request";

    /// The info in a message. If it has none, every field is empty.
    pub fn of(message: &Message) -> Result<Self, Malformed> {
        Ok(message.read()?.unwrap_or_default())
    }

    /// An info with the fields that `fill` sets.
    pub fn with(fill: impl FnOnce(&mut Self)) -> Self {
        let mut info = Self::default();
        fill(&mut info);
        info
    }
}
