//! What a worker counts. It adds to private numbers, and publishes them now and then.

use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

macro_rules! named {
    ($(#[$doc:meta])* $name:ident { $(#[doc = $meaning:literal] $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name { $(#[doc = $meaning] $variant,)* }

        impl $name {
            /// Every value.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// What the counter counts, in a sentence.
            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning.trim_ascii(),)* }
            }

            /// The counter's name in metrics and reports.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }
        }
    };
}

named! {
    /// Work that was done.
    Count {
        /// Frames received from the port.
        Received = "received_frames",
        /// Frames that the port accepted.
        Transmitted = "transmitted_frames",
        /// Frames passed to the worker that owns them.
        HandedOver = "handed_over_frames",
        /// Voice packets accepted from talkers.
        Voice = "voice_packets",
        /// Copies of voice made for listeners.
        Copies = "voice_copies",
        /// Floor control messages received.
        FloorMessages = "floor_messages",
        /// Times that the floor was granted.
        Grants = "floor_grants",
        /// RTCP packets and keep-alives received.
        Reports = "reports",
        /// Voice packets passed to a mixer.
        ToMixer = "mixer_inputs",
        /// RTCP reports sent.
        SentReports = "sent_reports",
        /// Copies of voice that went to one listener each.
        UnicastCopies = "unicast_copies",
        /// Copies of voice that went to a multicast bearer.
        MulticastCopies = "multicast_copies",
        /// For each multicast copy, the clients that were listening to it.
        MulticastDeliveries = "multicast_deliveries",
        /// Copies of voice that multicast has saved.
        SavedCopies = "saved_copies",
        /// The length of those copies, as IP packets.
        SavedBytes = "saved_bytes",
    }
}

named! {
    /// Why a packet, or something like one, was dropped.
    Reason {
        /// The packet's Ethernet, ARP, IP, ICMP or UDP header is invalid or cut short.
        MalformedFrame = "malformed_frame",
        /// A checksum is wrong.
        BadChecksum = "bad_checksum",
        /// The packet is an IP fragment.
        Fragment = "fragment",
        /// The packet is on another VLAN.
        ForeignVlan = "foreign_vlan",
        /// The packet is not ARP, UDP, echo or neighbour discovery.
        UnknownProtocol = "unknown_protocol",
        /// The packet is for another host.
        NotForUs = "not_for_us",
        /// The packet is for a port outside the media range.
        UnknownPort = "unknown_port",
        /// No leg has its port and sender.
        UnknownSender = "unknown_sender",
        /// The packet comes from a leg's host, but not from the port that was latched.
        WrongSource = "wrong_source",
        /// The packet is not valid RTP.
        MalformedRtp = "malformed_rtp",
        /// The packet is not valid RTCP or floor control.
        MalformedRtcp = "malformed_rtcp",
        /// The packet is a floor message that is unknown, or not for this client to send.
        UnexpectedMessage = "unexpected_message",
        /// The packet's payload type was not negotiated.
        UnknownPayloadType = "unknown_payload_type",
        /// The packet's leg has a key, and it was not made with that key.
        Unauthentic = "unauthentic",
        /// The packet is protected, and has come before or is too old to tell.
        Replayed = "replayed",
        /// The packet's leg has sent more in this second than any client needs to.
        TooFast = "too_fast",
        /// The packet is voice from someone without the floor.
        NoFloor = "no_floor",
        /// The packet's AMR-WB payload could not be repacked.
        CorruptVoice = "corrupt_voice",
        /// The packet came too late for a continuous stream.
        LateVoice = "late_voice",
        /// The packet does not fit in one frame.
        Oversize = "oversize",
        /// Too much of its call's voice or floor control is waiting to be copied.
        Overload = "overload",
        /// The ring to the owning worker is full.
        HandOverFull = "hand_over_full",
        /// The ring to the mixer is full.
        MixerFull = "mixer_full",
        /// The control plane is behind, so it was spared a statistic or a remark for operators.
        EventsFull = "events_full",
        /// A capture was not read quickly enough. Only its copy was lost.
        CaptureFull = "capture_full",
        /// The pool has no buffer.
        NoBuffer = "no_buffer",
        /// The receiver is off the link and there is no gateway, or the neighbour table is full.
        NoRoute = "no_route",
        /// The next hop's hardware address is not known.
        Unresolved = "unresolved",
        /// The port would not take the frame.
        PortRefused = "port_refused",
        /// The link is down.
        LinkDown = "link_down",
        /// The copy had waited too long for its turn to be worth sending.
        StaleVoice = "stale_voice",
        /// The packet is voice that came from a talker or a mixer while the worker was paused.
        StaleArrival = "stale_arrival",
        /// The kernel found the socket's receive buffer full.
        SocketFull = "socket_full",
    }
}

/// How an optional [`Reason`] crosses a link: by its name. One that a later release has added is read as none.
pub(crate) mod by_name {
    use super::Reason;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub(crate) fn serialize<S: Serializer>(
        reason: &Option<Reason>,
        out: S,
    ) -> Result<S::Ok, S::Error> {
        reason.map(Reason::name).serialize(out)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(
        input: D,
    ) -> Result<Option<Reason>, D::Error> {
        let name = Option::<String>::deserialize(input)?;
        Ok(Reason::ALL.iter().copied().find(|reason| Some(reason.name()) == name.as_deref()))
    }
}

impl From<talkplane_wire::Error> for Reason {
    fn from(error: talkplane_wire::Error) -> Self {
        match error {
            talkplane_wire::Error::Checksum => Self::BadChecksum,
            talkplane_wire::Error::Fragment => Self::Fragment,
            _ => Self::MalformedFrame,
        }
    }
}

/// The upper ends of the grant times' buckets, in nanoseconds.
const GRANT_BOUNDS: [u64; 10] =
    [5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000, 5_000_000, u64::MAX];

/// The index of the first number after the counts and the drops.
const BUSY: usize = Count::ALL.len() + Reason::ALL.len();
const GRANT_TIME: usize = BUSY + 1;
const GRANT_BUCKETS: usize = GRANT_TIME + 1;
const SIZE: usize = GRANT_BUCKETS + GRANT_BOUNDS.len();

/// One worker's counters.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "ByName", into = "ByName")]
pub struct Counters([u64; SIZE]);

/// The form in which counters travel, so that nodes of different versions agree on what each number
/// is.
type ByName = HashMap<String, u64>;

fn names() -> impl Iterator<Item = String> {
    let counts = Count::ALL.iter().map(|count| count.name());
    let drops = Reason::ALL.iter().map(|reason| reason.name());
    let buckets = GRANT_BOUNDS.into_iter().map(|bound| format!("grants_within_{bound}"));
    counts.chain(drops).chain(["busy", "grant_time"]).map(String::from).chain(buckets)
}

impl From<Counters> for ByName {
    fn from(counters: Counters) -> Self {
        names().zip(counters.0).filter(|(_, value)| *value > 0).collect()
    }
}

impl From<ByName> for Counters {
    fn from(named: ByName) -> Self {
        let mut values = names().map(|name| named.get(&name).copied());
        Self(std::array::from_fn(|_| values.next().flatten().unwrap_or(0)))
    }
}

impl Default for Counters {
    fn default() -> Self {
        Self([0; SIZE])
    }
}

impl Counters {
    /// How much of some work was done.
    pub fn count(&self, count: Count) -> u64 {
        self.0[count as usize]
    }

    /// How many packets were dropped for a reason.
    pub fn dropped(&self, reason: Reason) -> u64 {
        self.0[Count::ALL.len() + reason as usize]
    }

    /// The length of all the turns in which there was work.
    pub fn busy(&self) -> Duration {
        Duration::from_nanos(self.0[BUSY])
    }

    /// The sum of the grant times. Each is the length of the turn in which the floor was granted.
    pub fn grant_time(&self) -> Duration {
        Duration::from_nanos(self.0[GRANT_TIME])
    }

    /// How many grants took up to each time, and longer than the one before. The last has no limit.
    pub fn grant_times(&self) -> impl Iterator<Item = (Option<Duration>, u64)> {
        let bounds = GRANT_BOUNDS
            .into_iter()
            .map(|bound| (bound < u64::MAX).then(|| Duration::from_nanos(bound)));
        bounds.zip(self.0[GRANT_BUCKETS..].iter().copied())
    }

    #[inline]
    pub(crate) fn time_turn(&mut self, nanos: u64, grants: u64) {
        self.0[BUSY] += nanos;
        if grants > 0 {
            self.0[GRANT_TIME] += nanos * grants;
            self.0[GRANT_BUCKETS + GRANT_BOUNDS.partition_point(|&bound| bound < nanos)] += grants;
        }
    }

    #[inline]
    pub(crate) fn add(&mut self, count: Count, amount: usize) {
        self.0[count as usize] += amount as u64;
    }

    /// Brings the count of unicast copies up to date. Fan-out counts only all copies together.
    pub(crate) fn settle_unicast(&mut self) {
        self.0[Count::UnicastCopies as usize] =
            self.count(Count::Copies) - self.count(Count::MulticastCopies);
    }

    #[inline]
    pub(crate) fn drop(&mut self, reason: Reason, amount: usize) {
        self.0[Count::ALL.len() + reason as usize] += amount as u64;
    }
}

/// The copy of a worker's counters that other threads read.
#[derive(Debug)]
pub(crate) struct Published {
    values: [AtomicU64; SIZE],
    /// When the copy was last written, which shows that the worker still runs.
    pub(crate) heartbeat: AtomicU64,
}

impl Published {
    pub(crate) fn new() -> Self {
        Self { values: [const { AtomicU64::new(0) }; SIZE], heartbeat: AtomicU64::new(0) }
    }

    pub(crate) fn write(&self, counters: &Counters) {
        self.values.iter().zip(counters.0).for_each(|(shared, value)| shared.store(value, Relaxed));
    }

    pub(crate) fn read(&self) -> Counters {
        Counters(self.values.each_ref().map(|value| value.load(Relaxed)))
    }
}
