//! Encrypting one packet for a burst of listeners, straight into their frames.

use super::envelope::Envelope;
use super::{Destination, Template};
use crate::net::{Hop, Interface};
use crate::port::{Frame, ROOM};
use crate::prefetch::prefetch_lines;
use crate::transmit::VOICE_BURST;
use arrayvec::ArrayVec;
use talkplane_srtp::{Batch, Kind, Sender};
use talkplane_wire::checksum::Sum;

/// A packet as it is before each listener's key is applied.
#[derive(Clone, Copy)]
pub(crate) struct Plaintext<'a> {
    pub(crate) kind: Kind,
    pub(crate) packet: &'a [u8],
    /// How far each key's index advances.
    pub(crate) step: u16,
    pub(crate) ipv6: bool,
    /// The hop limit and DSCP.
    pub(crate) marks: (u8, u8),
}

/// A listener that is owed a protected copy.
pub(crate) struct Recipient<'a> {
    pub(crate) to: Destination,
    pub(crate) hop: Hop,
    pub(crate) sender: &'a Sender,
    /// The first bytes of the listener's own header.
    pub(crate) prefix: [u8; 8],
}

/// The listeners of one burst.
#[derive(Default)]
pub(crate) struct Recipients<'a>(ArrayVec<Recipient<'a>, VOICE_BURST>);

impl<'a> Recipients<'a> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Adds a listener, of whom there may be as many as a burst of voice has frames.
    #[inline]
    pub(crate) fn push(&mut self, recipient: Recipient<'a>) {
        let _ = self.0.try_push(recipient);
    }

    /// Writes each listener's copy into a blank frame, and forgets the listeners.
    ///
    /// Returns how many copies it made, which are in the first frames. A copy is lost if its key is
    /// used up, or it would exceed the MTU.
    pub(crate) fn encrypt<F: Frame>(
        &mut self,
        text: Plaintext,
        template: &mut Template,
        interface: &Interface,
        frames: &mut [F],
    ) -> usize {
        // In loops this short, the keys' cache misses overlap. Most keys need only their first line.
        let senders = self.0.iter().map(|recipient| recipient.sender);
        senders.clone().for_each(prefetch_lines::<1>);
        senders.filter(|sender| !sender.fits_one_cache_line()).for_each(prefetch_lines::<2>);
        let Some(envelope) = template.envelope(interface, text.ipv6, text.marks) else {
            self.0.clear();
            return 0;
        };
        let mut lengths = [None; VOICE_BURST];
        let mut batch = Batch::new(text.kind, text.packet, text.step);
        for ((recipient, frame), len) in self.0.iter().zip(&mut *frames).zip(&mut lengths) {
            let room = frame.fill(ROOM).map(|room| &mut room[envelope.payload_at()..]);
            *len = room.and_then(|room| batch.push(recipient.sender, recipient.prefix, room));
        }
        batch.finish();
        let made = match &envelope.usual_layout() {
            Some(layout) => self.wrap(Envelope { layout, ..envelope }, &lengths, frames),
            None => self.wrap(envelope, &lengths, frames),
        };
        self.0.clear();
        made
    }

    /// Puts headers on the copies that have a length, and moves them to the front. Returns how many.
    #[inline(always)]
    fn wrap(
        &self,
        envelope: Envelope,
        lengths: &[Option<usize>],
        frames: &mut [impl Frame],
    ) -> usize {
        let mut made = 0;
        for (at, (recipient, &len)) in self.0.iter().zip(lengths).enumerate() {
            let Some((frame, len)) = frames.get_mut(at).zip(len) else { continue };
            if envelope.wrap(frame, len, Sum::of, &recipient.to, recipient.hop).is_none() {
                continue;
            } else if made != at {
                frames.swap(made, at);
            }
            made += 1;
        }
        made
    }
}
