//! How the control plane reaches its clients and its workers: by itself, or through a cluster's nodes.

use crate::cluster::Fleet;
use crate::sip::Service;
use serde::{Deserialize, Serialize};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};
use talkplane_dataplane::port::DeviceStatus;
use talkplane_dataplane::table::CallId;
use talkplane_dataplane::{Capture, CommandError, Controller, Counters, Monitor};
use talkplane_sip::Flow;
use talkplane_sip::transport::{Certificate, Delivery, Tls, Transport};
use tokio::sync::mpsc;

/// A worker publishes every few milliseconds, so this much silence is a stall and not noise.
pub(crate) const STALLED_AFTER: Duration = Duration::from_secs(2);

/// Why the control plane has to stop.
#[derive(Debug)]
pub(crate) enum Halt {
    /// Its cluster may have another owner by now.
    Deposed,
    Failed(String),
}

/// One data plane's counters.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct MediaReading {
    pub(crate) workers: Vec<Counters>,
    pub(crate) mixed: u64,
    pub(crate) concealed: u64,
    pub(crate) shed: u64,
    pub(crate) link_up: bool,
    pub(crate) is_stalled: bool,
    pub(crate) device: Option<DeviceStatus>,
}

impl MediaReading {
    pub(crate) fn of(monitor: &Monitor) -> Self {
        let mixing = monitor.mixing();
        Self {
            workers: monitor.workers().collect(),
            mixed: mixing.frames.load(Relaxed),
            concealed: mixing.concealed.load(Relaxed),
            shed: mixing.shed.load(Relaxed),
            link_up: monitor.link_is_up(),
            is_stalled: monitor.longest_silence() >= STALLED_AFTER,
            device: monitor.device(),
        }
    }
}

/// A call's frames, each with its time since 1970.
pub(crate) enum Capturing {
    /// With the time at which the workers' clock began.
    Local(Capture, Duration),
    Remote(mpsc::Receiver<(Duration, Vec<u8>)>),
}

impl Capturing {
    pub(crate) fn start(
        controller: &mut Controller,
        monitor: &Monitor,
        call: CallId,
    ) -> Result<Self, CommandError> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Ok(Self::Local(
            controller.capture(call)?,
            now.saturating_sub(Duration::from_nanos(monitor.now().0)),
        ))
    }

    pub(crate) fn next_frame(&mut self) -> Option<(Duration, Vec<u8>)> {
        match self {
            Self::Local(capture, epoch) => capture
                .next_frame()
                .map(|(time, frame)| (*epoch + Duration::from_nanos(time.0), frame)),
            Self::Remote(frames) => frames.try_recv().ok(),
        }
    }

    pub(crate) fn is_finished(&self) -> bool {
        match self {
            Self::Local(capture, _) => capture.is_finished(),
            Self::Remote(frames) => frames.is_closed() && frames.is_empty(),
        }
    }
}

pub(crate) struct Alone {
    pub(super) transport: Transport,
    pub(super) controller: Controller,
    pub(super) monitor: Monitor,
}

pub(crate) enum Reach {
    Alone(Box<Alone>),
    Cluster(Box<Fleet>),
}

/// Both kinds have the same methods for SIP.
macro_rules! sip {
    ($reach:expr, $($call:tt)*) => {
        match $reach {
            Reach::Alone(alone) => alone.transport.$($call)*,
            Reach::Cluster(fleet) => fleet.edges.$($call)*,
        }
    };
}

impl Reach {
    pub(crate) fn fleet(&self) -> Option<&Fleet> {
        if let Self::Cluster(fleet) = self { Some(fleet) } else { None }
    }

    /// It is asked before anything leaves, since the process may have been paused at any point.
    pub(super) fn may_act(&self) -> Result<(), Halt> {
        self.fleet().is_none_or(Fleet::may_act).then_some(()).ok_or(Halt::Deposed)
    }

    pub(super) async fn receive(&mut self) -> Delivery {
        sip!(self, receive().await)
    }

    pub(super) fn try_receive(&mut self) -> Option<Delivery> {
        sip!(self, try_receive())
    }

    pub(super) fn send_to(&mut self, flow: Flow, name: Option<&str>, message: Vec<u8>) {
        sip!(self, send_to(flow, name, message))
    }

    pub(super) fn certificate(&self, flow: Flow) -> Option<Certificate> {
        sip!(self, certificate(flow))
    }

    pub(super) fn vouch(&mut self, flow: Flow, owner: Option<usize>) {
        sip!(self, vouch(flow, owner))
    }

    pub(crate) fn connections(&self) -> usize {
        sip!(self, connections())
    }

    /// In a cluster, each node has its own.
    pub(super) fn secure(&mut self, tls: Option<Tls>) {
        if let Self::Alone(alone) = self {
            alone.transport.secure(tls);
        }
    }

    /// Takes in what the workers have to say.
    pub(super) fn tick(&mut self, service: &mut Service) {
        match self {
            Self::Alone(alone) => {
                alone.controller.events().for_each(|event| service.media_event(event))
            }
            Self::Cluster(fleet) => fleet.tick(service),
        }
    }

    /// Passes the waiting commands on.
    pub(super) fn command(&mut self, service: &mut Service) -> Result<(), Halt> {
        let controller = match self {
            Self::Alone(alone) => &mut alone.controller,
            Self::Cluster(fleet) => {
                fleet.media.dispatch(service);
                return Ok(());
            }
        };
        while let Some((_, command)) = service.poll_command() {
            match controller.apply(&command) {
                Ok(()) => {}
                Err(error @ CommandError::Stalled) => return Err(Halt::Failed(error.to_string())),
                Err(error) => {
                    tracing::error!(
                        call = command.call.0,
                        "the data plane refused a command: {error}"
                    );
                    service.media_failed(command.call);
                }
            }
        }
        Ok(())
    }

    /// Each data plane's, with its node's name in a cluster.
    pub(crate) fn readings(&self) -> Vec<(Option<String>, MediaReading)> {
        match self {
            Self::Alone(alone) => vec![(None, MediaReading::of(&alone.monitor))],
            Self::Cluster(fleet) => fleet.media.readings(),
        }
    }

    pub(crate) fn capture(&mut self, service: &Service, call: CallId) -> Result<Capturing, String> {
        match self {
            Self::Alone(alone) => Capturing::start(&mut alone.controller, &alone.monitor, call)
                .map_err(|error| error.to_string()),
            Self::Cluster(fleet) => fleet
                .media
                .capture(&service.system, call)
                .ok_or("its media node is out of touch".into()),
        }
    }
}
