//! Failure responses, with the warning numbers of TS 24.379 4.4.2.

use crate::request::Shortage;
use crate::settings::Settings;
use talkplane_directory::{Model, Permission, Service};
use talkplane_mcptt::statistics::label_of;
use talkplane_mcptt::{Refusal, ReleaseCause};
use talkplane_sip::mcptt::{Body, Info};
use talkplane_sip::{Malformed, Message};

/// Why a request was refused, as finely as the metrics tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The procedures have refused it. Whatever the refusal held has been taken out, except a release cause.
    Procedure(Refusal),
    WrongPassword,
    TooManyPasswords,
    UserDisabled,
    Malformed,
    Forbidden,
    UnusableMedia,
    /// The server has no room for it, or cannot reach what it needs.
    Unavailable,
    Other,
}

impl Cause {
    fn of(refusal: Refusal) -> Self {
        Self::Procedure(match refusal {
            Refusal::WrongModel(_) => Refusal::WrongModel(Model::Chat),
            Refusal::NotAllowed(_) => Refusal::NotAllowed(Permission::Emergency),
            Refusal::Denied(_) => Refusal::Denied(Service::Chat),
            Refusal::ByPartner(_) => Refusal::ByPartner(0),
            other => other,
        })
    }

    pub(crate) fn label(self) -> String {
        match self {
            Self::Procedure(Refusal::Disabled) => "group_disabled".into(),
            Self::Procedure(Refusal::Ended(cause)) => label_of(cause),
            Self::Procedure(refusal) => label_of(refusal),
            other => label_of(other),
        }
    }
}

/// A status, and a warning that names the cause.
#[derive(Debug)]
pub(crate) struct Rejection {
    status: u16,
    warning: String,
    headers: Vec<(&'static str, String)>,
    /// Whether the emergency state that the client asked to change is still on, if it is to be told.
    state: Option<bool>,
    /// The user whom the client is to call instead.
    redirection: Option<String>,
    shortage: Option<Shortage>,
    /// Its cause, if its status does not tell that.
    cause: Option<Cause>,
}

impl Rejection {
    /// No refusal: the request has been put aside, and is answered later.
    pub(crate) const PENDING: Self = Self {
        status: 100,
        warning: String::new(),
        headers: Vec::new(),
        state: None,
        redirection: None,
        shortage: None,
        cause: None,
    };

    pub(crate) fn is_pending(&self) -> bool {
        self.status == Self::PENDING.status
    }

    pub(crate) fn new(status: u16, warning: impl Into<String>) -> Self {
        Self {
            status,
            warning: warning.into(),
            headers: Vec::new(),
            state: None,
            redirection: None,
            shortage: None,
            cause: None,
        }
    }

    pub(crate) fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    pub(crate) fn because(self, cause: Cause) -> Self {
        Self { cause: Some(cause), ..self }
    }

    /// The answer to a user who is disabled.
    pub(crate) fn user_disabled() -> Self {
        Self::new(403, "101 the user is disabled").because(Cause::UserDisabled)
    }

    /// Why service is refused. `None` if this only tells a client how to ask again, or the client has given up.
    pub(crate) fn cause(&self) -> Option<Cause> {
        let by_status = match self.status {
            ..400 | 401 | 422 | 487 | 491 => return None,
            400 | 415 | 420 => Cause::Malformed,
            403 => Cause::Forbidden,
            488 => Cause::UnusableMedia,
            500 | 503 => Cause::Unavailable,
            _ => Cause::Other,
        };
        Some(self.cause.unwrap_or(by_status))
    }

    /// The 300 that sends a private call to a functional alias on to one of its holders (TS 24.379 11.1.1.4.2).
    pub(crate) fn redirecting(holder: String, settings: &Settings) -> Self {
        let rejection =
            Self::new(300, "the functional alias is held by the user that the body names");
        Self { redirection: Some(holder), ..rejection.with("Contact", settings.identity()) }
    }

    /// Says that it is for want of something of which the sender has too much.
    pub(crate) fn for_want_of(self, shortage: Shortage) -> Self {
        Self { shortage: Some(shortage), ..self }
    }

    pub(crate) fn shortage(&self) -> Option<Shortage> {
        self.shortage
    }

    /// The answer to a request in a dialog that we do not have.
    pub(crate) fn no_such_dialog() -> Self {
        Self::new(481, "there is no such session or subscription")
    }

    /// Turns it into a 480 with the same cause, as when a function further on has refused.
    pub(crate) fn unavailable(self) -> Self {
        Self { status: 480, ..self }
    }

    /// Whether the request was wrong or not allowed, and did not just come at a bad time.
    pub(crate) fn is_senders_fault(&self) -> bool {
        matches!(self.status, 400 | 403 | 404 | 415 | 488)
    }

    pub(crate) fn response(self, request: &Message, domain: &str) -> Message {
        let response = request.response(self.status).with_warning(domain, &self.warning);
        let info = self.state.map(|is_on| {
            let asked = Info::of(request).unwrap_or_default();
            let state =
                |asked: Option<bool>| if is_on { asked.and(Some(true)) } else { Some(false) };
            Info::with(|info| {
                (info.emergency, info.imminent_peril) =
                    (state(asked.emergency), state(asked.imminent_peril));
                info.alert = asked.alert.and(Some(is_on));
            })
        });
        let holder =
            self.redirection.map(|holder| Info::with(|info| info.request_uri = Some(holder)));
        self.headers
            .into_iter()
            .fold(response, |response, (name, value)| response.with(name, value))
            .with_parts(info.or(holder).map(|info| info.part()))
    }
}

/// The words that a client would be refused with, without their number.
pub fn explain(refusal: Refusal) -> String {
    let Rejection { warning, .. } = refusal.into();
    warning.trim_start_matches(|c: char| c.is_ascii_digit()).trim_start().into()
}

impl From<Malformed> for Rejection {
    fn from(cause: Malformed) -> Self {
        Self::new(400, cause.0)
    }
}

fn lacking(permission: Permission) -> &'static str {
    match permission {
        Permission::Emergency | Permission::ImminentPeril => {
            "100 the user may not make an emergency call or alert of this kind here"
        }
        Permission::CancelEmergency => "100 the user may not cancel this emergency",
        Permission::ManageGroups => "100 the user may not manage groups",
        Permission::Broadcast => "100 the user may not make broadcast calls",
        Permission::Regroup => "160 the user may not create a regroup",
        Permission::ForceAnswer => "143 the user may not force an automatic answer",
        Permission::TakeOverAlias => "201 the user may not take over a functional alias",
        Permission::RemoteAffiliation => {
            "100 the user may not see or change another user's affiliations"
        }
        Permission::RemoteSelection => "155 the user may not change another user's selected group",
        Permission::Adhoc => "185 the user may not start an ad hoc call",
        Permission::ManageAdhoc => "190 the user may not change this ad hoc call's participants",
        Permission::PrivateCall => "107 the user may not make private calls",
        Permission::OverrideBroadcast | Permission::SuperviseFloor => {
            "100 the user may not do this"
        }
    }
}

fn denied(service: Service) -> &'static str {
    match service {
        Service::Chat => "108 the user may not make chat group calls",
        Service::Prearranged => "109 the user may not make prearranged group calls",
        Service::SeeParticipants => "138 the user may not follow this call's participants",
        Service::BindAlias => "176 the user may not bind this functional alias",
        Service::Adhoc => "188 the user may not take part in ad hoc calls",
        Service::AdhocEmergency | Service::AdhocImminentPeril => {
            "185 the user may not start an ad hoc call of this priority"
        }
        Service::PrivateAutomatic => "125 the user may not ask for automatic commencement",
        Service::PrivateManual => "126 the user may not ask for manual commencement",
        Service::PrivateEmergency | Service::PrivateAlert => {
            "100 the user may not make emergency private calls"
        }
        Service::ReceivePrivate => "127 the callee may not be called privately",
        Service::FirstToAnswer => "156 the user may not make first-to-answer calls",
        Service::CallBack => "151 the user may not ask to be called back",
        Service::CancelCallBack => "152 the user may not cancel a call-back request",
        Service::ShareLocation => "100 the user may not share its location",
    }
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        let (status, warning) = match refusal {
            Refusal::NotSignedIn => (404, "141 the user is not registered"),
            Refusal::NoSuchUser => (404, "141 there is no such user"),
            Refusal::NoSuchGroup => (404, "113 there is no such group"),
            Refusal::Template => (403, "167 the group is only a template"),
            Refusal::Disabled => (403, "115 the group is disabled"),
            Refusal::WrongModel(Model::Prearranged) => {
                (404, "117 the group is a prearranged group")
            }
            Refusal::WrongModel(Model::Chat) => (404, "118 the group is a chat group"),
            Refusal::NotMember => (403, "116 the user is not a member of the group"),
            Refusal::NotAffiliated => (403, "120 the user is not affiliated to the group"),
            Refusal::NotInitiator => (403, "119 the user may not start a call on this group"),
            Refusal::NotAllowed(permission) => (403, lacking(permission)),
            Refusal::Denied(service) => (403, denied(service)),
            Refusal::TooManyAffiliations => (486, "102 the user would have too many affiliations"),
            Refusal::TooManyCalls => (486, "103 the user is in as many calls as it may be"),
            Refusal::StartCriteria => {
                (480, "112 the members that the call needs are not affiliated")
            }
            Refusal::CallIsFull => (486, "122 the call has its greatest number of participants"),
            Refusal::NoSuchCall => (404, "137 there is no such call"),
            Refusal::NotParticipant => (403, "138 the user is not in the call"),
            Refusal::BroadcastRuns => {
                (486, "100 a broadcast on a group above this one is in progress")
            }
            Refusal::IsBroadcast => (480, "105 a broadcast call has no subscriptions"),
            Refusal::BadIndicators => (403, "150 these indicators cannot be combined"),
            Refusal::EmergencyTalks => (403, "100 a member who is in an emergency is talking"),
            Refusal::AliasNotPermitted => {
                (403, "201 the user may not activate this functional alias")
            }
            Refusal::AliasNotActive => (403, "201 the functional alias is not active for the user"),
            Refusal::BindingClashes => (403, "178 another functional alias is bound to the group"),
            Refusal::Regrouped => (403, "148 the group is regrouped"),
            Refusal::NoSuchRegroup => (403, "163 there is no such regroup"),
            Refusal::MayNotCancelRegroup => (403, "161 the user may not remove a regroup"),
            Refusal::RegroupIdTaken => (403, "165 the regroup's ID is taken"),
            Refusal::RegroupInEmergency => (403, "169 the regroup is in an emergency"),
            Refusal::ConstituentInEmergency => (403, "166 a constituent group is in an emergency"),
            Refusal::Unreachable => (480, "146 no user that it is for is known and signed in"),
            Refusal::NotTalking => (403, "100 nobody has the floor who could lose it here"),
            Refusal::NothingToCancel => {
                (403, "100 the group has no emergency, imminent peril or alert")
            }
            Refusal::TargetNotPermitted => {
                (403, "155 the user may not change this user's selected group")
            }
            Refusal::NotAsked => (403, "100 no group selection is waiting for this answer"),
            Refusal::NoSuchTemplate => (404, "113 there is no such preconfigured group"),
            Refusal::AdHocUnsupported => (403, "186 this system has no such ad hoc procedure"),
            Refusal::NoSuchAdHocGroup => (403, "195 there is no such ad hoc group"),
            Refusal::NoPreconfiguredGroup => {
                (403, "186 there is no preconfigured group for end-to-end security")
            }
            Refusal::CallerNotLocated => {
                (403, "187 the criteria need the caller's location, which it has not given")
            }
            Refusal::NobodyMatches => (403, "187 the list or criteria select nobody"),
            Refusal::TooManyParticipants => {
                (403, "189 the list or criteria select too many participants")
            }
            Refusal::OutsideDomain => (
                403,
                "100 the user or regroup is not in the domain of the system that speaks for it",
            ),
            Refusal::NotItsGroup => (403, "100 only a group's own system passes its calls on"),
            Refusal::PartnerSilent => (504, "142 a partner system does not answer"),
            Refusal::ByPartner(number) => {
                return Self::new(403, format!("{number} a partner system refused the request"))
                    .because(Cause::of(refusal));
            }
            Refusal::Crossed => (491, "this system has asked for the call itself"),
            Refusal::SessionBusy => (486, "100 the pre-established session carries a call already"),
            Refusal::WrongCodec => (488, "the group does not use the session's codec"),
            Refusal::WrongProtection => {
                (488, "the session's voice is not protected as the group's must be")
            }
            Refusal::CalleeUndetermined => (403, "145 the callee cannot be determined"),
            Refusal::CalleeNotPermitted => (403, "144 the user may not call this user"),
            Refusal::NoPermittedCallee => (403, "153 the user may call none of these users"),
            Refusal::CallerNotAccepted => {
                (403, "159 the callee takes no private calls from this user")
            }
            Refusal::CalleeAbsent => (404, "the callee is not known here, or not registered"),
            Refusal::CalleeBusy => (486, "the callee is busy"),
            Refusal::CalleeIsPhone => {
                (480, "the user has a plain phone, which takes no such message")
            }
            Refusal::TooManyPrivateCalls => {
                (486, "124 the user is in as many private calls as it may be")
            }
            Refusal::Ended(ReleaseCause::Declined) => (480, "110 the callee declined the call"),
            Refusal::Ended(cause @ ReleaseCause::NoAnswer) => (408, cause.text()),
            Refusal::Ended(cause @ ReleaseCause::Replaced) => (486, cause.text()),
            Refusal::Ended(ReleaseCause::Closing) => (503, "the server is stopping"),
            Refusal::Ended(ReleaseCause::RequiredMissing) => {
                (480, "112 a required member did not answer")
            }
            Refusal::Ended(ReleaseCause::TooFew) => {
                (480, "too few other affiliated members answered")
            }
            Refusal::Ended(ending) => (480, ending.text()),
            Refusal::Superseded => (487, "the request was withdrawn or replaced"),
            Refusal::NoCapacity => (503, "the server holds as much as it is set up for"),
            Refusal::NoPort => {
                (503, "other legs from the same address have taken every media port")
            }
        };
        let state = match refusal {
            Refusal::NotAllowed(Permission::Emergency | Permission::ImminentPeril)
            | Refusal::Denied(
                Service::AdhocEmergency | Service::AdhocImminentPeril | Service::PrivateEmergency,
            ) => Some(false),
            Refusal::NotAllowed(Permission::CancelEmergency) | Refusal::EmergencyTalks => {
                Some(true)
            }
            _ => None,
        };
        let shortage = (refusal == Refusal::NoPort).then_some(Shortage::Ports);
        let rejection =
            Self { state, shortage, ..Self::new(status, warning) }.because(Cause::of(refusal));
        if status == 503 { rejection.with("Retry-After", 10) } else { rejection }
    }
}
