//! Counting a call's copies of voice, and what its bearer saves.

use super::{Call, Media, Shared};
use crate::counters::{Count, Counters};
use crate::floor::Seat;
use crate::port::Port;
use crate::table::{CallId, Event, Happening, Traffic};

/// The length of the UDP header with the IPv4 header, and with the IPv6 header.
const HEADERS: [usize; 2] = [8 + 20, 8 + 40];

/// Reports what the call in a slot has sent since its last report. `multicast` is its bearer's share of that.
///
/// While the ring of events is busy it all keeps, and is in the next report.
#[cold]
pub(super) fn report<P: Port>(
    (slot, call): (u32, CallId),
    multicast: &mut Traffic,
    shared: &mut Shared<P>,
) {
    let Some(copies) = shared.outbox.unreported_copies(slot) else { return };
    let unicast_copies = u64::from(*copies).saturating_sub(multicast.multicast_copies);
    let traffic = Traffic { unicast_copies, ..*multicast };
    if !traffic.is_empty() && shared.events.remark(Event { call, what: Happening::Sent(traffic) }) {
        (*copies, *multicast) = Default::default();
    }
}

impl Media {
    pub(super) fn report_traffic<P: Port>(&mut self, shared: &mut Shared<P>) {
        report((self.key.slot, self.id), &mut self.multicast_traffic, shared);
    }
}

impl Call {
    /// Counts one RTP packet of this length for each leg that hears the bearer. It took `copies` here.
    pub(super) fn count_multicast(
        &mut self,
        copies: usize,
        (len, is_ipv6): (usize, bool),
        counters: &mut Counters,
    ) {
        let roster = &self.media.roster;
        let is_on_bearer = |seat: &Seat| roster.leg(*seat).is_some_and(|leg| leg.on_bearer);
        let listeners = roster
            .legs_on_bearer()
            .saturating_sub(self.floor.talkers().filter(is_on_bearer).count());
        let saved = listeners.saturating_sub(copies);
        let bytes = saved * (len + HEADERS[usize::from(is_ipv6)]);
        counters.add(Count::MulticastCopies, copies);
        counters.add(Count::MulticastDeliveries, listeners);
        counters.add(Count::SavedCopies, saved);
        counters.add(Count::SavedBytes, bytes);
        self.media.multicast_traffic += Traffic {
            unicast_copies: 0,
            multicast_copies: copies as u64,
            multicast_deliveries: listeners as u64,
            saved_copies: saved as u64,
            saved_bytes: bytes as u64,
        };
    }

    /// Counts a talker's packet for the legs that hear it from another segment's bearer, which has one stream.
    #[cold]
    pub(super) fn count_roots_multicast(
        &mut self,
        talker: Seat,
        len: usize,
        counters: &mut Counters,
    ) {
        if self.floor.talkers().next().is_none_or(|first| first == talker) {
            let is_ipv6 = self.media.roster.listeners.first().is_some_and(|own| own.to.is_ipv6());
            self.count_multicast(0, (len, is_ipv6), counters);
        }
    }
}
