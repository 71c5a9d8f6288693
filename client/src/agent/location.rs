//! Where the client is, and its reports of that (TS 24.379 clause 13).

use super::user_agent::UserAgent;
use crate::Position;
use crate::task::Reply;
use std::time::{Duration, Instant};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{Body, Info, Location};

#[derive(Default)]
pub(super) struct LocationReporter {
    position: Option<Position>,
    /// When the server next wants a report, and how often.
    periodic: Option<(Instant, Duration)>,
}

impl LocationReporter {
    /// Takes a new position, and reports it.
    pub(super) fn locate(&mut self, sip: &mut UserAgent, position: Position, reply: Reply<()>) {
        self.position = Some(position);
        self.report(sip, None, Some(reply));
    }

    /// Handles the server's request for a report, or for regular ones.
    pub(super) fn receive(&mut self, sip: &mut UserAgent, body: Location) {
        match body {
            Location::Request(id) => self.report(sip, Some(id), None),
            Location::Configuration(seconds) => {
                let interval = seconds.map(|seconds| Duration::from_secs(seconds.max(1).into()));
                self.periodic = interval.map(|interval| (Instant::now(), interval));
            }
            _ => {}
        }
    }

    /// When [`LocationReporter::advance`] next has something to do.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.periodic.map(|(at, _)| at)
    }

    pub(super) fn advance(&mut self, sip: &mut UserAgent, now: Instant) {
        if let Some((_, interval)) = self.periodic.filter(|(at, _)| now >= *at) {
            self.periodic = Some((now + interval, interval));
            self.report(sip, None, None);
        }
    }

    /// The report that goes beside an info, if that is urgent or its request asks for the floor.
    pub(super) fn part_beside(&self, info: &Info, asks_for_floor: bool) -> Option<Part> {
        let is_urgent = [info.emergency, info.imminent_peril, info.alert].contains(&Some(true));
        let position = self.position.filter(|_| is_urgent || asks_for_floor)?;
        Some(Location::report(position, is_urgent).part())
    }

    /// Sends a report, if the client knows where it is or was asked under an `id`.
    fn report(&self, sip: &mut UserAgent, id: Option<String>, reply: Option<Reply<()>>) {
        if self.position.is_some() || id.is_some() {
            let report = Location::Report { position: self.position, emergency: false, id };
            sip.send_message([report.part()], reply);
        }
    }
}
