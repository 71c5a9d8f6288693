//! Copying one packet to many listeners.

mod listener;
mod outbox;
mod template;

pub(crate) use listener::{Destination, Lane, Listener, Stream};
pub(crate) use outbox::{Announcement, Audience, Delivery, MAX_VOICE, Outbox, Payload};
pub(crate) use template::Template;

use crate::counters::Count;
use crate::net::Network;
use crate::port::Port;

/// Copies the template's voice packet to those of `listeners` that are in the delivery's lane.
///
/// Returns how many listeners were dealt with, which is fewer than all if the port is full.
#[inline]
pub(crate) fn copy_voice<P: Port>(
    net: &mut Network<P>,
    listeners: &mut [Listener],
    delivery: &Delivery,
) -> usize {
    let Network { tx, neighbours, template, now, .. } = net;
    let (lane, step, marker) =
        (delivery.lane, delivery.step, u8::from(delivery.header.marker) << 7);
    let (mut copies, mut done) = (0, listeners.len());
    for (index, listener) in listeners.iter_mut().enumerate() {
        if listener.lane != lane {
            continue;
        }
        if tx.voice.is_full() {
            tx.flush(*now);
            if tx.voice.is_full() {
                done = index;
                break;
            }
        }
        let mut sequence = delivery.header.sequence;
        if step != 0 {
            listener.sequence = listener.sequence.wrapping_add(step);
            sequence = listener.sequence;
        }
        let Some(mac) = neighbours.mac(listener.to.neighbour) else {
            tx.counters.drop(listener.to.neighbour.why_unknown(), 1);
            continue;
        };
        let Some(mut frame) = tx.frame() else { continue };
        let [high, low] = sequence.to_be_bytes();
        template.stamp(
            &mut frame,
            &listener.to,
            mac,
            [0x80, marker | listener.payload_type, high, low],
        );
        tx.voice.push(frame);
        copies += 1;
    }
    tx.counters.add(Count::Copies, copies);
    done
}
