//! Voice in a call of two legs with no floor control (TS 24.379 11.1.2).
//!
//! Each leg is sent the other's voice as one continuous stream, in its own format. Nothing is mixed.

use super::splicer::Origin;
use super::voice::Voice;
use super::{Call, Shared};
use crate::counters::{Count, Reason};
use crate::fanout::{Audience, Coding, CodingId, CodingSet, Lane, MAX_VOICE, Stream, Unfit};
use crate::floor::Seat;
use crate::mix::Job;
use crate::port::Port;
use talkplane_wire::rtp;

/// The leg that listens to a talker.
struct Peer {
    seat: Seat,
    id: CodingId,
    coding: Coding,
    lane: Lane,
}

impl Call {
    /// Passes one leg's voice packet on to the other leg. `first` is the packet's first byte.
    #[inline(never)]
    pub(super) fn relay<P: Port>(
        &mut self,
        talker: Seat,
        first: u8,
        header: rtp::Header,
        payload: &[u8],
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        if payload.len() > MAX_VOICE {
            return Err(Reason::Oversize);
        } else if self.floor.is_receive_only(talker) {
            return Err(Reason::NoFloor);
        }
        let leg = self.media.roster.leg_mut(talker).ok_or(Reason::UnknownSender)?;
        leg.statistics.note_voice(&header, leg.format, shared.net.now);
        if shared.is_catching_up {
            return Err(Reason::StaleArrival);
        }
        shared.net.tx.counters.add(Count::Voice, 1);

        let audience = &Audience::all_but(talker);
        let header = rtp::Header { sequence: header.sequence.wrapping_sub(leg.skipped), ..header };
        let voice = Voice {
            format: leg.format,
            coding: CodingId::of(leg.format),
            first,
            header,
            payload,
            audience,
        };
        let is_end_to_end = leg.is_end_to_end();
        self.media.record(talker, (voice.format, is_end_to_end), (first, &header, payload), shared);
        if is_end_to_end {
            self.queue_lanes(voice, Stream::EndToEnd, 0, shared);
            return Ok(());
        }
        let Some(Peer { id, coding, .. }) = self.peer_of(talker) else { return Ok(()) };
        if coding.shares_codec_with(voice.format) && !self.media.modes.transcoded.contains(id) {
            match coding.repack(payload, voice.format, &mut [0; _]) {
                Ok(payload) => {
                    let voice = Voice { format: coding.format, coding: id, payload, ..voice };
                    self.send_to_peer(talker, Origin::Burst(header.ssrc.0), voice, shared);
                    return Ok(());
                }
                Err(Unfit::Mode) => self.media.modes.transcoded.insert(id),
                Err(Unfit::Corrupt) => return Err(Reason::CorruptVoice),
            }
        }
        let mut wanted = CodingSet::default();
        wanted.insert(id);
        self.send_to_mixer(Job::Transcode(talker), talker, wanted, None, voice, shared);
        Ok(())
    }

    /// Splices a packet into the stream of the talker's peer, if the peer still wants it in this coding.
    pub(super) fn send_to_peer<P: Port>(
        &mut self,
        talker: Seat,
        origin: Origin,
        voice: Voice,
        shared: &mut Shared<P>,
    ) {
        let Some(peer) = self.peer_of(talker).filter(|peer| peer.id == voice.coding) else {
            return shared.net.tx.counters.drop(Reason::LateVoice, 1);
        };
        // A group call has a stream for each coding. Here the same table has one for each direction.
        let stream = &mut self.media.splicers[peer.seat.index()];
        let Some(splice) = stream.splice(origin, &voice.header, voice.format, shared.net.now)
        else {
            return shared.net.tx.counters.drop(Reason::LateVoice, 1);
        };
        let header = rtp::Header {
            marker: splice.marker,
            timestamp: splice.timestamp,
            ssrc: self.media.ssrc,
            ..voice.header
        };
        self.queue(Voice { header, ..voice }, peer.lane, splice.step, shared);
    }

    /// The other leg, unless it is absent, on hold, or takes only voice that is protected end to end.
    ///
    /// The controller admits two legs at most and hands out the lowest seats, so they are 0 and 1.
    fn peer_of(&self, talker: Seat) -> Option<Peer> {
        let seat = Seat(u32::from(talker == Seat(0)));
        let leg = self.media.roster.leg(seat).filter(|leg| !leg.is_end_to_end())?;
        let lane = self.media.roster.listeners.get(seat.index())?.lane;
        let coding = self.media.roster.codings().get(leg.coding)?;
        (lane != Lane::NONE).then_some(Peer { seat, id: leg.coding, coding, lane })
    }
}
