//! A flow: all that forwarding needs while one talker is simply copied to a call's listeners.
//!
//! The long way reads the call, its floor, the talker and the talker's leg, which are a dozen cache
//! lines on several pages. A flow is two lines. It borrows the talker's statistics and the call's
//! listeners, so it must be given back before anything else is done with the call.

use super::leg::Channel;
use super::statistics::RtpStatistics;
use super::voice::PLAIN_HEADER;
use super::{Call, Shared};
use crate::counters::{Count, Reason};
use crate::fanout::{Audience, CodingId, Lane, Listener, MAX_VOICE, Stream};
use crate::floor::Seat;
use crate::net::FlowKey;
use crate::port::Port;
use crate::prefetch::prefetch_lines;
use crate::table::{CallId, Event, Format, Happening, LegId, Ssrc, Tier};
use crate::time::Time;
use talkplane_wire::amr::NO_MODE_REQUEST;
use talkplane_wire::{rtcp, rtp};

/// The voice packet that a call has just forwarded, whose successors may make a [`Flow`].
#[derive(Clone, Copy)]
pub(super) struct Forwarded {
    pub(super) seat: Seat,
    pub(super) payload_type: u8,
    /// By how much its sequence number was lowered.
    pub(super) skipped: u16,
    /// The SSRC that Floor Taken announced.
    pub(super) ssrc: Ssrc,
}

/// A talker's stream, and what is done with each packet of it. Fields are laid out as written.
#[repr(C, align(128))]
pub(crate) struct Flow {
    pub(crate) listeners: Vec<Listener>,
    call: CallId,
    leg: LegId,
    /// When the last packet came.
    heard_at: Time,
    /// How many copies each lane gets.
    copies: [u32; 2],
    /// The listeners' lanes, of which there is one for each IP version.
    lanes: [Lane; 2],
    end_to_end: bool,
    /// Whether the payloads begin with a mode request, which is the talker's own and not for listeners.
    clears_mode_requests: bool,
    is_recorded: bool,
    format: Format,
    tier: Tier,
    pub(crate) key: FlowKey,
    talker: Forwarded,
    statistics: RtpStatistics,
}

const _: () = assert!(size_of::<Option<Flow>>() == 128);

impl Call {
    /// Lends the flow of the packet that has just been forwarded, if the next needs nothing more.
    #[inline]
    pub(crate) fn lend_flow(&mut self, now: Time) -> Option<Flow> {
        let talker @ Forwarded { seat, .. } = self.media.forwarded.take()?;
        let (media, roster) = (&self.media, &self.media.roster);
        let (leg, to) = (roster.leg(seat)?, &roster.listeners.get(seat.index())?.to);
        let (format, end_to_end) = (leg.format, leg.is_end_to_end());
        let stream = if end_to_end { Stream::EndToEnd } else { Stream::PerTalker };
        let is_only_copied =
            roster.has_only(format, stream) && media.mbms.is_none() && !media.mixing;
        let requests_mode =
            format.amr().is_some_and(|(band, _)| roster.mode_request(band) != NO_MODE_REQUEST);
        if !is_only_copied
            || requests_mode
            || !self.floor.is_sole_talker(seat)
            || leg.has_voice_keys()
        {
            return None;
        }
        let mut occupied = Lane::each(roster.occupied(CodingId::of(format), stream));
        let lanes = [(); 2].map(|()| occupied.next().unwrap_or(Lane::NONE));
        Some(Flow {
            key: FlowKey {
                host: to.host(),
                remote_port: to.remote_port(),
                local_port: to.local_port(),
            },
            call: media.id,
            leg: leg.id,
            talker,
            heard_at: now,
            statistics: leg.statistics,
            end_to_end,
            clears_mode_requests: format.amr().is_some() && !end_to_end,
            is_recorded: media.records_voice,
            format,
            tier: self.floor.tier(),
            lanes,
            copies: lanes.map(|lane| self.copies_for(lane, &Audience::all_but(seat), 0) as u32),
            listeners: std::mem::take(&mut self.media.roster.listeners),
        })
    }

    /// Takes a flow back, and brings the talker's leg and the floor up to date.
    pub(crate) fn restore_flow(&mut self, flow: Flow) {
        self.media.roster.listeners = flow.listeners;
        self.floor.further_voice(flow.talker.seat, flow.heard_at);
        if let Some(leg) = self.media.roster.leg_mut(flow.talker.seat) {
            leg.statistics = flow.statistics;
            leg.latches[Channel::Audio as usize].set_heard(flow.heard_at);
        }
    }
}

impl Flow {
    /// Loads both of the flow's cache lines, and has its listeners' page translated long before
    /// the call's turn.
    #[inline(always)]
    pub(crate) fn touch(&self) {
        std::hint::black_box(self.talker.seat);
        self.listeners.first().into_iter().for_each(prefetch_lines::<1>);
    }

    /// Queues a datagram that has this flow's key. False if it must take the long way, and then
    /// nothing has changed. `slot` is the call's.
    #[inline(always)]
    pub(crate) fn forward<P: Port>(
        &mut self,
        slot: u32,
        datagram: &[u8],
        shared: &mut Shared<P>,
    ) -> bool {
        if datagram.first() != Some(&PLAIN_HEADER) || rtcp::is_rtcp(datagram) {
            return false;
        }
        let Ok((header, payload)) = rtp::Header::parse(datagram) else { return false };
        let Forwarded { seat, payload_type, skipped, ssrc } = self.talker;
        let is_voice =
            header.payload_type == payload_type && (1..=MAX_VOICE).contains(&payload.len());
        if !is_voice || shared.is_catching_up {
            return false;
        }
        let now = shared.net.now;
        if self.statistics.is_report_due(now) {
            self.report(shared);
            super::traffic::report((slot, self.call), &mut Default::default(), shared);
        }
        if self.statistics.spend(Channel::Audio) > shared.rate_limits[Channel::Audio as usize] {
            shared.net.tx.counters.drop(Reason::TooFast, 1);
            return true;
        }
        self.statistics.note_voice(&header, self.format, now);
        self.heard_at = now;
        shared.net.tx.counters.add(Count::Voice, 1);

        let sequence = header.sequence.wrapping_sub(skipped);
        let header =
            if self.end_to_end { header } else { rtp::Header { ssrc, sequence, ..header } };
        if self.is_recorded {
            let coding = (self.format, self.end_to_end);
            shared.tape.voice((slot, seat), coding, [datagram], now);
        }
        for (&lane, &copies) in self.lanes.iter().zip(&self.copies) {
            if lane == Lane::NONE {
                break;
            }
            match shared.push_delivery(slot, self.tier, lane, 0) {
                Some(delivery) => {
                    delivery.audience.exclude_only(seat);
                    delivery.packet.set(PLAIN_HEADER, &header, payload);
                    if self.clears_mode_requests {
                        delivery.packet.set_mode_request(self.format, NO_MODE_REQUEST);
                    }
                }
                None => shared.net.tx.counters.drop(Reason::Overload, copies as usize),
            }
        }
        true
    }

    #[cold]
    fn report<P: Port>(&self, shared: &mut Shared<P>) {
        let what = Happening::Heard(self.leg, self.statistics.quality(self.format));
        if !shared.events.remark(Event { call: self.call, what }) {
            shared.net.tx.counters.drop(Reason::EventsFull, 1);
        }
    }
}
