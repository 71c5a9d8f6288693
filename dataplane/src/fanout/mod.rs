//! Copying one packet to many listeners.

mod listener;
mod outbox;
mod template;

pub(crate) use listener::{Destination, Lane, Listener, Stream};
pub(crate) use outbox::{Announcement, Audience, Delivery, MAX_VOICE, Outbox, Payload};
pub(crate) use template::Template;

use crate::counters::Reason;
use crate::net::{NeighbourId, Network};
use crate::port::Port;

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
    let (lane, step, header) = (delivery.lane, delivery.step, delivery.header);
    let (mut done, mut copies, mut lost) = (0, 0, [0; 3]);
    for listener in listeners {
        if listener.lane == lane {
            let (frame, mac) = (
                frames.get_mut(copies),
                macs.get(listener.to.neighbour.index()).copied().flatten(),
            );
            if frame.is_none() && copies > 0 {
                break;
            }
            let mut sequence = header.sequence;
            if step != 0 {
                listener.sequence = listener.sequence.wrapping_add(step);
                sequence = listener.sequence;
            }
            match (frame, mac) {
                (Some(frame), Some(mac)) => {
                    let [high, low] = sequence.to_be_bytes();
                    stamp.apply(
                        frame,
                        &listener.to,
                        mac,
                        [0x80, u8::from(header.marker) << 7 | listener.payload_type, high, low],
                    );
                    copies += 1;
                }
                (_, Some(_)) => lost[0] += 1,
                (_, None) => {
                    lost[1 + usize::from(listener.to.neighbour == NeighbourId::NO_ROUTE)] += 1
                }
            }
        }
        done += 1;
    }
    tx.wrote(copies);
    for (reason, lost) in
        [Reason::NoBuffer, Reason::Unresolved, Reason::NoRoute].into_iter().zip(lost)
    {
        tx.counters.drop(reason, lost);
    }
    done
}
