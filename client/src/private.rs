//! Private calls, and requests to be called back (TS 24.379 11.1).

use crate::agent::Target;
use crate::id::{id, ids};
use crate::{Call, CallBackUrgency, CallOptions, Client, Error};
use std::time::SystemTime;
use talkplane_sip::mcptt::{Body, Info, ResourceList};

/// Whom a private call is to.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Callee<'a> {
    /// One user.
    User(&'a str),
    /// The one holder of a functional alias that the server picks.
    Alias(&'a str),
    /// Whichever of these users answers first. All of them ring.
    FirstToAnswer(&'a [&'a str]),
    /// Whichever holder of a functional alias answers first. All of them ring.
    FirstHolderToAnswer(&'a str),
}

impl Callee<'_> {
    fn target(self) -> Result<Target, Error> {
        Ok(match self {
            Self::User(user) => Target::user(id(user)?),
            Self::Alias(alias) => Target::alias(Info::PRIVATE, id(alias)?),
            Self::FirstToAnswer(users) => Target::listed(Info::FIRST_TO_ANSWER, ids(users)?),
            Self::FirstHolderToAnswer(alias) => Target::alias(Info::FIRST_TO_ANSWER, id(alias)?),
        })
    }
}

impl Client {
    /// Makes a private call, and waits until it is answered. [`Call::other_party`] says by whom.
    ///
    /// Dropping the future cancels the call. On a pre-established session the callee rings on, and the
    /// call ends when it answers.
    pub async fn call_private(
        &self,
        callee: Callee<'_>,
        options: CallOptions,
    ) -> Result<Call, Error> {
        self.start_call(callee.target()?, options).await
    }

    /// Asks a user to call us back. A [`crate::Notice::CallBackConfirmed`] follows when its client has the request.
    pub async fn request_call_back(
        &self,
        user: &str,
        urgency: CallBackUrgency,
    ) -> Result<(), Error> {
        let now = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let info = Info::with(|info| {
            info.request_type = Some(Info::CALL_BACK_REQUEST.into());
            info.urgency = Some(urgency.to_string());
            // The standard's form is in UTC, and names no zone.
            info.time_of_request = Some(now.trim_end_matches('Z').into());
        });
        self.message(info, Some(ResourceList(vec![id(user)?]).part())).await
    }

    /// Withdraws a call-back request. A [`crate::Notice::CallBackCancelConfirmed`] follows.
    pub async fn cancel_call_back(&self, user: &str) -> Result<(), Error> {
        let info =
            Info::with(|info| info.request_type = Some(Info::CALL_BACK_CANCEL_REQUEST.into()));
        self.message(info, Some(ResourceList(vec![id(user)?]).part())).await
    }
}
