//! What nodes say to each other. A field may be added with a default; anything else takes a new version.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use talkplane_dataplane::port::DeviceStatus;
use talkplane_dataplane::recording::RecordingReading;
use talkplane_dataplane::table::{CallId, Command, Event, LegId, PortPlan};
use talkplane_dataplane::{Counters, Loads, Monitor};
use talkplane_mcptt::Capacity;
use talkplane_sip::{Flow, Protocol};

pub(crate) const VERSION: u32 = 1;
/// How long a worker is silent before it has stalled. It publishes every few milliseconds, so this is not noise.
const STALLED_AFTER: Duration = Duration::from_secs(2);

/// What every version's first frame has.
#[derive(Deserialize)]
pub(crate) struct Versioned {
    pub(crate) protocol: u32,
}

/// The first frame of a link, from the node that has connected.
#[derive(Serialize, Deserialize)]
pub(crate) struct Hello {
    pub(crate) protocol: u32,
    pub(crate) domain: String,
    pub(crate) member: Identity,
    pub(crate) purpose: Purpose,
}

/// The node that says hello.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) name: String,
    /// The random number of this run of its process.
    pub(crate) run: u64,
    pub(crate) version: String,
    pub(crate) control: bool,
    pub(crate) listen: Option<SocketAddr>,
    pub(crate) media: bool,
    /// The format in which the node takes orders to parse, if it does. One of the first release does not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) parses: Option<u32>,
}

/// What a media node offers.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct NodeCapacity {
    name: Option<String>,
    addresses: Vec<IpNet>,
    /// The addresses at which clients reach it through a NAT.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    public_addresses: Vec<IpAddr>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    further_nics: Vec<talkplane_mcptt::NicAddresses>,
    ports: PortPlan,
    /// The most calls on each worker.
    calls: usize,
    /// The most legs on each worker.
    legs: usize,
}

impl NodeCapacity {
    pub(crate) fn new(name: String, media: &talkplane_dataplane::Settings) -> Self {
        Self {
            name: Some(name),
            addresses: media.addresses.clone(),
            public_addresses: media.public_addresses.clone(),
            further_nics: talkplane_mcptt::NicAddresses::of(media),
            ports: media.ports,
            calls: media.max_calls,
            legs: media.max_legs,
        }
    }
}

impl From<NodeCapacity> for Capacity {
    fn from(
        NodeCapacity { name, addresses, public_addresses, further_nics, ports, calls, legs }: NodeCapacity,
    ) -> Self {
        Self { name, addresses, public_addresses, further_nics, ports, calls, legs }
    }
}

/// One data plane's counters.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MediaReading {
    /// Each worker's counters.
    pub workers: Vec<Counters>,
    /// How many frames were mixed or transcoded.
    pub mixed: u64,
    /// How many frames a mixer made up for missing or corrupt ones.
    pub concealed: u64,
    /// How many frames and packets an overloaded mixer skipped.
    pub shed: u64,
    /// Whether the media link is up.
    pub link_up: bool,
    /// Whether a worker has stalled.
    pub is_stalled: bool,
    /// The NIC's own counters, under DPDK.
    pub device: Option<DeviceStatus>,
    /// The load on each worker and mixer. A node of the first release reports none.
    #[serde(default)]
    pub loads: Loads,
    /// What has been recorded. A node of the first release records nothing.
    #[serde(default)]
    pub recording: RecordingReading,
}

impl MediaReading {
    /// Reads the counters of this process's data plane.
    pub fn of(monitor: &Monitor) -> Self {
        let mixing = monitor.mixing();
        Self {
            workers: monitor.workers().collect(),
            mixed: mixing.frames.load(Relaxed),
            concealed: mixing.concealed.load(Relaxed),
            shed: mixing.shed.load(Relaxed),
            link_up: monitor.link_is_up(),
            is_stalled: monitor.longest_silence() >= STALLED_AFTER,
            device: monitor.recent_device(),
            loads: monitor.loads(),
            recording: monitor.recording().read(),
        }
    }
}

/// What a link is for.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Purpose {
    /// The node relays SIP from these listeners.
    Sip(Vec<(Protocol, SocketAddr)>),
    /// The node takes commands for its workers.
    Media(NodeCapacity),
    /// The rest of the link is an HTTP connection from this host.
    Http(IpAddr),
    /// The same, to the common services. No node asks for it unless its site file has those.
    Services(IpAddr),
    /// The node answers questions about its recordings. No node asks it of a leader of the first release.
    Archive,
    /// The next frame's body is what the node has done while it was isolated. An empty frame confirms it.
    Handover,
}

/// The answer to a hello, in every version.
#[derive(Serialize, Deserialize)]
pub(crate) enum Welcome {
    /// The node is the leader, in this term.
    #[serde(rename = "Owner")]
    Leader(i64),
    #[serde(rename = "NotOwner")]
    NotLeader,
    Refused(String),
}

/// A message to the leader. SIP messages and captured packets are in the frame's body.
#[derive(Serialize, Deserialize)]
pub(crate) enum ToLeader {
    /// A SIP message that has come, with the peer's certificate in hexadecimal if it has shown one.
    Sip(Flow, Option<String>),
    Undeliverable,
    Connections(usize),
    /// The report on the order of this number.
    Parsed(u64),
    /// A media node's first frame: its calls with each leg's port and hosts, and who is talking.
    Holdings {
        generation: u64,
        calls: BTreeMap<CallId, BTreeMap<LegId, (u16, [IpAddr; 2])>>,
        talkers: BTreeSet<LegId>,
        is_draining: bool,
    },
    Events(Vec<Event>),
    Refused(CallId, String),
    Report {
        reading: Box<MediaReading>,
        is_draining: bool,
    },
    /// A captured frame, with its time since 1970.
    Captured(Duration),
    CaptureEnded,
}

/// A message from the leader.
#[derive(Serialize, Deserialize)]
pub(crate) enum FromLeader {
    /// A SIP message to send, with the name that the peer of a new TLS connection must prove.
    Sip(Flow, Option<String>),
    /// A connection's peer has authenticated, as the user of this number if it is one.
    Vouch(Flow, Option<usize>),
    /// An order to parse a message, with its number. Only a node that has offered to gets one.
    Parse(u64),
    /// Commands for the workers. `goes_on` says that the next frame belongs to the same step.
    Commands {
        commands: Vec<Command>,
        goes_on: bool,
    },
    /// Begins the capture of a call, or ends the one that runs.
    Capture(Option<CallId>),
    Drain,
    /// A draining node has nothing left, and gets nothing more.
    Released,
    Refused(String),
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::{Arc, Mutex};
    use talkplane_dataplane::port::{Device, memory};
    use talkplane_dataplane::{DataPlane, Settings, usable_cores};

    /// A device that notes which threads read its counters.
    #[derive(Default)]
    struct Watched(Mutex<Vec<std::thread::ThreadId>>);

    impl Device for Watched {
        fn link_is_up(&self) -> bool {
            true
        }

        fn status(&self) -> DeviceStatus {
            self.0.lock().unwrap().push(std::thread::current().id());
            DeviceStatus::default()
        }
    }

    #[test]
    fn a_reading_does_not_wait_for_the_device_and_has_loads_unless_its_node_is_older() {
        let ports = PortPlan::new(100..=101, 1).unwrap();
        let settings = Settings::new(Vec::new(), ports, usable_cores()[..1].into());
        let device = Arc::new(Watched::default());
        let (plane, _) =
            DataPlane::start(&settings, memory::link(1, 8).1, Some(device.clone())).unwrap();
        device.0.lock().unwrap().clear();
        let reading = MediaReading::of(&plane.monitor());
        assert!(reading.device.is_some() && reading.loads.workers.len() == 1);
        assert!(!device.0.lock().unwrap().contains(&std::thread::current().id()));

        let mut older = serde_json::to_value(reading).unwrap();
        older.as_object_mut().unwrap().remove("loads").unwrap();
        older["device"].as_object_mut().unwrap().remove("transmit_drops").unwrap();
        assert_eq!(serde_json::from_value::<MediaReading>(older).unwrap().loads, Loads::default());
    }
}
