//! Failure responses, with the warning numbers of TS 24.379 4.4.2.

use crate::calls::Refusal;
use crate::directory::{Model, Permission};
use talkplane_sip::mcptt::Info;
use talkplane_sip::{Malformed, Message};

/// A status, and a warning that names the cause.
#[derive(Debug)]
pub(super) struct Rejection {
    status: u16,
    warning: String,
    header: Option<(&'static str, String)>,
    /// It tells the client that it is in no priority state.
    denies_priority: bool,
}

impl Rejection {
    pub(super) fn new(status: u16, warning: impl Into<String>) -> Self {
        Self { status, warning: warning.into(), header: None, denies_priority: false }
    }

    pub(super) fn with(self, name: &'static str, value: impl ToString) -> Self {
        Self { header: Some((name, value.to_string())), ..self }
    }

    pub(super) fn response(self, request: &Message, domain: &str) -> Message {
        let mut response = request.response(self.status).with_warning(domain, &self.warning);
        if let Some((name, value)) = self.header {
            response = response.with(name, value);
        }
        if self.denies_priority {
            let mut info = Info::default();
            (info.emergency, info.imminent_peril) = (Some(false), Some(false));
            response = response.with_body(Info::MEDIA_TYPE, info.to_xml());
        }
        response
    }
}

impl From<Malformed> for Rejection {
    fn from(cause: Malformed) -> Self {
        Self::new(400, cause.0)
    }
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        let (status, warning) = match refusal {
            Refusal::Template => (403, "167 the group is only a template"),
            Refusal::WrongModel(Model::Prearranged) => {
                (404, "117 the group is a prearranged group")
            }
            Refusal::WrongModel(Model::Chat) => (404, "118 the group is a chat group"),
            Refusal::NotMember => (403, "116 the user is not a member of the group"),
            Refusal::NotAffiliated => (403, "120 the user is not affiliated to the group"),
            Refusal::NotAllowed(Permission::Broadcast) => {
                (403, "100 the user may not make broadcast calls")
            }
            Refusal::NotAllowed(_) => (403, "100 the user may not make calls of this priority"),
            Refusal::CallIsFull => (486, "122 the call has its greatest number of participants"),
            Refusal::NoSuchCall => (404, "137 the call has ended"),
            Refusal::NobodyAnswered => (480, "no other affiliated member answered"),
            Refusal::Superseded => (487, "the request was withdrawn or replaced"),
            Refusal::NoRoom => (503, "the server holds as many calls or legs as it is set up for"),
            Refusal::NoPort => {
                (503, "other legs from the same address have taken every media port")
            }
            Refusal::Closing => (503, "the server is stopping"),
        };
        let denies_priority = matches!(
            refusal,
            Refusal::NotAllowed(Permission::Emergency | Permission::ImminentPeril)
        );
        let rejection = Self { denies_priority, ..Self::new(status, warning) };
        if status == 503 { rejection.with("Retry-After", 10) } else { rejection }
    }
}
