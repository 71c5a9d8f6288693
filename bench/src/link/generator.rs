//! Sends talkers' frames at a set rate, and counts and checks the copies that come back.

use crate::load::{is_arp, push};
use crate::site::{self, Site, Talkers};
use anyhow::{Context, Result};
use serde::Serialize;
use std::any::Any;
use std::time::{Duration, Instant};
use talkplane_dataplane::port::{Burst, Capabilities, Frame, Port};
use talkplane_wire::ethernet::{self, Mac};

/// How long the link must be quiet for a trial to be over.
const QUIET: Duration = Duration::from_millis(200);
const ATTEMPTS_TO_CONNECT: usize = 150;
const SAMPLE_EVERY: u64 = 1021;
/// The offset in a copy of its RTP header's second octet.
const PAYLOAD_TYPE_AT: usize = 43;

#[derive(Clone, Copy, Serialize)]
pub(super) struct Trial {
    pub(super) copies_per_second: f64,
    pub(super) expected: u64,
    pub(super) lost: u64,
    /// Whether the generator itself could hold the rate.
    pub(super) kept_up: bool,
}

pub(super) struct Generator<P: Port> {
    waiting: Burst<P::Frame>,
    port: P,
    site: Site,
    frame_len: usize,
    dscp: u8,
    /// The target's address, once it has spoken.
    target: Option<Mac>,
    copies: u64,
    pub(super) checked: u64,
    pub(super) wrong: u64,
    _attachment: Box<dyn Any>,
}

impl<P: Port> Generator<P> {
    /// Asks for the target by ARP until it answers.
    pub(super) fn connect(mut port: P, site: Site, frame_len: usize, dscp: u8) -> Result<Self> {
        let _attachment = port.attach();
        let mut generator = Self {
            waiting: Burst::new(),
            port,
            site,
            frame_len,
            dscp,
            target: None,
            copies: 0,
            checked: 0,
            wrong: 0,
            _attachment,
        };
        let answers = |_: &usize| {
            generator.waiting.clear();
            let request = site::gateway_frame_from(generator.port.capabilities().mac, None);
            push(&mut generator.port, &mut generator.waiting, &request);
            generator.drain();
            generator.target.is_some()
        };
        (0..ATTEMPTS_TO_CONNECT).find(answers).context(
            "nothing answers on the link; is `talkplane bench target` running at its far end?",
        )?;
        Ok(generator)
    }

    pub(super) fn trial(&mut self, copies_per_second: f64, length: Duration) -> Trial {
        let listeners = self.site.listeners as f64;
        let mut talkers = Talkers::new(
            &self.site,
            0..self.site.calls,
            self.frame_len,
            self.target.unwrap_or_default(),
        );
        let wanted = (copies_per_second / listeners * length.as_secs_f64()).ceil() as u64;
        let (start, before, mut made) = (Instant::now(), self.copies, 0);
        while made < wanted && start.elapsed() < length.mul_f64(1.02) {
            let due = wanted
                .min(1 + (copies_per_second / listeners * start.elapsed().as_secs_f64()) as u64);
            let written = self.waiting.len();
            if due > made {
                // A few at a time, since each comes back many times over and has to be read.
                self.port.allocate(&mut self.waiting, (due - made).min(4) as usize);
            }
            self.waiting[written..].iter_mut().for_each(|frame| talkers.write_next(frame));
            made += (self.waiting.len() - written) as u64;
            self.port.transmit(&mut self.waiting);
            while self.receive() {}
        }
        self.drain();
        let expected = made * listeners as u64;
        Trial {
            copies_per_second,
            expected,
            lost: expected.saturating_sub(self.copies - before),
            kept_up: made == wanted,
        }
    }

    fn drain(&mut self) {
        let mut heard = Instant::now();
        while heard.elapsed() < QUIET {
            self.port.transmit(&mut self.waiting);
            let before = self.copies;
            self.receive();
            if self.copies != before {
                heard = Instant::now();
            }
        }
    }

    /// Takes in one burst. False if nothing came.
    fn receive(&mut self) -> bool {
        let (mut burst, ours) = (Burst::new(), self.port.capabilities().mac);
        self.port.receive(&mut burst);
        for frame in &burst {
            if is_arp(frame) {
                self.target =
                    ethernet::Header::parse(frame.bytes()).ok().map(|(header, _)| header.source);
                if frame.bytes().starts_with(&Mac::BROADCAST.0) {
                    push(
                        &mut self.port,
                        &mut self.waiting,
                        &site::gateway_frame_from(ours, self.target),
                    );
                }
            } else if frame.bytes().get(PAYLOAD_TYPE_AT) == Some(&site::PAYLOAD_TYPE) {
                if self.copies.is_multiple_of(SAMPLE_EVERY) {
                    // The copy is judged as if it had come to the made-up gateway.
                    let bytes = [
                        &site::GATEWAY_MAC.0,
                        frame.bytes().get(6..self.frame_len).unwrap_or_default(),
                    ]
                    .concat();
                    let target = Capabilities {
                        mac: self.target.unwrap_or_default(),
                        ..Capabilities::default()
                    };
                    self.checked += 1;
                    self.wrong += u64::from(
                        self.site.judge_copy(&bytes, self.frame_len, target, self.dscp, 0)
                            != Some(true),
                    );
                }
                self.copies += 1;
            }
        }
        !burst.is_empty()
    }
}
