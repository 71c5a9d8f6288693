//! Keeping the client affiliated to the groups that the page listens to. It is handed the time.
//!
//! One request is under way at a time, so that the last list wins. Between changes the groups are looked at now and
//! then, since the server does not tell a client that an operator has signed it out.

use super::requests::Requests;
use crate::protocol::ChannelId;
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_client::Call;

const LOOK_EVERY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Affiliation {
    /// The list that has yet to be sent.
    wanted: Option<Vec<ChannelId>>,
    /// The calls of groups that are no longer wanted.
    left: Vec<Arc<Call>>,
    is_asking: bool,
    look_at: Option<Instant>,
}

impl Affiliation {
    pub(super) fn replace(&mut self, groups: Vec<ChannelId>, left: Vec<Arc<Call>>) {
        self.wanted = Some(groups);
        self.left.extend(left);
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.look_at.filter(|_| !self.is_asking)
    }

    /// Sends the request that is due, if any.
    pub(super) fn advance(&mut self, requests: &mut Requests, now: Instant) {
        if self.is_asking {
            return;
        } else if let Some(groups) = self.wanted.take() {
            requests.affiliate(groups, std::mem::take(&mut self.left));
        } else if self.look_at.is_some_and(|at| now >= at) {
            requests.look_at_affiliations();
        } else {
            return;
        }
        self.is_asking = true;
    }

    /// Notes an answer. False if it is to a list that has been replaced since.
    pub(super) fn conclude(&mut self, now: Instant) -> bool {
        (self.is_asking, self.look_at) = (false, Some(now + LOOK_EVERY));
        self.wanted.is_none()
    }
}
