//! Copying one packet to many listeners.

mod encrypt;
mod job;
mod listener;
mod outbox;
mod template;

pub(crate) use encrypt::{Plaintext, Recipient, Recipients};
pub(crate) use job::{Announcement, Audience, Delivery, Label, MAX_VOICE, Payload};
pub(crate) use listener::{Destination, Lane, Listener, Stream};
pub(crate) use outbox::{Outbox, Turn};
pub(crate) use template::Template;

use crate::counters::Reason;
use crate::net::{Hop, NeighbourId, Network};
use crate::port::{Frame, Port};
use template::{MEDIUM, SHORT, Stamp};

/// How many seats a call is served in one turn while others wait.
pub(crate) const QUANTUM: usize = 64;

/// Copies the template's voice packet to those of `listeners` that are in the delivery's lane.
///
/// Returns how many listeners were dealt with before the burst filled up: none if the port is full.
#[inline]
pub(crate) fn copy_voice<P: Port>(
    net: &mut Network<P>,
    listeners: &mut [Listener],
    delivery: &Delivery,
) -> usize {
    let Network { tx, neighbours, template, now, .. } = net;
    let Some(frames) = tx.blank_voice(*now) else { return 0 };
    let (stamp, macs) = (template.stamp(), neighbours.macs());
    let copy = match (stamp.usual_length().filter(|_| delivery.step == 0), stamp.offloads()) {
        (Some(SHORT), false) => copy::<P::Frame, SHORT, false>,
        (Some(SHORT), true) => copy::<P::Frame, SHORT, true>,
        (Some(_), false) => copy::<P::Frame, MEDIUM, false>,
        (Some(_), true) => copy::<P::Frame, MEDIUM, true>,
        (None, _) => copy::<P::Frame, 0, false>,
    };
    let Tally { done, copies, lost } = copy(stamp, delivery, listeners, macs, frames);
    tx.wrote(copies);
    for (reason, lost) in
        [Reason::NoBuffer, Reason::Unresolved, Reason::NoRoute].into_iter().zip(lost)
    {
        tx.counters.drop(reason, lost);
    }
    done
}

struct Tally {
    done: usize,
    copies: usize,
    /// The copies lost for want of a buffer, of a hardware address, and of a route.
    lost: [usize; 3],
}

/// Stamps a copy for each listener in the lane, in the innermost loop. On its own it has every
/// register, and for a usual frame no layout to read.
///
/// `USUAL` is how many bytes such a frame is copied as, or else 0.
#[inline(never)]
fn copy<F: Frame, const USUAL: usize, const OFFLOAD: bool>(
    stamp: Stamp,
    delivery: &Delivery,
    listeners: &mut [Listener],
    macs: &[Hop],
    frames: &mut [F],
) -> Tally {
    let (stamp, step) =
        if USUAL > 0 { (stamp.as_usual(USUAL, OFFLOAD), 0) } else { (stamp, delivery.step) };
    let (lane, first, header, room) =
        (delivery.lane, delivery.first, delivery.header, frames.len());
    let (mut frames, mut lost) = (frames.iter_mut(), [0; 3]);
    let mut listeners = listeners.iter_mut();
    let all = listeners.len();
    while (frames.len() > 0 || room == 0)
        && let Some(listener) = listeners.next()
    {
        if listener.lane != lane {
            continue;
        }
        let mut sequence = header.sequence;
        if step != 0 {
            listener.sequence = listener.sequence.wrapping_add(step);
            sequence = listener.sequence;
        }
        let Some(&Hop(Some(mac))) = macs.get(listener.to.neighbour.index()) else {
            std::hint::cold_path();
            lost[1 + usize::from(listener.to.neighbour == NeighbourId::NO_ROUTE)] += 1;
            continue;
        };
        let Some(frame) = frames.next() else {
            std::hint::cold_path();
            lost[0] += 1;
            continue;
        };
        let [high, low] = sequence.to_be_bytes();
        let word = [first, u8::from(header.marker) << 7 | listener.payload_type, high, low];
        stamp.apply(frame, &listener.to, mac, word);
    }
    Tally { done: all - listeners.len(), copies: room - frames.len(), lost }
}
