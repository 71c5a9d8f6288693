//! Two workers and a mixer, with numbered clients at the far end of the link.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;
use talkplane_dataplane::port::Frame;
use talkplane_dataplane::port::memory::{self, Link, MemoryPort};
use talkplane_dataplane::table::*;
use talkplane_dataplane::{Parts, Reason, Settings, Time};
use talkplane_wire::app::floor::{Field, Kind};
use talkplane_wire::app::{self, Builder, Message};
use talkplane_wire::ethernet::{self, Mac};
use talkplane_wire::udp::Datagram;
use talkplane_wire::{Writer, arp, floor_field, ip, rtp};

pub const SERVER: [u8; 4] = [10, 0, 0, 1];
/// A port of the second worker, so every packet is handed over by the first.
pub const PORT: u16 = 20_002;
pub const AUDIO: u16 = 4000;
pub const FLOOR: u16 = 4002;
pub const CALL_SSRC: Ssrc = Ssrc(0xca11);

pub fn host(client: u8) -> IpAddr {
    [10, 0, 1, client].into()
}

pub fn mac(client: u8) -> Mac {
    Mac([2, 0, 0, 0, 1, client])
}

pub fn user(client: u8) -> String {
    format!("sip:{client}@test")
}

pub fn emitted(emit: impl FnOnce(&mut Writer)) -> Vec<u8> {
    let mut buffer = [0; 1536];
    let mut out = Writer::new(&mut buffer);
    emit(&mut out);
    out.finish().unwrap().to_vec()
}

pub fn message(kind: Kind, fields: &[Field]) -> Vec<u8> {
    emitted(|out| {
        let mut builder = Builder::floor(out, kind, Ssrc(0x5e1f));
        fields.iter().for_each(|&field| _ = builder.with(field));
    })
}

pub fn rtp_packet(payload_type: u8, sequence: u16, timestamp: u32, payload: &[u8]) -> Vec<u8> {
    let header =
        rtp::Header { marker: false, payload_type, sequence, timestamp, ssrc: Ssrc(0x5e1f) };
    [&emitted(|out| header.emit(out)), payload].concat()
}

pub fn leg(client: u8) -> LegSpec {
    let floor =
        FloorStream { address: (host(client), FLOOR).into(), ssrc: Some(Ssrc(client.into())) };
    let remote = Remote {
        audio: (host(client), AUDIO).into(),
        floor: Some(floor),
        signalling: host(client),
    };
    let audio = Audio::new(Format::AmrWb, 97, Ssrc(1000 + u32::from(client)));
    let mut leg = LegSpec::new(LegId(client.into()), user(client), PORT, remote, audio);
    leg.rights.priority = 9;
    leg
}

/// A floor message in a few words, such as `Taken 2` or `Deny 1`.
pub fn summary(message: &Message) -> String {
    let detail = message.floor_fields().find_map(|field| match field {
        Field::RejectCause(cause, _) => Some(cause.to_string()),
        Field::QueueInfo(position, _) => Some(position.to_string()),
        Field::GrantedParty(id) | Field::UserId(id) => {
            Some(id.replace("sip:", "").replace("@test", ""))
        }
        Field::QueuePurpose(_) => {
            floor_field!(message, QueueResult).map(|result| result.to_string())
        }
        _ => None,
    });
    let kind =
        format!("{:?}", message.floor_kind().unwrap()).replace("QueuePositionInfo", "Queued");
    detail.map_or(kind.clone(), |detail| format!("{kind} {detail}"))
}

/// A datagram from the server, whose checksums were right.
#[derive(Clone, Debug)]
pub struct Sent {
    pub at: Time,
    pub link: ethernet::Header,
    pub ip: ip::Header,
    pub to: SocketAddr,
    pub payload: Vec<u8>,
}

impl Sent {
    pub fn message(&self) -> Message<'_> {
        app::messages(&self.payload).next().unwrap()
    }

    pub fn rtp(&self) -> (rtp::Header, &[u8]) {
        rtp::Header::parse(&self.payload).unwrap()
    }
}

pub struct Rig {
    pub parts: Parts<MemoryPort>,
    pub link: Arc<Link>,
    pub now: Time,
    pub call: CallId,
    pub sent: Vec<Sent>,
    /// Frames other than UDP.
    pub other: Vec<Vec<u8>>,
    pub answers_arp: bool,
    pub mixer_runs: bool,
    sequence: u16,
}

impl Rig {
    pub fn new(adjust: impl FnOnce(&mut Settings)) -> Self {
        let addresses = vec!["10.0.0.1/16".parse().unwrap(), "2001:db8::1/64".parse().unwrap()];
        let mut settings =
            Settings::new(addresses, PortPlan::new(20_000..=20_099, 2).unwrap(), Vec::new());
        (settings.max_calls, settings.max_legs, settings.limits_rates) = (8, 4000, false);
        adjust(&mut settings);
        let (link, ports) = memory::link(2, 8192);
        let (sent, other) = Default::default();
        let parts = Parts::new(&settings, ports);
        Self {
            parts,
            link,
            now: Time(0),
            call: CallId(0),
            sent,
            other,
            answers_arp: true,
            mixer_runs: true,
            sequence: 0,
        }
    }

    /// A call of clients 1 to `clients`, with everything sent so far forgotten.
    pub fn with_call(clients: u8, adjust: impl FnOnce(&mut CallSpec)) -> Self {
        let mut rig = Self::new(|_| {});
        rig.open(adjust);
        (1..=clients).for_each(|client| rig.join(client, |_| {}));
        rig.sent.clear();
        rig
    }

    pub fn open(&mut self, adjust: impl FnOnce(&mut CallSpec)) {
        let mut spec = CallSpec::new(1, CALL_SSRC);
        spec.expected_legs = 2;
        // Most tests are clearer without repeats of Floor Idle.
        spec.floor.timers.c7 = 1;
        adjust(&mut spec);
        self.apply(Change::Open(spec));
    }

    pub fn join(&mut self, client: u8, adjust: impl FnOnce(&mut LegSpec)) {
        let mut leg = leg(client);
        adjust(&mut leg);
        self.apply(Change::Join(leg));
    }

    pub fn leave(&mut self, client: u8) {
        self.apply(Change::Leave(LegId(client.into())));
    }

    pub fn apply(&mut self, change: Change) {
        self.command(change);
        self.run();
    }

    /// Gives a command, and runs no worker.
    pub fn command(&mut self, change: Change) {
        let generation = self.parts.controller.generation() + 1;
        self.parts.controller.apply(&Command { generation, call: self.call, change }).unwrap();
    }

    /// One turn of every engine. False if all was quiet.
    pub fn turn(&mut self) -> bool {
        let (now, mut busy) = (self.now, false);
        let heap = allocation_counter::measure(|| {
            self.parts.engines.iter_mut().for_each(|engine| busy |= engine.turn(now))
        });
        assert_eq!((heap.count_total, heap.count_current), (0, 0), "a worker allocated or freed");
        while self.mixer_runs && self.parts.mixers[0].turn(now) {
            busy = true;
        }
        while let Some(frame) = self.link.receive() {
            self.collect(frame.bytes());
            busy = true;
        }
        busy
    }

    pub fn run(&mut self) {
        assert!((0..10_000).any(|_| !self.turn()), "the engines never came to rest");
    }

    pub fn wait(&mut self, millis: u32) {
        for _ in 0..millis / 10 {
            self.now = self.now + Millis(10);
            self.run();
        }
    }

    fn collect(&mut self, frame: &[u8]) {
        let (link, packet) = ethernet::Header::parse(frame).unwrap();
        if Datagram::parse_frame(frame, false).is_ok() {
            let (ip, datagram) = Datagram::parse_frame(frame, true).unwrap();
            return self.sent.push(Sent {
                at: self.now,
                link,
                ip,
                to: datagram.destination,
                payload: datagram.payload.into(),
            });
        }
        self.other.push(frame.into());
        if let Ok(arp::Packet { operation: arp::Operation::Request, target: (_, target), .. }) =
            arp::Packet::parse(packet)
            && self.answers_arp
            && target.octets() != SERVER
        {
            self.link.send(&arp_frame(
                arp::Operation::Reply,
                mac(target.octets()[3]),
                target.octets(),
                link.vlan,
            ));
        }
    }

    pub fn frame(&mut self, frame: &[u8]) {
        assert!(self.link.send(frame));
        self.run();
    }

    pub fn udp(&mut self, source: SocketAddr, port: u16, payload: &[u8]) {
        self.frame(&udp_frame(source, port, payload));
    }

    pub fn send(&mut self, client: u8, kind: Kind, fields: &[Field]) {
        self.udp((host(client), FLOOR).into(), PORT + 1, &message(kind, fields));
    }

    pub fn press(&mut self, client: u8, priority: u8) {
        self.send(client, Kind::Request, &[Field::Priority(priority)]);
    }

    pub fn release(&mut self, client: u8) {
        self.send(client, Kind::Release, &[]);
    }

    /// Sends one voice packet that holds the client's number, and returns who got it.
    pub fn talk(&mut self, client: u8) -> Vec<u8> {
        self.sequence = self.sequence.wrapping_add(1);
        let packet = rtp_packet(97, self.sequence, 320 * u32::from(self.sequence), &[client]);
        self.udp((host(client), AUDIO).into(), PORT, &packet);
        let copies = self.sent.extract_if(.., |sent| sent.to.port() == AUDIO);
        copies.map(|copy| ip::widen(copy.to.ip()).octets()[15]).collect()
    }

    pub fn take(&mut self, to: impl Into<SocketAddr>) -> Vec<Sent> {
        let to = to.into();
        self.sent.extract_if(.., |sent| sent.to == to).collect()
    }

    /// The floor messages that a client has been sent since the last look.
    pub fn told(&mut self, client: u8) -> String {
        let summaries: Vec<_> =
            self.take((host(client), FLOOR)).iter().map(|sent| summary(&sent.message())).collect();
        summaries.join(", ")
    }

    /// The floor messages that each of clients 1 to `N` has been sent since the last look.
    pub fn all_told<const N: usize>(&mut self) -> [String; N] {
        std::array::from_fn(|index| self.told(index as u8 + 1))
    }

    pub fn events(&mut self) -> Vec<Happening> {
        self.parts.controller.events().map(|event| event.what).collect()
    }

    pub fn dropped(&self, reason: Reason) -> u64 {
        self.parts.engines.iter().map(|engine| engine.counters().dropped(reason)).sum()
    }

    pub fn pool_is_full(&mut self) -> bool {
        self.parts.engines.iter_mut().for_each(|engine| engine.rest(Duration::ZERO));
        self.link.pool_is_full()
    }
}

pub fn udp_frame(source: SocketAddr, port: u16, payload: &[u8]) -> Vec<u8> {
    let server =
        if source.is_ipv4() { SERVER.into() } else { "2001:db8::1".parse::<IpAddr>().unwrap() };
    emitted(|out| {
        Datagram { source, destination: (server, port).into(), payload }.emit_frame(
            mac(0),
            memory::MAC,
            out,
        )
    })
}

pub fn arp_frame(
    operation: arp::Operation,
    source: Mac,
    address: [u8; 4],
    vlan: Option<ethernet::Vlan>,
) -> Vec<u8> {
    emitted(|out| {
        ethernet::Header { destination: Mac::BROADCAST, source, vlan, ether_type: ethernet::ARP }
            .emit(out);
        arp::Packet {
            operation,
            sender: (source, address.into()),
            target: (Mac::default(), SERVER.into()),
        }
        .emit(out);
    })
}
