//! A call's multicast bearer, and the messages that map the group onto it (TS 24.380 clause 10).
//!
//! A radio knows by its signal whether it has a bearer, and a host on IP multicast does not. So the bearer also has a
//! heartbeat: an RTCP report on its voice's RTCP port, whose highest sequence number counts the voice packets so far.

use super::signals::MessageSender;
use crate::counters::Count;
use crate::fanout::{CodingId, Destination, Lane, Listener, Stream};
use crate::net::Network;
use crate::port::Port;
use crate::table::{CallSpec, FloorTimers, Multicast, Ssrc};
use crate::time::{Repeat, Time};
use talkplane_srtp::{Numbering, Sender};
use talkplane_wire::app::mbms::{self, Subchannel};
use talkplane_wire::{Writer, rtcp};

#[derive(Clone, Copy, Debug)]
enum Mapping {
    /// No conversation is running. Unmap Group To Bearer is repeated on T17, if the group was
    /// mapped.
    Unmapped(Repeat),
    /// A conversation is running: T15 ends it, and T16 repeats Map Group To Bearer.
    Mapped { inactivity: Time, repeat: Time },
}

pub(crate) struct MbmsBearer {
    pub(super) listener: Listener,
    pub(super) spec: Multicast,
    floor: Destination,
    control: Destination,
    reports: Destination,
    coding: CodingId,
    is_suspended: bool,
    heartbeat_at: Time,
    /// How many voice packets it has carried.
    packets: u32,
    mapping: Mapping,
    ssrc: Ssrc,
    timers: FloorTimers,
    /// The senders of floor messages and of mappings, if the bearer is protected.
    senders: Option<[Sender; 2]>,
}

impl MbmsBearer {
    /// A call's bearer, if it has one. It runs on the control side.
    pub(crate) fn of(call: &CallSpec) -> Option<Box<Self>> {
        let (spec, usage) = (call.multicast.clone()?, call.bearer_use.unwrap_or_default());
        let (format, payload_type) =
            usage.coding.unwrap_or((Multicast::FORMAT, Multicast::PAYLOAD_TYPE));
        let coding = CodingId::of(format);
        let lane = Lane::new(coding, Stream::Continuous, spec.address.is_ipv6());
        // The keys go with a call to its next node, which must not use our nonces again.
        let numbering = Numbering::random();
        let senders = call
            .bearer_keys
            .map(|keys| [keys.floor, keys.subchannel].map(|key| Sender::numbered(&key, numbering)));
        Some(Box::new(Self {
            listener: Listener { lane, payload_type: payload_type & 0x7f, ..Listener::default() },
            reports: Destination::default(),
            coding,
            is_suspended: usage.is_suspended,
            heartbeat_at: Time::NEVER,
            packets: 0,
            spec,
            floor: Destination::default(),
            control: Destination::default(),
            mapping: Mapping::Unmapped(Repeat::STOPPED),
            ssrc: if senders.is_some() { Ssrc(numbering.ssrc()) } else { call.ssrc },
            senders,
            timers: call.floor.timers,
        }))
    }

    /// Whether the bearer carries voice in this coding now.
    #[inline]
    pub(super) fn carries(&self, coding: CodingId) -> bool {
        coding == self.coding && self.senders.is_none() && !self.is_suspended
    }

    /// Whether it carries voice that is protected from end to end now, which excludes any other.
    pub(super) fn carries_end_to_end(&self) -> bool {
        self.senders.is_some() && !self.is_suspended
    }

    /// Stops or resumes all but the heartbeat.
    pub(super) fn suspend<P: Port>(&mut self, is_suspended: bool, net: &mut Network<P>) {
        self.is_suspended = is_suspended;
        if is_suspended && matches!(self.mapping, Mapping::Mapped { .. }) {
            self.mapping = Mapping::Unmapped(Repeat::start(net.now, self.timers.t17));
            self.send_mapping(false, net);
        }
    }

    /// Counts a voice packet that has been sent.
    pub(super) fn note_voice(&mut self) {
        self.packets = self.packets.wrapping_add(1);
    }

    pub(super) fn open<P: Port>(&mut self, local_port: u16, net: &mut Network<P>) {
        // A player outlives calls, and discards sequence numbers that seem old. Taking the first
        // from the clock, at one for each frame, puts it ahead of the last call's.
        self.listener.sequence = (net.now.0 / 20_000_000) as u16;
        self.listener.to = net.destination(local_port, self.spec.address);
        self.floor = net.destination(local_port + 1, self.spec.floor_address());
        self.control = net.destination(local_port + 1, self.spec.control_address());
        let rtcp = (self.spec.address.ip(), self.spec.address.port().saturating_add(1));
        (self.reports, self.heartbeat_at) = (net.destination(local_port + 1, rtcp.into()), net.now);
    }

    pub(super) fn close<P: Port>(&mut self, net: &mut Network<P>) {
        if matches!(self.mapping, Mapping::Mapped { .. }) {
            self.send_mapping(false, net);
        }
        [&self.listener.to, &self.floor, &self.control, &self.reports]
            .into_iter()
            .for_each(|to| net.release(to.neighbour));
    }

    /// Notes that someone talks, which starts a conversation or keeps it going.
    pub(super) fn note_talk<P: Port>(&mut self, net: &mut Network<P>) {
        let repeat = match self.mapping {
            Mapping::Mapped { repeat, .. } => repeat,
            Mapping::Unmapped(_) if self.is_suspended => return,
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
        self.mapping_deadline().min(self.heartbeat_at)
    }

    fn mapping_deadline(&self) -> Time {
        match self.mapping {
            Mapping::Mapped { inactivity, repeat } => inactivity.min(repeat),
            Mapping::Unmapped(repeat) => repeat.at,
        }
    }

    pub(super) fn expire<P: Port>(&mut self, net: &mut Network<P>) {
        let (now, timers) = (net.now, self.timers);
        if now >= self.heartbeat_at {
            self.heartbeat_at = now + Multicast::HEARTBEAT;
            self.send_heartbeat(net);
        }
        if now < self.mapping_deadline() {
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

    fn send_heartbeat<P: Port>(&self, net: &mut Network<P>) {
        let mut buffer = [0; 64];
        let mut out = Writer::new(&mut buffer);
        let report =
            rtcp::Report { ssrc: self.ssrc, highest_sequence: self.packets, ..Default::default() };
        rtcp::emit_receiver_report(self.ssrc, Some(report), &mut out);
        if let Some(message) = out.finish().filter(|_| net.tx.link_up) {
            let sender = self.senders.as_ref().map(|[_, subchannel]| subchannel);
            MessageSender::new(message).multicast(
                &self.reports,
                self.ssrc,
                sender,
                self.spec.hops,
                net,
            );
            net.tx.counters.add(Count::SentReports, 1);
        }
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
