//! Counters, gauges and captured packets, as the control thread hands them over.

use crate::view::Overload;
use std::time::Duration;
use talkplane_dataplane::Counters;
use talkplane_dataplane::port::DeviceStatus;
use talkplane_dataplane::table::Traffic;
use talkplane_mcptt::BearerStatus;
use talkplane_mcptt::statistics::SetupTimes;
use talkplane_store::StoreError;

/// A metric's name, its meaning and its value.
pub type Sample = (&'static str, &'static str, u64);

/// A counter's name, its meaning, the name of its label, and its value for each of the label's.
pub type Family = (&'static str, &'static str, &'static str, Vec<(String, u64)>);

/// Every counter and gauge of a server, at one moment.
#[derive(Debug)]
pub struct Readings {
    /// Each data plane's counters.
    pub planes: Vec<PlaneReading>,
    /// The control plane's counters.
    pub counters: Vec<Sample>,
    /// The counters of calls and registrations, by their priority or cause.
    pub families: Vec<Family>,
    /// How long the callers of each kind of call have waited.
    pub setup_times: [(&'static str, SetupTimes); 2],
    /// The gauges of calls, users and nodes, which the status shows too.
    pub gauges: Vec<Sample>,
    /// The gauges of SIP, which only the metrics show.
    pub sip_gauges: Vec<Sample>,
    /// The bearers of running calls, each with what its call has sent.
    pub bearers: Vec<(BearerStatus, Traffic)>,
    /// The overloads that are going on.
    pub overloads: Vec<Overload>,
    /// Whether there is a state file, or a cluster's store.
    pub is_durable: bool,
    /// Why changes cannot be stored just now.
    pub store_failure: Option<StoreError>,
}

/// One data plane's counters.
#[derive(Debug)]
pub struct PlaneReading {
    /// The media node's name, in a cluster.
    pub node: Option<String>,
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
    /// The load on each worker and mixer.
    pub loads: talkplane_dataplane::Loads,
    /// What has been recorded, and what has not.
    pub recording: talkplane_dataplane::recording::RecordingReading,
}

/// A running capture of one call's frames. Dropping it ends the capture.
pub trait FrameSource: Send {
    /// Takes the next frame that has come, with its time since 1970.
    fn next_frame(&mut self) -> Option<(Duration, Vec<u8>)>;

    /// Whether no more frames will come.
    fn is_finished(&self) -> bool;
}
