//! A call's packets, captured on this machine or on a media node.

use std::time::{Duration, SystemTime};
use talkplane_dataplane::table::CallId;
use talkplane_dataplane::{Capture, CommandError, Controller, Monitor};
use tokio::sync::mpsc;

/// A running capture of one call's frames. Dropping it ends the capture.
pub enum Capturing {
    /// A capture by this process's workers, with the time since 1970 at which their clock began.
    Local(Capture, Duration),
    /// A capture whose frames come over a media node's link.
    Remote(mpsc::Receiver<(Duration, Vec<u8>)>),
}

impl Capturing {
    /// Starts a capture by this process's workers.
    pub fn start(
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

    /// Takes the next frame that has come, with its time since 1970.
    pub fn next_frame(&mut self) -> Option<(Duration, Vec<u8>)> {
        match self {
            Self::Local(capture, epoch) => capture
                .next_frame()
                .map(|(time, frame)| (*epoch + Duration::from_nanos(time.0), frame)),
            Self::Remote(frames) => frames.try_recv().ok(),
        }
    }

    /// Whether no more frames will come.
    pub fn is_finished(&self) -> bool {
        match self {
            Self::Local(capture, _) => capture.is_finished(),
            Self::Remote(frames) => frames.is_closed() && frames.is_empty(),
        }
    }
}
