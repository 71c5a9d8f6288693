//! A call's use of its multicast bearer: knowing it for our group's, and saying whether it reaches us.

use super::bearer::MbmsBearer;
use super::reception::Reception;
use super::selector::Selector;
use super::sockets::Channel;
use std::time::Instant;
use talkplane_wire::app::{self, mbms};
use talkplane_wire::rtcp;

/// The function that tells the server whether we listen.
type Reporter = Box<dyn Fn(bool) + Send>;

pub(crate) struct Multicast {
    pub(super) bearer: MbmsBearer,
    pub(super) selector: Selector,
    /// Whether the bearer is known to carry our group. If its announcement did not say, a Map message does.
    is_ours: bool,
    reception: Reception,
    was_listening: bool,
    report: Reporter,
}

impl Multicast {
    pub(crate) fn new(bearer: MbmsBearer, is_ours: bool, report: Reporter) -> Self {
        Self {
            bearer,
            selector: Selector::new(),
            is_ours,
            reception: Reception::default(),
            was_listening: false,
            report,
        }
    }

    pub(super) fn is_ours(&self) -> bool {
        self.is_ours
    }

    /// Notes a datagram of the bearer's. False if the bearer is not known to be that of our `group`.
    pub(super) fn receive(
        &mut self,
        channel: Channel,
        datagram: &[u8],
        group: &str,
        now: Instant,
    ) -> bool {
        let maps_us = |message: app::Message| {
            message.mbms_kind() == Some(mbms::Kind::MapGroupToBearer)
                && message.mbms_fields().any(|field| field == mbms::Field::Group(group))
        };
        self.is_ours |= channel == Channel::BearerControl && app::messages(datagram).any(maps_us);
        match channel {
            _ if !self.is_ours => {}
            Channel::BearerAudio(_) => self.reception.note_voice(now),
            Channel::BearerHeartbeat => {
                // A player's own reports come to this port too. They are about another's stream, and show nothing.
                let first = rtcp::packets(datagram).next().and_then(Result::ok);
                let own = first.and_then(|packet| {
                    packet.reports().ok()?.find(|own| Some(own.ssrc) == packet.reporter())
                });
                own.into_iter()
                    .for_each(|own| self.reception.note_heartbeat(own.highest_sequence, now));
            }
            _ => self.reception.note_packet(now),
        }
        self.is_ours
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.reception.deadline().into_iter().chain(self.selector.deadline()).min()
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.reception.expire(now);
    }

    /// Tells the server if we have started or stopped listening, and returns which.
    pub(super) fn settle(&mut self) -> Option<bool> {
        let is_listening = self.reception.is_listening();
        let has_changed = std::mem::replace(&mut self.was_listening, is_listening) != is_listening;
        has_changed.then_some(is_listening).inspect(|&is_listening| (self.report)(is_listening))
    }
}
