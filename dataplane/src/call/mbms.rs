//! A call's multicast bearer, and the messages that map the group onto it (TS 24.380 clause 10).

use super::signals::MessageSender;
use crate::fanout::{CodingId, Destination, Lane, Listener, Stream};
use crate::net::Network;
use crate::port::Port;
use crate::table::{CallSpec, FloorTimers, Multicast, Ssrc};
use crate::time::{Repeat, Time};
use talkplane_srtp::{Numbering, Sender};
use talkplane_wire::Writer;
use talkplane_wire::app::mbms::{self, Subchannel};

#[derive(Clone, Copy, Debug)]
enum Mapping {
    /// No conversation is running. Unmap Group To Bearer is repeated on T17, if the group was
    /// mapped.
    Unmapped(Repeat),
    /// A conversation is running: T15 ends it, and T16 repeats Map Group To Bearer.
    Mapped { inactivity: Time, repeat: Time },
}

pub(super) struct MbmsBearer {
    pub(super) listener: Listener,
    pub(super) spec: Multicast,
    floor: Destination,
    control: Destination,
    mapping: Mapping,
    ssrc: Ssrc,
    timers: FloorTimers,
    /// The senders of floor messages and of mappings, if the bearer is protected.
    senders: Option<[Sender; 2]>,
}

impl MbmsBearer {
    pub(super) fn new(spec: Multicast, call: &CallSpec) -> Self {
        let lane =
            Lane::new(CodingId::of(Multicast::FORMAT), Stream::Continuous, spec.address.is_ipv6());
        // The keys go with a call to its next node, which must not use our nonces again.
        let numbering = Numbering::random();
        let senders = call
            .bearer_keys
            .map(|keys| [keys.floor, keys.subchannel].map(|key| Sender::numbered(&key, numbering)));
        Self {
            listener: Listener {
                lane,
                payload_type: Multicast::PAYLOAD_TYPE,
                ..Listener::default()
            },
            spec,
            floor: Destination::default(),
            control: Destination::default(),
            mapping: Mapping::Unmapped(Repeat::STOPPED),
            ssrc: if senders.is_some() { Ssrc(numbering.ssrc()) } else { call.ssrc },
            senders,
            timers: call.floor.timers,
        }
    }

    /// Whether the bearer carries voice that is protected from end to end, and no other.
    pub(super) fn is_protected(&self) -> bool {
        self.senders.is_some()
    }

    pub(super) fn open<P: Port>(&mut self, local_port: u16, net: &mut Network<P>) {
        // A player outlives calls, and discards sequence numbers that seem old. Taking the first
        // from the clock, at one for each frame, puts it ahead of the last call's.
        self.listener.sequence = (net.now.0 / 20_000_000) as u16;
        self.listener.to = net.destination(local_port, self.spec.address);
        self.floor = net.destination(local_port + 1, self.spec.floor_address());
        self.control = net.destination(local_port + 1, self.spec.control_address());
    }

    pub(super) fn close<P: Port>(&mut self, net: &mut Network<P>) {
        if matches!(self.mapping, Mapping::Mapped { .. }) {
            self.send_mapping(false, net);
        }
        [&self.listener.to, &self.floor, &self.control]
            .into_iter()
            .for_each(|to| net.release(to.neighbour));
    }

    /// Notes that someone talks, which starts a conversation or keeps it going.
    pub(super) fn note_talk<P: Port>(&mut self, net: &mut Network<P>) {
        let repeat = match self.mapping {
            Mapping::Mapped { repeat, .. } => repeat,
            Mapping::Unmapped(_) => {
                self.send_mapping(true, net);
                Repeat::start(net.now, self.timers.t16).at
            }
        };
        self.mapping = Mapping::Mapped { inactivity: net.now + self.timers.t15, repeat };
    }

    /// Repeats the mapping at once, for a new listener.
    pub(super) fn remind(&mut self, now: Time) {
        if let Mapping::Mapped { repeat, .. } = &mut self.mapping {
            *repeat = now;
        }
    }

    /// Sends a floor message on the subchannel. False if no conversation is running there.
    pub(super) fn carry<P: Port>(
        &mut self,
        message: &[u8],
        starts_talk: bool,
        net: &mut Network<P>,
    ) -> bool {
        if starts_talk {
            self.note_talk(net);
        }
        let mapped = matches!(self.mapping, Mapping::Mapped { .. });
        if mapped {
            let sender = self.senders.as_ref().map(|[floor, _]| floor);
            MessageSender::new(message).multicast(
                &self.floor,
                self.ssrc,
                sender,
                self.spec.hops,
                net,
            );
        }
        mapped
    }

    pub(super) fn deadline(&self) -> Time {
        match self.mapping {
            Mapping::Mapped { inactivity, repeat } => inactivity.min(repeat),
            Mapping::Unmapped(repeat) => repeat.at,
        }
    }

    pub(super) fn expire<P: Port>(&mut self, net: &mut Network<P>) {
        let (now, timers) = (net.now, self.timers);
        if now < self.deadline() {
            return;
        }
        match &mut self.mapping {
            Mapping::Mapped { inactivity, .. } if *inactivity <= now => {
                self.mapping = Mapping::Unmapped(Repeat::start(now, timers.t17))
            }
            Mapping::Mapped { repeat, .. } => *repeat = Repeat::start(now, timers.t16).at,
            Mapping::Unmapped(repeat) => {
                if !repeat.again(now, timers.t17, timers.c17) {
                    return;
                }
            }
        }
        self.send_mapping(matches!(self.mapping, Mapping::Mapped { .. }), net);
    }

    fn send_mapping<P: Port>(&self, mapped: bool, net: &mut Network<P>) {
        let mut buffer = [0; 512];
        let mut out = Writer::new(&mut buffer);
        let Multicast { address, group, tmgi, hops } = &self.spec;
        if mapped {
            let floor = Some((2, self.spec.floor_address().port()));
            let subchannel = Subchannel {
                audio_line: 1,
                floor,
                audio_port: address.port(),
                address: address.ip(),
            };
            mbms::emit_map(self.ssrc, group, tmgi, &subchannel, &mut out);
        } else {
            mbms::emit_unmap(self.ssrc, group, &mut out);
        }
        if let Some(message) = out.finish() {
            let sender = self.senders.as_ref().map(|[_, subchannel]| subchannel);
            MessageSender::new(message).multicast(&self.control, self.ssrc, sender, *hops, net);
        }
    }
}
