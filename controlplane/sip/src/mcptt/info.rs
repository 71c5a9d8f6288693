//! The mcptt-info body (TS 24.379 F.1).

use super::Body;
use super::xml::{self, Element, PROLOGUE, branch, leaf};
use crate::{Malformed, Message};
use serde::{Deserialize, Serialize};

const NAMESPACE: &str = "urn:3gpp:ns:mcpttInfo:1.0";

/// How a field takes in each element of its name, and the texts that it is written as.
trait Value: Sized {
    fn read(&mut self, element: Element) -> Result<(), Malformed>;
    fn texts(&self) -> Vec<String>;
}

impl Value for Option<String> {
    fn read(&mut self, element: Element) -> Result<(), Malformed> {
        *self = self.take().or_else(|| element.content());
        Ok(())
    }

    fn texts(&self) -> Vec<String> {
        self.iter().cloned().collect()
    }
}

impl Value for Vec<String> {
    fn read(&mut self, element: Element) -> Result<(), Malformed> {
        self.extend(element.content());
        Ok(())
    }

    fn texts(&self) -> Vec<String> {
        self.clone()
    }
}

impl Value for Option<bool> {
    fn read(&mut self, element: Element) -> Result<(), Malformed> {
        if self.is_none() {
            *self = element.boolean()?;
        }
        Ok(())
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

/// Declares [`Info`], with each field's element in the schema's order: first those of
/// `mcptt-Params`, then those of `anyExt`.
macro_rules! info {
    ($([$($(#[$doc:meta])* $field:ident: $kind:ty = $name:literal $wrapping:ident,)*])*) => {
        /// The mcptt-info body: who calls whom, how urgently, and what a MESSAGE is about.
        #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[non_exhaustive]
        pub struct Info {
            $($($(#[$doc])* pub $field: $kind,)*)*
        }

        impl Body for Info {
            const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";

            fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
                xml::read(bytes, NAMESPACE, "mcpttinfo", |root| {
                    // One pass, since a padded document has thousands of elements.
                    let mut info = Self::default();
                    for element in root.elements() {
                        match element.name() {
                            $($($name => Value::read(&mut info.$field, element)?,)*)*
                            _ => {}
                        }
                    }
                    Ok(info)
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
        /// The kind of call: `prearranged`, `chat`, [`Info::PRIVATE`] and so on.
        session_type: Option<String> = "session-type" PLAIN,
        /// The real target: a group from a client, and the invitee from a server.
        request_uri: Option<String> = "mcptt-request-uri" URI,
        /// The caller's MCPTT ID.
        calling_user: Option<String> = "mcptt-calling-user-id" URI,
        /// The MCPTT ID of the user who answered a first-to-answer call.
        called_party: Option<String> = "mcptt-called-party-id" URI,
        /// The group's ID, from a server.
        calling_group: Option<String> = "mcptt-calling-group-id" URI,
        /// Whether the call waits for this invitee's answer.
        required: Option<bool> = "required" BOOLEAN,
        /// Whether an emergency begins (true) or ends (false).
        emergency: Option<bool> = "emergency-ind" BOOLEAN,
        /// Whether an emergency alert begins (true) or ends (false).
        alert: Option<bool> = "alert-ind" BOOLEAN,
        /// Whether imminent peril begins (true) or ends (false).
        imminent_peril: Option<bool> = "imminentperil-ind" BOOLEAN,
        /// Whether this is a broadcast call.
        broadcast: Option<bool> = "broadcast-ind" PLAIN,
        /// Whose alert is cancelled, if not the sender's.
        originated_by: Option<String> = "originated-by" URI,
        /// The client's `urn:uuid:`.
        client_id: Option<String> = "mcptt-client-id" STRING,
        /// The server's confirmation of an alert, or of its cancellation.
        alert_received: Option<bool> = "alert-ind-rcvd" BOOLEAN,
    ]
    [
        /// The functional alias that the sender acts under.
        alias: Option<String> = "functional-alias-URI" URI,
        /// How important the caller thinks the call is.
        requested_priority: Option<String> = "user-requested-priority" PLAIN,
        /// Whether another user had the caller make this call.
        remotely_initiated: Option<bool> = "remotely-initiated-call-request-ind" BOOLEAN,
        /// The members who did not answer.
        unacknowledged: Vec<String> = "non-acknowledged-user" URI,
        /// The server's confirmation that an emergency is cancelled.
        emergency_received: Option<bool> = "emergency-ind-rcvd" BOOLEAN,
        /// Whether the user is signed in on another client too.
        multiple_devices: Option<bool> = "multiple-devices-ind" BOOLEAN,
        /// What a MESSAGE asks for.
        request_type: Option<String> = "request-type" PLAIN,
        /// What a MESSAGE answers.
        response_type: Option<String> = "response-type" PLAIN,
        /// What a MESSAGE asks for, if that is newer than the list of `request_type`.
        new_request_type: Option<String> = "req-type" STRING,
        /// Whether the target of a group selection was not yet affiliated.
        affiliation_required: Option<bool> = "affiliation-required" PLAIN,
        /// How a group selection ended: `success` or `fail`.
        selection_outcome: Option<String> = "selected-group-change-outcome" PLAIN,
        /// Whether an alias is to be bound to groups, or unbound.
        binding: Option<bool> = "binding-ind" PLAIN,
        /// The alias to bind.
        binding_alias: Option<String> = "binding-fa-uri" PLAIN,
        /// The alias to unbind.
        unbinding_alias: Option<String> = "unbinding-fa-uri" PLAIN,
        /// What a MESSAGE answers, if that is newer than the list of `response_type`.
        new_response_type: Option<String> = "resp-type" STRING,
        /// Whom an ad hoc call is for.
        criteria: Option<String> = "call-participants-criterias" PLAIN,
        /// The group whose configuration and keys an ad hoc call uses.
        preconfigured_group: Option<String> = "preconfigured-group-id" PLAIN,
        /// Whether an ad hoc call is to be encrypted from end to end.
        end_to_end_security: Option<bool> = "end-to-end-security" PLAIN,
        /// The form of `emergency` for an ad hoc group.
        adhoc_emergency: Option<bool> = "adhoc-emergency-ind" PLAIN,
        /// The form of `alert` for an ad hoc group.
        adhoc_alert: Option<bool> = "adhoc-alert-ind" PLAIN,
        /// The form of `emergency_received` for an ad hoc group.
        adhoc_emergency_received: Option<bool> = "adhoc-emergency-ind-rcvd" PLAIN,
        /// The form of `alert_received` for an ad hoc group.
        adhoc_alert_received: Option<bool> = "adhoc-alert-ind-rcvd" PLAIN,
        /// Whether the callee in the resource list is a functional alias, and not a user.
        call_to_alias: Option<bool> = "call-to-functional-alias-ind" PLAIN,
        /// The functional alias by which the callee was called.
        called_alias: Option<String> = "called-functional-alias-URI" URI,
        /// Why a BYE ends the call, such as [`Info::NOT_SELECTED`].
        release_reason: Option<String> = "release-reason" PLAIN,
        /// How urgent a call-back request is: `low`, `normal` or `high`.
        urgency: Option<String> = "urgency-ind" PLAIN,
        /// When a call-back was requested, as `YYYY-MM-DDThh:mm:ss`.
        time_of_request: Option<String> = "time-of-request" PLAIN,
    ]
}

impl Info {
    /// The `request_type` that binds an alias to groups (9A.4).
    pub const BIND_ALIAS: &str = "fa-group-binding-req";
    /// The `request_type` that changes another user's selected group (10.1.4).
    pub const SELECT_GROUP: &str = "group-selection-change-request";
    /// The `response_type` that answers [`Info::SELECT_GROUP`].
    pub const GROUP_SELECTED: &str = "group-selection-change-response";
    /// The `new_request_type` of a regroup without a preconfigured group. It is our own.
    pub const TEMPORARY_GROUP: &str = "temporary-group-request";

    /// The `new_request_type` of a regroup whose constituents' calls go on as one. It is our own.
    pub const MERGE: &str = "group-merge-request";
    /// The `new_request_type` that only asks a partner whether it would accept a regroup. It is our
    /// own.
    pub const CHECK_REGROUP: &str = "regroup-check-request";
    /// The `new_request_type` that asks a partner whom it has for an ad hoc group (17.4.6).
    pub const GET_USERS: &str = "get-userlist-adhoc-group-call-request";
    /// The `new_response_type` that answers [`Info::GET_USERS`].
    pub const USERS: &str = "get-userlist-adhoc-group-call-response";
    /// The `new_request_type` with which a partner adds users to an ad hoc group.
    pub const USERS_ADDED: &str = "adhoc-group-call-add-participants-request";
    /// The `new_request_type` with which a partner takes users out of an ad hoc group.
    pub const USERS_REMOVED: &str = "adhoc-group-call-remove-participants-request";
    /// The `new_request_type` that tells a partner to stop looking for an ad hoc group's users.
    pub const AD_HOC_RELEASED: &str = "adhoc-group-call-release-notification-request";

    /// The `session_type` of a call that each member joins by itself (10.1.2).
    #[doc(hidden)]
    pub const CHAT: &str = "chat";
    /// A header of our own, by which a 2xx tells a caller without group documents that it is in a chat.
    #[doc(hidden)]
    pub const SESSION_TYPE_HEADER: &str = "Talkplane-Session-Type";
    /// The `session_type` of a call to one user (11.1.1).
    pub const PRIVATE: &str = "private";
    /// The `session_type` of a call to whichever of several users answers first (11.1.1).
    pub const FIRST_TO_ANSWER: &str = "first-to-answer";
    /// The `request_type` that asks a user to call back (11.1.5).
    pub const CALL_BACK_REQUEST: &str = "private-call-call-back-request";
    /// The `response_type` that confirms a call-back request.
    pub const CALL_BACK_RESPONSE: &str = "private-call-call-back-response";
    /// The `request_type` that withdraws a call-back request.
    pub const CALL_BACK_CANCEL_REQUEST: &str = "private-call-call-back-cancel-request";
    /// The `response_type` that confirms that a call-back request is withdrawn.
    pub const CALL_BACK_CANCEL_RESPONSE: &str = "private-call-call-back-cancel-response";
    /// The `release_reason` for a callee of a first-to-answer call who answered too late.
    pub const NOT_SELECTED: &str = "not selected for call";
    /// The `release_reason` of a private call that has reached its longest duration.
    pub const PRIVATE_CALL_EXPIRY: &str = "private-call-expiry";
    /// The `release_reason` of a call that an administrator has ended.
    pub const ADMINISTRATOR_ACTION: &str = "administrator-action";
    /// The `release_reason` for an answer whose key does not verify. The spelling is the schema's.
    pub const KEY_NOT_AUTHENTIC: &str = "authentication of the MIKEY-SAKE I_MESSAGE failed";

    /// The info in a message. If it has none, every field is empty.
    ///
    /// The indicators of an ad hoc group are put into the ordinary fields too.
    pub fn of(message: &Message) -> Result<Self, Malformed> {
        let mut info: Self = message.info()?.unwrap_or_default();
        (info.emergency, info.alert) =
            (info.adhoc_emergency.or(info.emergency), info.adhoc_alert.or(info.alert));
        info.emergency_received = info.adhoc_emergency_received.or(info.emergency_received);
        info.alert_received = info.adhoc_alert_received.or(info.alert_received);
        Ok(info)
    }

    /// An info with the fields that `fill` sets.
    pub fn with(fill: impl FnOnce(&mut Self)) -> Self {
        let mut info = Self::default();
        fill(&mut info);
        info
    }
}
