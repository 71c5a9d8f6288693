//! What a call hands to the recorder.

use super::{Call, Media, Shared};
use crate::floor::Seat;
use crate::port::Port;
use crate::recording::{Label, Talker};
use crate::table::{Format, Tier};
use talkplane_wire::{Writer, rtp};

impl Media {
    pub(super) fn begin_burst<P: Port>(
        &mut self,
        seat: Seat,
        talker: Talker,
        shared: &mut Shared<P>,
    ) {
        if let Some(label) = &self.label {
            shared.tape.begin((self.key.slot, seat), (self.id, label), talker, shared.net.now);
        }
    }

    /// Ends a seat's burst, or without a seat all that are running.
    pub(super) fn end_burst<P: Port>(&mut self, seat: Option<Seat>, shared: &mut Shared<P>) {
        if self.label.is_some() {
            shared.tape.end(self.key.slot, seat, shared.net.now);
        }
    }

    /// Follows the priority of what is being said.
    #[inline]
    pub(super) fn note_tier<P: Port>(&mut self, tier: Tier, shared: &mut Shared<P>) {
        if std::mem::replace(&mut self.noted_tier, tier) < tier && self.label.is_some() {
            shared.tape.raise(self.key.slot, tier, shared.net.now);
        }
    }

    /// Copies a packet that is to be forwarded, with the talker's own numbers, if the call's voice is recorded.
    #[inline(always)]
    pub(super) fn record<P: Port>(
        &self,
        talker: Seat,
        coding: (Format, bool),
        (first, header, payload): (u8, &rtp::Header, &[u8]),
        shared: &mut Shared<P>,
    ) {
        if self.records_voice {
            let mut fixed = [0; rtp::HEADER];
            header.emit(&mut Writer::new(&mut fixed));
            fixed[0] = first;
            shared.tape.voice((self.key.slot, talker), coding, [&fixed, payload], shared.net.now);
        }
    }
}

impl Call {
    /// Says whose call this is, and leaves the last label in its place. Those who talk begin new bursts under it.
    pub(crate) fn relabel<P: Port>(
        &mut self,
        label: &mut Option<Box<Label>>,
        shared: &mut Shared<P>,
    ) {
        self.media.end_burst(None, shared);
        std::mem::swap(&mut self.media.label, label);
        self.media.records_voice = self.media.label.as_ref().is_some_and(|own| own.has_voice);
        // The controller gives a full-duplex call two legs at most, in the lowest seats.
        let both = [Seat(0), Seat(1)].map(|seat| self.media.full_duplex.then_some(seat));
        for seat in both.into_iter().flatten().chain(self.floor.talkers()) {
            if let Some(talker) = self.floor.describe(seat) {
                self.media.begin_burst(seat, talker, shared);
            }
        }
    }
}
