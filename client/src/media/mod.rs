//! One session's media task: floor control, speaking, listening and keeping NAT bindings open.

mod floor;
mod preset;
mod recorder;
mod sockets;

pub(crate) use recorder::Recorder;
pub(crate) use sockets::{Bearer, Sockets};

use crate::agent::Order;
use crate::call::About;
use crate::{Call, CallOptions, Error, Event, Format, Options};
use floor::Participant;
use sockets::Channel;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use talkplane_codec::{Encoder, FRAME};
use talkplane_wire::app::floor::Indicator;
use talkplane_wire::app::{self, mbms};
use talkplane_wire::rtp::{self, Ssrc};
use talkplane_wire::{Writer, rtcp};
use tokio::sync::{mpsc, oneshot};

const FRAME_TIME: Duration = Duration::from_millis(20);
/// The first keep-alive may beat our SDP answer to the server, so they start out frequent.
const FIRST_KEEP_ALIVE: Duration = Duration::from_millis(50);
const KEEP_ALIVE: Duration = Duration::from_secs(5);

type Reply = oneshot::Sender<Result<(), Error>>;

pub(crate) enum Action {
    Press(Reply),
    Speak(Vec<i16>, Reply),
    Release,
    Redirect(Box<Peer>),
    Listen(Bearer),
    Indicate(Indicator),
    /// A call has been asked for on this pre-established session.
    Expect(CallOptions, oneshot::Sender<Result<Call, Error>>),
    /// It was refused.
    GiveUp(Error),
}

/// The server's end of the call.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Peer {
    pub(crate) audio: SocketAddr,
    pub(crate) floor: SocketAddr,
    pub(crate) format: Format,
    pub(crate) payload_type: u8,
    /// What our floor messages carry.
    pub(crate) ssrc: Ssrc,
    /// For voice and for floor control. They change only when the call moves to another node.
    pub(crate) keys: [Option<talkplane_srtp::Keys>; 2],
}

struct Speech {
    samples: Vec<i16>,
    frames_sent: u32,
    started: Instant,
    encoder: Encoder,
    reply: Reply,
}

/// Our ends of a [`Call`]'s channels. Dropping them tells it that it has ended.
struct Attached {
    group: String,
    actions: mpsc::Receiver<Action>,
    events: mpsc::Sender<Event>,
}

pub(crate) struct Media {
    sockets: Sockets,
    peer: Peer,
    /// Its session's.
    tag: String,
    signalling: mpsc::Sender<Order>,
    call: Option<Attached>,
    preset: preset::Preset,
    records: bool,
    floor: Participant,
    waiting_for_floor: Vec<Reply>,
    speech: Option<Speech>,
    sequence: u16,
    started: Instant,
    keep_alive: (Instant, Duration),
    /// A Map message has named our group, so the bearer carries it.
    on_bearer: bool,
    recorder: Arc<Mutex<Recorder>>,
}

fn packet(write: impl FnOnce(&mut Writer)) -> Vec<u8> {
    let mut buffer = [0; 512];
    let mut out = Writer::new(&mut buffer);
    write(&mut out);
    out.finish().map(|packet| packet.to_vec()).unwrap_or_default()
}

impl Media {
    pub(crate) fn new(
        mut sockets: Sockets,
        peer: Peer,
        client: &Options,
        tag: String,
        signalling: mpsc::Sender<Order>,
    ) -> Self {
        let now = Instant::now();
        sockets.protect(peer.keys);
        Self {
            sockets,
            peer,
            tag,
            signalling,
            call: None,
            preset: Default::default(),
            records: client.record,
            floor: Participant::new(client.priority, &CallOptions::default(), now),
            waiting_for_floor: Vec::new(),
            speech: None,
            sequence: rand::random(),
            started: now,
            keep_alive: (now, FIRST_KEEP_ALIVE),
            on_bearer: false,
            recorder: Arc::new(Mutex::new(Recorder::new(false))),
        }
    }

    pub(crate) fn begin(&mut self, about: About, options: &CallOptions) -> Call {
        let ((media, actions), (reports, events)) = (mpsc::channel(16), mpsc::channel(256));
        self.call = Some(Attached { group: about.group.clone(), actions, events: reports });
        (self.recorder, self.on_bearer) =
            (Arc::new(Mutex::new(Recorder::new(self.records))), false);
        self.floor.reset(options);
        let (tag, signalling, recorder) =
            (self.tag.clone(), self.signalling.clone(), self.recorder.clone());
        Call { about, tag, signalling, media, events: events.into(), recorder }
    }

    pub(crate) fn group(&self) -> Option<&str> {
        self.call.as_ref().map(|call| &*call.group)
    }

    pub(crate) async fn run(mut self, mut actions: mpsc::Receiver<Action>) {
        let mut buffer = [0; 1500];
        loop {
            let next_frame =
                self.speech.as_ref().map(|speech| speech.started + FRAME_TIME * speech.frames_sent);
            let wake = [next_frame, self.floor.deadline()]
                .into_iter()
                .flatten()
                .fold(self.keep_alive.0, Instant::min);
            tokio::select! {
                // What the agent says of a REFER must be known before the Connect that follows it.
                biased;
                Some(action) = actions.recv() => self.act(action),
                Some(action) = async { self.call.as_mut()?.actions.recv().await } => self.act(action),
                () = tokio::time::sleep_until(wake.into()) => self.expire(Instant::now()),
                (channel, len) = self.sockets.receive(&mut buffer, self.peer.audio.ip()) => self.receive(channel, &buffer[..len]),
            }
            self.settle();
        }
    }

    fn act(&mut self, action: Action) {
        let now = Instant::now();
        match action {
            Action::Press(reply) => {
                self.floor.press(now);
                self.waiting_for_floor.push(reply);
            }
            Action::Speak(samples, reply) => {
                self.speech = Some(Speech {
                    samples,
                    frames_sent: 0,
                    started: now,
                    encoder: Encoder::new(self.peer.format),
                    reply,
                });
            }
            Action::Release => self.floor.release(now),
            Action::Redirect(peer) => {
                if peer.floor != self.peer.floor || peer.keys != self.peer.keys {
                    self.floor.follow_move();
                }
                self.sockets.protect(peer.keys);
                (self.peer, self.keep_alive) = (*peer, (now, FIRST_KEEP_ALIVE))
            }
            Action::Listen(bearer) if !self.on_bearer => self.sockets.bearer = Some(bearer),
            Action::Listen(_) => {}
            Action::Indicate(indicator) => self.floor.indicator = indicator,
            Action::Expect(options, reply) => self.preset.expected = Some((options, reply)),
            Action::GiveUp(error) => self.give_up(error),
        }
    }

    fn receive(&mut self, channel: Channel, datagram: &[u8]) {
        let now = Instant::now();
        // A talker would hear itself on the bearer, so the server sends it the others directly.
        let bearer_counts = self.on_bearer && !self.floor.is_talking();
        match channel {
            Channel::Audio | Channel::BearerAudio(_)
                if matches!(channel, Channel::BearerAudio(_)) == bearer_counts =>
            {
                let format = if let Channel::BearerAudio(format) = channel {
                    format
                } else {
                    self.peer.format
                };
                if let Ok((header, payload)) = rtp::Header::parse(datagram)
                    && Some(header.ssrc) != self.floor.voice_ssrc()
                {
                    self.recorder
                        .lock()
                        .unwrap_or_else(PoisonError::into_inner)
                        .hear(format, &header, payload, now);
                }
            }
            Channel::Floor => {
                app::messages(datagram).for_each(|message| match message.session_kind() {
                    Some(kind) => self.follow(kind, &message),
                    None if self.call.is_some() => self.floor.receive(&message, now),
                    None => {}
                })
            }
            Channel::BearerFloor if self.on_bearer => {
                app::messages(datagram).for_each(|message| self.floor.receive(&message, now))
            }
            Channel::BearerControl => {
                let maps_us = |message: app::Message| {
                    message.mbms_kind() == Some(mbms::Kind::MapGroupToBearer)
                        && message
                            .mbms_fields()
                            .any(|field| Some(field) == self.group().map(mbms::Field::Group))
                };
                if !self.on_bearer && app::messages(datagram).any(maps_us) {
                    self.on_bearer = true;
                    self.floor.events.push(Event::OnMulticast);
                }
            }
            _ => {}
        }
    }

    fn expire(&mut self, now: Instant) {
        self.floor.expire(now);
        if now >= self.keep_alive.0 {
            self.keep_alive = (now + self.keep_alive.1, (4 * self.keep_alive.1).min(KEEP_ALIVE));
            let report = self.recorder.lock().unwrap_or_else(PoisonError::into_inner).report();
            self.sockets.send(Channel::Audio, &[], self.peer.audio);
            self.sockets.send(Channel::Floor, &[], self.peer.floor);
            let rtcp_port =
                SocketAddr::new(self.peer.audio.ip(), self.peer.audio.port().saturating_add(1));
            self.sockets.send(
                Channel::Floor,
                &packet(|out| rtcp::emit_receiver_report(self.peer.ssrc, report, out)),
                rtcp_port,
            );
        }
        if let Some(speech) =
            self.speech.take_if(|speech| now >= speech.started + FRAME_TIME * speech.frames_sent)
        {
            self.speak_frame(speech);
        }
    }

    fn speak_frame(&mut self, mut speech: Speech) {
        let Some(samples) = speech.samples.chunks(FRAME).nth(speech.frames_sent as usize) else {
            let _ = speech.reply.send(Ok(()));
            return;
        };
        let frame = std::array::from_fn(|at| samples.get(at).copied().unwrap_or(0));
        let frames_before =
            ((speech.started - self.started).as_millis() / FRAME_TIME.as_millis()) as u32;
        self.sequence = self.sequence.wrapping_add(1);
        let header = rtp::Header {
            marker: speech.frames_sent == 0,
            payload_type: self.peer.payload_type,
            sequence: self.sequence,
            timestamp: (frames_before + speech.frames_sent)
                .wrapping_mul(self.peer.format.frame_ticks()),
            ssrc: self.floor.voice_ssrc().unwrap_or(self.peer.ssrc),
        };
        let voice = packet(|out| {
            header.emit(out);
            out.bytes(speech.encoder.encode(&frame));
        });
        self.sockets.send(Channel::Audio, &voice, self.peer.audio);
        speech.frames_sent += 1;
        self.speech = Some(speech);
    }

    /// Sends what the floor has to say, and answers those who were waiting for it.
    fn settle(&mut self) {
        for message in self.floor.messages(self.peer.ssrc) {
            self.sockets.send(Channel::Floor, &message, self.peer.floor);
        }
        self.floor
            .events
            .drain(..)
            .for_each(|event| _ = self.call.as_ref().map(|call| call.events.try_send(event)));
        while let Some(outcome) = self.floor.outcome()
            && let Some(reply) = self.waiting_for_floor.pop()
        {
            let _ = reply.send(outcome);
        }
        if let Some(speech) = self.speech.take_if(|_| !self.floor.is_talking()) {
            let _ = speech.reply.send(Err(Error::NoFloor));
        }
    }
}
