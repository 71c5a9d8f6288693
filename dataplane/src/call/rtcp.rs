//! The RTCP reports that every leg is sent, so that a phone in a quiet call does not take it for dead (RFC 3550 6.4.2).

use super::latch::{Evidence, Latch};
use super::leg::Channel;
use super::{Media, Shared};
use crate::counters::Count;
use crate::fanout::{Destination, Template};
use crate::floor::Seat;
use crate::net::Network;
use crate::port::{BURST, Port};
use crate::table::Ssrc;
use crate::table::{Millis, Tier};
use crate::time::Time;
use std::net::SocketAddr;
use talkplane_srtp::OVERHEAD;
use talkplane_wire::{Writer, rtcp};

/// How many of a call's seats are served at once, and how long a large call then waits. So reports delay no answer.
const SEATS_AT_ONCE: u32 = 16;
const PAUSE: Millis = Millis(1);
/// The length of a report with no blocks, and its CNAME.
const REPORT_BYTES: usize = 28;

/// Where a call is in its round of reports.
#[derive(Clone, Copy, Debug)]
pub(super) struct ReportTimer {
    pub(super) due: Time,
    next_seat: u32,
}

impl ReportTimer {
    pub(super) const STOPPED: Self = Self { due: Time::NEVER, next_seat: 0 };

    /// The timer of a new call. Its first round comes at a point in the interval that its ID gives, so that calls
    /// which start together do not report together.
    pub(super) fn start(call: u64, interval: Millis, now: Time) -> Self {
        let share = call.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        Self { due: now + Millis(((u64::from(interval.0) * share) >> 32) as u32), next_seat: 0 }
    }
}

impl Media {
    /// Sends the next few legs their reports, if those are due.
    pub(super) fn send_reports<P: Port>(&mut self, shared: &mut Shared<P>) {
        let (net, ReportTimer { due, next_seat: mut seat }) = (&mut shared.net, self.report_timer);
        let Some(interval) = shared.report_interval.filter(|_| due <= net.now) else { return };
        let mut report = [0; REPORT_BYTES + OVERHEAD];
        rtcp::emit_receiver_report(self.ssrc, None, &mut Writer::new(&mut report));
        let seats = self.roster.listeners.len() as u32;
        let end = seats.min(seat + SEATS_AT_ONCE);
        // Half of the burst is kept for answers.
        while seat < end && net.tx.control.len() < BURST / 2 {
            self.send_report(Seat(seat), report, net);
            seat += 1;
        }
        self.report_timer = if seat < seats {
            ReportTimer { due: net.now + PAUSE, next_seat: seat }
        } else {
            ReportTimer { due: net.now + interval, next_seat: 0 }
        };
    }

    /// Notes where a leg's reports come from, which is where ours get through its NAT.
    ///
    /// A listener may send nothing else that has an SSRC. So a report with its SSRC from a new port shows that its NAT
    /// has changed its ports, and those that are silent then follow its keep-alives.
    pub(super) fn note_report_source(
        &mut self,
        seat: Seat,
        source: SocketAddr,
        reporter: Option<Ssrc>,
        now: Time,
    ) {
        let voice = self.roster.listeners.get(seat.index()).map(|listener| listener.to.remote());
        let Some(voice) = voice.filter(|voice| voice.ip() == source.ip()) else { return };
        let Some(leg) = self.roster.leg_mut(seat) else { return };
        let port = source.port();
        let is_new = std::mem::replace(&mut leg.rtcp_port, port) != port;
        let (Some(floor), Some(ssrc)) = (leg.floor().map(|floor| floor.port), reporter) else {
            return;
        };
        if port == floor || port == voice.port().wrapping_add(1) {
            leg.latches[Channel::Floor as usize].learn(ssrc);
        } else if is_new && leg.latches.iter().any(|own| own.knows(Evidence::Packet(ssrc))) {
            leg.latches.iter_mut().filter(|own| own.is_silent(now)).for_each(Latch::open);
        }
    }

    /// Sends one leg a report, unless we have no key for that, or do not know where it would go.
    fn send_report<P: Port>(
        &self,
        seat: Seat,
        mut report: [u8; REPORT_BYTES + OVERHEAD],
        net: &mut Network<P>,
    ) -> Option<()> {
        let (leg, voice) = (self.roster.leg(seat)?, &self.roster.listeners.get(seat.index())?.to);
        if leg.is_end_to_end() || leg.srtp().is_some_and(|srtp| srtp.tunnel.is_some()) {
            return None;
        }
        // Behind a NAT that has changed the voice's port, the next one may be anybody's.
        let is_stated = leg.latches[Channel::Audio as usize].is_stated(voice.remote_port());
        let port = match leg.rtcp_port {
            0 => voice.remote_port().checked_add(1).filter(|_| is_stated)?,
            port => port,
        };
        // A report does not wait for its next hop, where it would take a floor message's place.
        net.neighbours.mac(voice.neighbour).filter(|_| net.tx.link_up)?;
        let packet = match leg.srtp().and_then(|srtp| srtp.voice.as_ref()) {
            Some((_, reports)) => reports.sender.protect(&mut report, REPORT_BYTES, 1)?,
            None => &report[..REPORT_BYTES],
        };
        let to = Destination::new(
            voice.local_port() + 1,
            SocketAddr::new(voice.remote().ip(), port),
            voice.neighbour,
        );
        let marks = (Template::HOPS, net.interface.dscp.of(Tier::Normal));
        net.template.prepare(&net.interface, to.is_ipv6(), marks, packet, 0)?;
        net.send_control(&to, *packet.first_chunk()?);
        net.tx.counters.add(Count::SentReports, 1);
        Some(())
    }
}
