//! The made-up site that benchmarks run in: its calls and their legs.
//!
//! Every address is in a range that is reserved for documentation or benchmarks (RFC 5737, RFC 2544).

mod frames;
mod srtp;

pub(crate) use frames::{Talkers, floor_message, gateway_frame, voice_packet};
#[cfg(feature = "dpdk")]
pub(crate) use frames::{arp_reply, emitted, number_frame, words};
pub(crate) use srtp::TAG as SRTP_TAG;

use anyhow::{Context, Result};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use talkplane_dataplane::recording::Recorded;
use talkplane_dataplane::table::*;
use talkplane_dataplane::{Controller, Settings, usable_cores};
use talkplane_srtp::{FloorKey, Keys, Master, Suite};
use talkplane_wire::ethernet::Mac;

pub(crate) const SERVER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub(crate) const GATEWAY_MAC: Mac = Mac([0x02, 0, 0, 0, 0, 0xfe]);
pub(crate) const FORMAT: Format = Format::AmrWbAligned;
pub(crate) const PAYLOAD_TYPE: u8 = 96;
/// The length of the Ethernet, IPv4, UDP and RTP headers.
pub(crate) const HEADERS: usize = 54;
pub(crate) const GATEWAY: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 254);
const FIRST_CLIENT: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
/// How many addresses the clients have. Legs beyond this many share them, and differ in their
/// ports.
const CLIENT_HOSTS: usize = 1 << 17;
/// The first of the hosts on the server's own link, such as consoles and radio gateways.
const FIRST_NEIGHBOUR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 64);
const NEIGHBOURS: usize = 128;
/// One leg in this many is at a neighbour, if the site has those.
const NEIGHBOUR_EVERY: usize = 32;
const FIRST_CLIENT_PORT: u16 = 10_000;
/// The first call's multicast group, and the port of its voice.
const FIRST_BEARER: (Ipv4Addr, u16) = (Ipv4Addr::new(239, 0, 0, 0), 5004);
const FLOOR_KEY: &str = "00000001:00000000000000000000000000000001";
const FOR_EVER: Millis = Millis(u32::MAX);

/// A block of calls of equal size, dealt to the workers in turn. Legs are numbered across all blocks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Site {
    pub(crate) calls: usize,
    /// The first legs of each call, who hold the floor throughout.
    pub(crate) talkers: usize,
    pub(crate) listeners: usize,
    pub(crate) ports: PortPlan,
    /// Whether the block's voice is protected end to end, and each leg has keys for its floor
    /// control.
    pub(crate) is_protected: bool,
    /// Whether each leg's voice is SRTP, under keys of its own.
    pub(crate) has_srtp: bool,
    pub(crate) is_ipv6: bool,
    /// How many in a hundred of each call's listeners hear it by multicast. They are spread evenly among the others.
    pub(crate) multicast_percent: u8,
    /// Whether some legs are on the server's own link, and not behind the gateway.
    has_neighbours: bool,
    /// Whether each leg is sent RTCP reports, as a server's are.
    has_reports: bool,
    /// Whether the workers hand each call's voice to a recorder.
    is_recorded: bool,
    first_call: usize,
    first_leg: usize,
}

impl Site {
    pub(crate) fn new(
        calls: usize,
        talkers: usize,
        listeners: usize,
        workers: usize,
    ) -> Result<Self> {
        let ports =
            PortPlan::new(20_000..=20_999, workers).context("there are too many workers")?;
        Ok(Self {
            calls,
            talkers,
            listeners,
            ports,
            is_protected: false,
            has_srtp: false,
            is_ipv6: false,
            multicast_percent: 0,
            has_neighbours: false,
            has_reports: false,
            is_recorded: false,
            first_call: 0,
            first_leg: 0,
        })
    }

    pub(crate) fn with_reports(self, has_reports: bool) -> Self {
        Self { has_reports, ..self }
    }

    pub(crate) fn recorded(self) -> Self {
        Self { is_recorded: true, ..self }
    }

    /// Has each call's voice recorded from now on, or only who speaks.
    pub(crate) fn record_voice(&self, has_voice: bool, controller: &mut Controller) -> Result<()> {
        (0..self.calls).try_for_each(|call| {
            // A running call takes nothing else from it that differs.
            let mut spec = CallSpec::new(0, Ssrc(0));
            spec.subject = self.subject(call, has_voice);
            self.apply(call, [Change::Open(spec)], controller)
        })
    }

    fn subject(&self, call: usize, has_voice: bool) -> Option<Box<Subject>> {
        let group = format!("sip:group{call}@example.org");
        let subject = Subject { group, withholds_voice: !has_voice, ..Subject::default() };
        self.is_recorded.then(|| subject.into())
    }

    /// The block that follows this one.
    pub(crate) fn then(&self, calls: usize, talkers: usize, listeners: usize) -> Self {
        Self {
            calls,
            talkers,
            listeners,
            first_call: self.first_call + self.calls,
            first_leg: self.end_leg(),
            ..*self
        }
    }

    pub(crate) fn protected(self, is_protected: bool) -> Self {
        Self { is_protected, ..self }
    }

    pub(crate) fn with_srtp(self, has_srtp: bool) -> Self {
        Self { has_srtp, ..self }
    }

    #[cfg(feature = "dpdk")]
    pub(crate) fn with_neighbours(self) -> Self {
        Self { has_neighbours: true, ..self }
    }

    /// The server's keys for a leg's voice, if the block has SRTP.
    pub(crate) fn voice_keys(&self, leg: usize) -> Option<Keys> {
        let master = |direction: u8| {
            let mut bytes = [direction; 28];
            bytes[..8].copy_from_slice(&(leg as u64).to_be_bytes());
            Master::new(Suite::AeadAes128Gcm, &bytes, None).filter(|_| self.has_srtp)
        };
        Some(Keys { send: master(1)?, receive: master(2)? })
    }

    /// The server's keys for a leg's floor control, if the block is protected.
    pub(crate) fn floor_keys(&self, leg: usize) -> Option<Keys> {
        let key: FloorKey = FLOOR_KEY.parse().ok().filter(|_| self.is_protected)?;
        Some(key.keys(&[0xff; _], &(leg as u128).to_be_bytes()))
    }

    pub(crate) fn leg(&self, call: usize, seat: usize) -> usize {
        self.first_leg + call * self.legs_per_call() + seat
    }

    pub(crate) fn end_leg(&self) -> usize {
        self.leg(self.calls, 0)
    }

    pub(crate) fn legs_per_call(&self) -> usize {
        self.talkers + self.listeners
    }

    /// How many of a call's first listeners hear it by multicast.
    fn on_bearer_among(&self, listeners: usize) -> usize {
        listeners * usize::from(self.multicast_percent) / 100
    }

    /// How many copies are made of a talker's packet.
    pub(crate) fn copies_per_packet(&self) -> usize {
        self.listeners - self.on_bearer_among(self.listeners)
            + usize::from(self.multicast_percent > 0)
    }

    /// The data plane's settings, with room for this block and those before it. Workers take the
    /// last cores, as the server's does.
    pub(crate) fn settings(&self) -> Result<Settings> {
        let (usable, workers) = (usable_cores(), self.ports.workers());
        let first = usable.len().checked_sub(workers).with_context(|| {
            format!("this machine has cores for at most {} workers", usable.len())
        })?;
        self.settings_on(usable[first..].into())
    }

    /// The same settings, with the workers on `cores`.
    pub(crate) fn settings_on(&self, cores: Vec<usize>) -> Result<Settings> {
        let workers = self.ports.workers();
        let mut settings = Settings::new(vec![format!("{SERVER}/24").parse()?], self.ports, cores);
        settings.max_calls = (self.first_call + self.calls).div_ceil(workers);
        settings.max_legs = self.end_leg().div_ceil(workers) + self.legs_per_call();
        (settings.gateways, settings.neighbour_timeout) = (vec![GATEWAY.into()], FOR_EVER);
        // A few talkers stand in for many, so each sends far more than a client may. The count still runs.
        settings.limits_rates = false;
        settings.report_interval = self.has_reports.then_some(Settings::REPORT_INTERVAL);
        settings.recorded = self.is_recorded.then_some(Recorded::Voice);
        Ok(settings)
    }

    /// Opens one call, seats its legs and gives its talkers the floor.
    pub(crate) fn open(&self, call: usize, mix: bool, controller: &mut Controller) -> Result<()> {
        let mut spec =
            CallSpec::new((self.first_call + call) % self.ports.workers(), Ssrc(call as u32));
        (spec.expected_legs, spec.mix, spec.initialising) = (self.legs_per_call(), mix, true);
        spec.floor.mode = if self.talkers > 1 {
            FloorMode::MultiTalker(self.talkers as u8)
        } else {
            FloorMode::Single
        };
        spec.subject = self.subject(call, true);
        spec.multicast = (self.multicast_percent > 0).then(|| Multicast {
            address: self.bearer(call),
            hops: 64,
            group: "sip:bench@example.org".into(),
            tmgi: [1; 6],
        });
        let timers = &mut spec.floor.timers;
        (timers.t1, timers.t2, timers.t4, timers.c7, timers.c20) =
            (FOR_EVER, FOR_EVER, FOR_EVER, 1, 1);
        let legs = (0..self.legs_per_call()).map(|seat| Change::Join(self.leg_spec(call, seat)));
        let mut started = spec.clone();
        started.initialising = false;
        let changes = [Change::Open(spec)].into_iter().chain(legs).chain([Change::Open(started)]);
        self.apply(call, changes, controller)
    }

    /// Has a listener leave its call, and join it again.
    #[cfg(feature = "dpdk")]
    pub(crate) fn rejoin(
        &self,
        call: usize,
        seat: usize,
        controller: &mut Controller,
    ) -> Result<()> {
        let spec = self.leg_spec(call, seat);
        self.apply(call, [Change::Leave(spec.id), Change::Join(spec)], controller)
    }

    fn apply(
        &self,
        call: usize,
        changes: impl IntoIterator<Item = Change>,
        controller: &mut Controller,
    ) -> Result<()> {
        for change in changes {
            controller.apply(&Command {
                generation: controller.generation() + 1,
                call: CallId((self.first_call + call) as u64),
                change,
            })?;
        }
        Ok(())
    }

    fn leg_spec(&self, call: usize, seat: usize) -> LegSpec {
        let leg = self.leg(call, seat);
        let audio = self.client(leg);
        let floor = FloorStream {
            address: SocketAddr::new(audio.ip(), audio.port() + 1),
            ssrc: Some(Ssrc(leg as u32)),
        };
        let remote = Remote { audio, floor: Some(floor), signalling: audio.ip() };
        let stream = Audio::new(FORMAT, PAYLOAD_TYPE, Ssrc(leg as u32));
        let mut spec = LegSpec::new(
            LegId(leg as u64),
            format!("sip:user{leg}@example.org"),
            self.server(leg).port(),
            remote,
            stream,
        );
        spec.implicit_request = seat < self.talkers;
        spec.on_bearer = seat.checked_sub(self.talkers).is_some_and(|earlier| {
            self.on_bearer_among(earlier + 1) > self.on_bearer_among(earlier)
        });
        if self.is_protected {
            spec.protection =
                Protection { floor: self.floor_keys(leg), voice: VoiceProtection::EndToEnd };
        } else if let Some(keys) = self.voice_keys(leg) {
            spec.protection.voice = VoiceProtection::Hop(keys);
        }
        spec
    }

    /// A leg's host, and how many legs before it have that host too.
    fn host_of(&self, leg: usize) -> (Ipv4Addr, usize) {
        let (first, hosts, index) = if self.has_neighbours && leg.is_multiple_of(NEIGHBOUR_EVERY) {
            (FIRST_NEIGHBOUR, NEIGHBOURS, leg / NEIGHBOUR_EVERY)
        } else {
            (FIRST_CLIENT, CLIENT_HOSTS, leg)
        };
        (Ipv4Addr::from_bits(first.to_bits() + (index % hosts) as u32), index / hosts)
    }

    /// A leg's voice socket.
    pub(crate) fn client(&self, leg: usize) -> SocketAddr {
        let (host, earlier) = self.host_of(leg);
        SocketAddr::new(in_version(host, self.is_ipv6), FIRST_CLIENT_PORT + 2 * earlier as u16)
    }

    /// A call's number across all blocks.
    pub(crate) fn number_of(&self, call: usize) -> usize {
        self.first_call + call
    }

    /// Where a call's voice is multicast.
    pub(crate) fn bearer(&self, call: usize) -> SocketAddr {
        let group = Ipv4Addr::from_bits(FIRST_BEARER.0.to_bits() + self.number_of(call) as u32);
        SocketAddr::new(in_version(group, self.is_ipv6), FIRST_BEARER.1)
    }

    /// Whether each worker has a port for every leg that shares a host, up to the end of this block.
    #[cfg(feature = "dpdk")]
    pub(crate) fn has_ports_for_every_leg(&self) -> bool {
        let spacing = if self.has_neighbours { NEIGHBOURS * NEIGHBOUR_EVERY } else { CLIENT_HOSTS };
        self.end_leg().div_ceil(spacing) <= self.ports.pairs_of(self.ports.workers() - 1).len()
    }

    /// The leg whose voice socket this is.
    #[inline]
    pub(crate) fn leg_at(&self, address: SocketAddr) -> Option<usize> {
        let IpAddr::V4(host) = address.ip() else { return None };
        let earlier = usize::from(address.port().checked_sub(FIRST_CLIENT_PORT)? / 2);
        let leg = match host.to_bits().checked_sub(FIRST_CLIENT.to_bits()) {
            Some(index) => earlier * CLIENT_HOSTS + index as usize,
            None => {
                let index = host.to_bits().checked_sub(FIRST_NEIGHBOUR.to_bits())?;
                (earlier * NEIGHBOURS + index as usize) * NEIGHBOUR_EVERY
            }
        };
        let is_voice = address.port().is_multiple_of(2);
        Some(leg).filter(|&leg| is_voice && self.host_of(leg) == (host, earlier))
    }

    /// A leg's call within the block, and its seat.
    pub(crate) fn place_of(&self, leg: usize) -> (usize, usize) {
        let index = leg - self.first_leg;
        (index / self.legs_per_call(), index % self.legs_per_call())
    }

    /// The server's end of a leg.
    pub(crate) fn server(&self, leg: usize) -> SocketAddr {
        let call = self.first_call + self.place_of(leg).0;
        let mut ports = self.ports.pairs_of(call % self.ports.workers());
        SocketAddr::new(SERVER.into(), ports.nth(self.host_of(leg).1).unwrap_or_default())
    }
}

/// One of the site's addresses, or the IPv6 one that ends with it (RFC 3849, RFC 5180).
pub(crate) fn in_version(address: Ipv4Addr, ipv6: bool) -> IpAddr {
    let prefix: u128 = match address {
        _ if !ipv6 => return address.into(),
        _ if address.is_multicast() => 0xff15_0000,
        _ if address < FIRST_CLIENT => 0x2001_0db8,
        _ => 0x2001_0002,
    };
    Ipv6Addr::from_bits(prefix << 96 | u128::from(address.to_bits())).into()
}

/// Whether an address is the gateway's or a neighbour's, in either IP version.
#[cfg(feature = "dpdk")]
pub(crate) fn is_on_link(address: IpAddr) -> bool {
    let hosts =
        (0..NEIGHBOURS as u32).map(|index| Ipv4Addr::from_bits(FIRST_NEIGHBOUR.to_bits() + index));
    hosts.chain([GATEWAY]).any(|host| in_version(host, address.is_ipv6()) == address)
}

/// The number of the call whose voice is multicast to a group, which an IPv6 one ends with.
pub(crate) fn call_at(group: Ipv4Addr, port: u16) -> Option<usize> {
    let number = group.to_bits().checked_sub(FIRST_BEARER.0.to_bits())?;
    (port == FIRST_BEARER.1).then_some(number as usize)
}

/// The hardware address by which a host is reached: its own on the server's link, or else the gateway's.
fn next_hop_of(host: IpAddr) -> Mac {
    match host {
        IpAddr::V4(host) if host < FIRST_CLIENT => Mac([0x02, 0, 0, 0, 0, host.octets()[3]]),
        _ => GATEWAY_MAC,
    }
}
