//! Voice for the listeners who need another coding than the talker's, or a mix.

use super::leg::Leg;
use super::splicer::Origin;
use super::voice::{PLAIN_HEADER, Voice};
use super::{Call, Shared};
use crate::counters::{Count, Reason};
use crate::fanout::{Audience, CodingId, CodingSet, Lane, Stream, Unfit};
use crate::floor::Seat;
use crate::mix::{FromMixer, Job, ToMixer};
use crate::port::Port;
use crate::table::Millis;
use crate::time::{STALE_AFTER, Time};
use talkplane_wire::amr::{self, NO_MODE_REQUEST};
use talkplane_wire::{Writer, rtp};

/// How often a talker whose mode someone does not take is asked for another.
const MODE_REQUEST_INTERVAL: Millis = Millis(500);

/// What a call does about talkers in modes that some of its listeners leave out.
#[derive(Default)]
pub(super) struct ModeControl {
    /// The codings that are transcoded for that reason. They stay so to the end of the talk burst, or of a
    /// full-duplex call, since each change of source is a jump for the listener.
    pub(super) transcoded: CodingSet,
    burst: u32,
    next_request: Time,
}

impl Call {
    /// Serves the listeners that need another coding, or a mix.
    #[inline(never)]
    pub(super) fn convert<P: Port>(
        &mut self,
        (talker, burst): (Seat, u32),
        origin: Option<Origin>,
        voice: Voice,
        shared: &mut Shared<P>,
    ) {
        let (mixing, modes) = (self.media.mixing, &mut self.media.modes);
        if std::mem::replace(&mut modes.burst, burst) != burst && self.floor.talkers().len() == 1 {
            modes.transcoded = CodingSet::default();
        }
        let (mut foreign, mut is_unfit) = (CodingSet::default(), false);
        for (id, coding) in self.media.roster.codings().iter() {
            let wanted =
                self.wants(id, Stream::PerTalker) || !mixing && self.wants(id, Stream::Continuous);
            if id == voice.coding || !wanted {
                continue;
            } else if !coding.shares_codec_with(voice.format) {
                foreign.insert(id);
                continue;
            }
            match coding.repack(voice.payload, voice.format, &mut [0; _]) {
                Ok(_) if self.media.modes.transcoded.contains(id) => foreign.insert(id),
                Ok(payload) => {
                    let voice = Voice { format: coding.format, coding: id, payload, ..voice };
                    self.distribute(voice, true, origin, shared);
                }
                Err(Unfit::Mode) => {
                    self.media.modes.transcoded.insert(id);
                    foreign.insert(id);
                    is_unfit = true;
                }
                Err(Unfit::Corrupt) => shared.net.tx.counters.drop(Reason::CorruptVoice, 1),
            }
        }
        if is_unfit {
            self.request_mode(talker, shared);
        }
        if !foreign.is_empty() {
            self.send_to_mixer(Job::Transcode(talker), talker, foreign, None, voice, shared);
        }
        if mixing {
            self.feed_mix(talker, voice, shared);
        }
    }

    /// Asks a talker for the mode that everyone takes. It is sent no voice to carry that, so it gets a packet
    /// without speech (RFC 4867 4.3.1).
    #[cold]
    fn request_mode<P: Port>(&mut self, talker: Seat, shared: &mut Shared<P>) {
        let (roster, now) = (&self.media.roster, shared.net.now);
        let is_client = |leg: &&Leg| leg.floor().is_none_or(|floor| !floor.trunk);
        let Some(leg) = roster.leg(talker).filter(is_client) else { return };
        let Some((band, packing)) = leg.format.amr() else { return };
        let is_due = now >= self.media.modes.next_request && !leg.hears_tone;
        if !is_due || roster.mode_request(band) == NO_MODE_REQUEST {
            return;
        }
        let (format, coding, mut buffer) = (leg.format, leg.coding, [0; 2]);
        let mut out = Writer::new(&mut buffer);
        amr::emit(&[band.no_data()], packing, &mut out);
        let timestamp = self.media.splicers[coding.index()].next_timestamp(format, now);
        let header = rtp::Header { timestamp, ssrc: self.media.ssrc, ..Default::default() };
        let audience = &Audience::Only(talker);
        let voice =
            Voice { format, coding, first: PLAIN_HEADER, header, payload: &buffer, audience };
        self.queue_for_seat(voice, talker, shared);
        self.media.modes.next_request = now + MODE_REQUEST_INTERVAL;
    }

    /// Sends a talker's voice to the mix. It asks for the whole mix only in codings that someone
    /// who is not talking listens in.
    fn feed_mix<P: Port>(&mut self, talker: Seat, voice: Voice, shared: &mut Shared<P>) {
        let roster = &self.media.roster;
        let lane_of = |seat: Seat| {
            roster.listeners.get(seat.index()).map_or(Lane::NONE, |listener| listener.lane)
        };
        let lanes = |id| Lane::each(roster.occupied(id, Stream::Continuous));
        let has_listener = |lane| {
            roster.population(lane) as usize
                > self.floor.talkers().filter(|&seat| lane_of(seat) == lane).count()
        };
        let (mut wanted, mut is_heard) = (CodingSet::default(), false);
        for (id, _) in roster.codings().iter() {
            is_heard |= self.wants(id, Stream::Continuous);
            if self.is_multicast(id) || lanes(id).any(has_listener) {
                wanted.insert(id);
            }
        }
        if is_heard {
            let own = roster.leg(talker).filter(|leg| leg.format == voice.format);
            let own = own.map(|leg| leg.coding);
            let own = own.filter(|&id| lanes(id).any(|lane| lane == lane_of(talker)));
            self.send_to_mixer(Job::Mix, talker, wanted, own, voice, shared);
        }
    }

    /// Sends a packet to the call's mixer. The talker hears the other talkers in `own`, if it has that.
    pub(super) fn send_to_mixer<P: Port>(
        &mut self,
        job: Job,
        talker: Seat,
        wanted: CodingSet,
        own: Option<CodingId>,
        voice: Voice,
        shared: &mut Shared<P>,
    ) {
        let (call, Voice { format, header, .. }) = (self.media.key, voice);
        let payload = voice.payload.try_into().unwrap_or_default();
        let (id, tier, queued) = (self.media.id, self.floor.tier(), shared.net.now);
        let codings = self.media.roster.codings();
        let packet = ToMixer {
            call,
            id,
            tier,
            queued,
            job,
            talker,
            codings,
            wanted,
            own,
            format,
            header,
            payload,
        };
        let mixer = shared.mixers.choose(call, tier);
        self.media.mixer = mixer as u16;
        match shared.mixers.links.get_mut(mixer).map(|link| link.send(tier, packet)) {
            Some(true) => shared.net.tx.counters.add(Count::ToMixer, 1),
            _ => shared.net.tx.counters.drop(Reason::MixerFull, 1),
        }
    }

    /// Passes on what a mixer made, unless the call has moved on while it did.
    pub(crate) fn receive_mixed<P: Port>(
        &mut self,
        mixer: usize,
        packet: &FromMixer,
        shared: &mut Shared<P>,
    ) {
        let FromMixer { job, coding: (id, coding), header, audience, payload, .. } = packet;
        let is_current = self.media.roster.codings().get(*id) == Some(*coding);
        if shared.net.now > packet.queued + STALE_AFTER {
            return shared.net.tx.counters.drop(Reason::StaleArrival, 1);
        } else if mixer != usize::from(self.media.mixer) || !is_current {
            return shared.net.tx.counters.drop(Reason::LateVoice, 1);
        }
        let (format, header) = (coding.format, *header);
        let voice = Voice { format, coding: *id, first: PLAIN_HEADER, header, payload, audience };
        let (mixing, speaker) = (self.media.mixing, self.media.speaker);
        match *job {
            Job::Transcode(talker) if self.media.full_duplex => {
                self.send_to_peer(talker, Origin::Mixer, voice, shared);
            }
            Job::Mix if mixing => {
                let header = rtp::Header { ssrc: self.media.ssrc, ..voice.header };
                self.distribute(Voice { header, ..voice }, false, Some(Origin::Mixer), shared);
            }
            Job::Transcode(talker)
                if talker == speaker || self.floor.talkers().any(|seat| seat == talker) =>
            {
                let origin = (!mixing && talker == speaker).then_some(Origin::Mixer);
                self.distribute(voice, true, origin, shared);
            }
            _ => shared.net.tx.counters.drop(Reason::LateVoice, 1),
        }
    }
}
