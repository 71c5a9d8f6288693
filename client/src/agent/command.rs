//! What the user's side of the client asks of its SIP task.

use crate::media::Leg;
use crate::task::Reply;
use crate::{CallOptions, Position, Presence};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{Body, Info, ResourceList};

/// A request to the server that needs only its status.
pub(crate) struct Request {
    pub(crate) method: &'static str,
    pub(crate) headers: Vec<(&'static str, String)>,
    pub(crate) info: Info,
    pub(crate) body: Option<Part>,
}

/// What a call is to: the group in `info`, or else whom it and `list` describe.
#[derive(Default)]
pub(crate) struct Target {
    pub(crate) info: Info,
    pub(crate) list: Option<Part>,
    /// The session identity of the very call to rejoin.
    pub(crate) session: Option<String>,
    /// The user that a private call is to, if that is known before it is answered.
    pub(crate) callee: Option<String>,
    /// The functional alias that a private call is to.
    pub(crate) alias: Option<String>,
}

impl Target {
    pub(crate) fn group(group: String, session: Option<String>) -> Self {
        Self { info: Info::with(|info| info.request_uri = Some(group)), session, ..Self::default() }
    }

    /// A private call to one user.
    pub(crate) fn user(user: String) -> Self {
        Self { callee: Some(user.clone()), ..Self::listed(Info::PRIVATE, vec![user]) }
    }

    /// A private or first-to-answer call to a functional alias.
    pub(crate) fn alias(session_type: &str, alias: String) -> Self {
        let mut target = Self::listed(session_type, vec![alias.clone()]);
        target.alias = Some(alias);
        target.info.call_to_alias = Some(true);
        target
    }

    /// A private or first-to-answer call, whose callees are named in a list (TS 24.379 11.1.1).
    pub(crate) fn listed(session_type: &str, callees: Vec<String>) -> Self {
        let info = Info::with(|info| info.session_type = Some(session_type.into()));
        Self { info, list: Some(ResourceList(callees).part()), ..Self::default() }
    }
}

/// One thing for the SIP task to do. A session is named by our `tag` in its dialog.
pub(crate) enum Command {
    Register(Reply<()>),
    Unregister(Reply<()>),
    /// Has a handset's service authorised, or changes its answer mode.
    SignIn {
        manual_answer: bool,
        reply: Reply<()>,
    },
    /// Ends a handset's service.
    LogOff(Reply<()>),
    Request(Box<Request>, Reply<()>),
    Locate(Position, Reply<()>),
    /// Fetches a user's presence, and with `watch` subscribes to its changes.
    Presence {
        user: String,
        watch: bool,
        reply: Reply<Presence>,
    },
    /// Subscribes to who is in the group's call with this session identity.
    WatchParticipants {
        group: String,
        identity: String,
        reply: Reply<()>,
    },
    PreEstablish(Reply<()>),
    Call {
        target: Box<Target>,
        options: CallOptions,
        reply: Reply<Leg>,
    },
    /// Accepts or declines the invitation that has rung longest.
    PickUp {
        accept: bool,
        reply: Reply<()>,
    },
    /// Changes a call. The reply lists those who could not be added to it.
    Reinvite {
        tag: String,
        info: Box<Info>,
        list: Option<Part>,
        reply: Reply<Vec<String>>,
    },
    /// Leaves the call with this session identity, perhaps with a Reason header.
    HangUp {
        tag: String,
        identity: String,
        reason: Option<&'static str>,
        reply: Reply<()>,
    },
}
