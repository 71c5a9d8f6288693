//! The two bodies that most messages have, once they have been parsed ahead of their use.

use crate::mcptt::Info;
use crate::sdp::{self, Description};
use crate::{Malformed, Message};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Bodies {
    info: Result<Option<Info>, Malformed>,
    description: Result<Option<Description>, Malformed>,
}

/// What has been read of a message's body. It follows from the message, so it plays no part in comparisons.
#[derive(Clone, Debug, Default)]
pub(crate) struct ReadAhead(Option<Arc<Bodies>>);

impl ReadAhead {
    /// What has been read, unless a copy of the message shares it.
    pub(crate) fn into_bodies(self) -> Option<Bodies> {
        self.0.and_then(Arc::into_inner)
    }
}

impl From<Option<Bodies>> for ReadAhead {
    fn from(bodies: Option<Bodies>) -> Self {
        Self(bodies.map(Arc::new))
    }
}

impl PartialEq for ReadAhead {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for ReadAhead {}

impl Message {
    pub(crate) fn read_ahead(&mut self) {
        if !self.body().is_empty() {
            let bodies = Bodies { info: self.info(), description: self.description() };
            self.ahead = ReadAhead(Some(Arc::new(bodies)));
        }
    }

    /// The mcptt-info body, if there is one.
    pub(crate) fn info(&self) -> Result<Option<Info>, Malformed> {
        self.ahead.0.as_ref().map_or_else(|| self.read(), |bodies| bodies.info.clone())
    }

    /// The SDP, if there is one.
    #[doc(hidden)]
    pub fn description(&self) -> Result<Option<Description>, Malformed> {
        match &self.ahead.0 {
            Some(bodies) => bodies.description.clone(),
            None => self.part(sdp::MEDIA_TYPE)?.map(Description::parse).transpose(),
        }
    }
}
