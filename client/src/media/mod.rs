//! One session's media task: floor control, speaking, listening and keeping NAT bindings open.

mod bearer;
mod end_to_end;
mod floor;
mod leg;
mod multicast;
mod pre_established;
mod reception;
mod recorder;
mod selector;
mod sockets;
mod speech;

pub(crate) use bearer::{MbmsBearer, Subchannels};
pub(crate) use end_to_end::EndToEnd;
pub(crate) use leg::{About, Leg};
pub(crate) use multicast::Multicast;
pub(crate) use pre_established::{Expected, Occupancy, PreEstablished};
pub(crate) use recorder::Recorder;
pub(crate) use sockets::Sockets;

use crate::task::Reply;
use crate::voice::VoiceSink;
use crate::{CallOptions, Error, Event, Format, Mixdown, Options, Playout, VoicePacket};
use end_to_end::Unheard;
use floor::Participant;
use leg::{Attached, UserAction};
use pre_established::Verdict;
use selector::{Heard, Path};
use sockets::{Channel, packet};
use speech::{Coded, Speech, Spurt};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use talkplane_codec::FRAME;
use talkplane_wire::app;
use talkplane_wire::app::floor::Indicator;
use talkplane_wire::rtcp;
use talkplane_wire::rtp::{self, Ssrc};
use tokio::sync::mpsc;

/// The time after the first keep-alive, which may beat our SDP answer to the server.
const FIRST_KEEP_ALIVE: Duration = Duration::from_millis(50);
const KEEP_ALIVE: Duration = Duration::from_secs(5);
/// After how many packets without their key the user is told. A handset that has just signed in is about to get it.
const KEY_OVERDUE: u32 = 25;

/// What the SIP task tells a media task.
pub(crate) enum Action {
    /// The server has made a new offer.
    Update(Box<Peer>),
    Listen(Box<Multicast>),
    Indicate(Indicator),
    /// A call has been asked for on this pre-established session.
    Expect(Box<Expected>),
    /// The call that was asked for has been refused.
    GiveUp(Error),
    /// The user of the call is to be told of this.
    Report(Event),
}

/// The server's end of the call.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Peer {
    pub(crate) audio: SocketAddr,
    /// Where floor control goes. A full-duplex call's own session has none.
    pub(crate) floor: Option<SocketAddr>,
    pub(crate) format: Format,
    pub(crate) payload_type: u8,
    /// The SSRC that our floor messages carry.
    pub(crate) ssrc: Ssrc,
    /// The keys for voice and for floor control. They change only when the call moves to another node.
    pub(crate) keys: [Option<talkplane_srtp::Keys>; 2],
}

pub(crate) struct Media {
    sockets: Sockets,
    peer: Peer,
    call: Option<Attached>,
    pre_established: Option<PreEstablished>,
    records: bool,
    floor: Participant,
    waiting_for_floor: Vec<Reply<()>>,
    speech: Option<Speech>,
    /// The talk spurt of frames that are said as they come.
    spurt: Option<Spurt>,
    playouts: Vec<Playout>,
    mixdown: Option<Mixdown>,
    /// What tells this call's streams from other calls' in those, since an SSRC is unique only within a call.
    ssrc_mask: u32,
    sink: Option<VoiceSink>,
    sequence: u16,
    started: Instant,
    /// When the next keep-alive is due, and the time from then to the one after.
    keep_alive: (Instant, Duration),
    /// When the empty datagrams that follow a report are due again, soonest last.
    repeats: Vec<Instant>,
    multicast: Option<Box<Multicast>>,
    end_to_end: Option<EndToEnd>,
    /// How many packets in a row have come under a key that we lack.
    without_key: u32,
}

impl Media {
    pub(crate) fn new(mut sockets: Sockets, peer: Peer, client: &Options) -> Self {
        let now = Instant::now();
        sockets.protect(&peer);
        Self {
            sockets,
            peer,
            call: None,
            pre_established: None,
            records: client.record,
            floor: Participant::new(client.priority, &CallOptions::default(), now),
            waiting_for_floor: Vec::new(),
            speech: None,
            spurt: None,
            playouts: client.playouts.clone(),
            mixdown: client.mixdown.clone(),
            ssrc_mask: rand::random(),
            sink: None,
            sequence: rand::random(),
            started: now,
            keep_alive: (now, FIRST_KEEP_ALIVE),
            repeats: Vec::new(),
            multicast: None,
            end_to_end: None,
            without_key: 0,
        }
    }

    /// Protects the voice from end to end.
    pub(crate) fn protect_voice(&mut self, protection: EndToEnd) {
        self.end_to_end = Some(protection);
    }

    /// Makes this the media of a pre-established session, whose calls begin by Connect.
    pub(crate) fn pre_establish(&mut self, control: PreEstablished) {
        self.pre_established = Some(control);
    }

    /// Begins a call, and returns the user's end of it.
    pub(crate) fn begin(&mut self, about: About, options: &CallOptions) -> Leg {
        let implicit_request = options.implicit_request && !about.full_duplex;
        self.floor.reset(&CallOptions { implicit_request, ..options.clone() });
        let (leg, attached) = leg::pair(about, self.records);
        self.call = Some(attached);
        self.multicast = None;
        leg
    }

    fn end(&mut self) {
        (self.call, self.speech, self.sink, self.multicast) = (None, None, None, None);
        self.waiting_for_floor.clear();
        self.floor.reset(&CallOptions::default());
    }

    /// What is known of the current call.
    pub(crate) fn about(&self) -> Option<&About> {
        self.call.as_ref().map(Attached::about)
    }

    fn is_full_duplex(&self) -> bool {
        self.about().is_some_and(|call| call.full_duplex)
    }

    fn may_speak(&self) -> bool {
        self.floor.is_talking() || self.is_full_duplex()
    }

    /// Serves the session, and sets `has_heard` whenever the server sends it anything.
    pub(crate) async fn run(
        mut self,
        mut actions: mpsc::Receiver<Action>,
        has_heard: Arc<AtomicBool>,
    ) {
        let mut buffer = [0; 1500];
        loop {
            let (next_frame, multicast) =
                (self.speech.as_ref().map(Speech::deadline), self.multicast.as_ref());
            let bearer = multicast.map(|own| &own.bearer);
            let wake =
                [next_frame, self.floor.deadline(), multicast.and_then(|own| own.deadline())]
                    .into_iter()
                    .flatten()
                    .chain(self.repeats.last().copied())
                    .fold(self.keep_alive.0, Instant::min);
            tokio::select! {
                // What the agent says of a REFER must be known before the Connect that follows it.
                biased;
                Some(action) = actions.recv() => self.act(action),
                Some(action) = async { self.call.as_mut()?.next_action().await } => self.act_for_user(action),
                () = tokio::time::sleep_until(wake.into()) => self.expire(Instant::now()),
                (channel, len) = self.sockets.receive(&mut buffer, self.peer.audio.ip(), bearer) => {
                    // A bearer carries a group's calls whether or not the server has this session.
                    has_heard.fetch_or(matches!(channel, Channel::Audio | Channel::Floor), Relaxed);
                    self.receive(channel, &mut buffer[..len]);
                }
            }
            self.settle();
        }
    }

    fn act_for_user(&mut self, action: UserAction) {
        let now = Instant::now();
        match action {
            UserAction::Press(reply) if self.is_full_duplex() => _ = reply.send(Ok(())),
            UserAction::Press(reply) => {
                self.floor.press(now);
                self.waiting_for_floor.push(reply);
            }
            UserAction::Speak(samples, reply) => {
                self.speech = Some(Speech {
                    samples,
                    spurt: Spurt::new(self.peer.format, self.started, now),
                    reply,
                });
            }
            UserAction::Say(frame, reply) => _ = reply.send(self.say(&frame, now)),
            UserAction::Relay(voice) if self.may_speak() => {
                let VoicePacket { marker, sequence, timestamp, payload, .. } = voice;
                self.send_voice(marker, sequence, timestamp, &payload);
            }
            UserAction::Relay(_) => {}
            UserAction::Tap(sink) => self.sink = Some(sink),
            UserAction::Release => self.floor.release(now),
        }
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Update(peer) => {
                if peer.floor != self.peer.floor || peer.keys != self.peer.keys {
                    self.floor.follow_move();
                    self.sockets.protect(&peer);
                } else if self.sockets.is_out_of_streams() {
                    self.sockets.protect(&peer);
                }
                self.peer = *peer;
                self.keep_alive = (Instant::now(), FIRST_KEEP_ALIVE);
            }
            // An announcement that names no group is for some other call, if ours has its bearer.
            Action::Listen(new)
                if new.is_ours() || self.multicast.as_ref().is_none_or(|old| !old.is_ours()) =>
            {
                self.multicast = Some(new)
            }
            Action::Listen(_) => {}
            Action::Report(event) => self.call.iter().for_each(|call| call.report(event.clone())),
            Action::Indicate(indicator) => self.floor.indicate(indicator),
            Action::Expect(call) => {
                if let Some(control) = &mut self.pre_established {
                    control.expect(*call);
                }
            }
            Action::GiveUp(error) => {
                if let Some(control) = &mut self.pre_established {
                    control.give_up(error);
                }
            }
        }
    }

    fn receive(&mut self, channel: Channel, datagram: &mut [u8]) {
        let now = Instant::now();
        let is_of_our_bearer = |(multicast, call): (&mut Box<Multicast>, &Attached)| {
            multicast.receive(channel, datagram, &call.about().group, now)
        };
        if !matches!(channel, Channel::Audio | Channel::Floor)
            && !self.multicast.as_mut().zip(self.call.as_ref()).is_some_and(is_of_our_bearer)
        {
            return;
        }
        match channel {
            Channel::Audio => self.hear(Path::Unicast, self.peer.format, datagram, now),
            // A talker would hear itself on the bearer, so the server sends it the others directly.
            Channel::BearerAudio(format) if !self.floor.is_talking() => {
                self.hear(Path::Bearer, format, datagram, now)
            }
            Channel::Floor => {
                for message in app::messages(datagram) {
                    if message.session_kind().is_some() {
                        self.receive_call_control(&message);
                    } else if self.call.is_some() && !self.is_full_duplex() {
                        self.floor.receive(&message, now);
                    }
                }
            }
            Channel::BearerFloor => {
                app::messages(datagram).for_each(|message| self.floor.receive(&message, now))
            }
            _ => {}
        }
    }

    fn hear(&mut self, path: Path, format: Format, packet: &mut [u8], now: Instant) {
        let Some(call) = &self.call else { return };
        let whole = packet.len();
        let opened = self.end_to_end.as_mut().map_or(Ok(whole), |own| own.unprotect(packet));
        self.without_key =
            if opened == Err(Unheard::NoKey) { self.without_key.saturating_add(1) } else { 0 };
        if self.without_key == KEY_OVERDUE {
            call.report(Event::NoKey);
        }
        let Ok(Ok((header, payload))) = opened.map(|len| rtp::Header::parse(&packet[..len])) else {
            return;
        };
        if Some(header.ssrc) == self.floor.voice_ssrc() {
            return;
        }
        let heard = Heard { format, header, payload: payload.into(), arrived: now };
        // Voice that is protected from end to end is the same on both paths, so its numbers show a repeat.
        match self.multicast.as_mut().filter(|_| self.end_to_end.is_none()) {
            Some(multicast) => {
                let chosen = multicast.selector.offer(path, heard.repacked(self.peer.format));
                chosen.into_iter().for_each(|heard| self.play(heard));
            }
            None => self.play(heard),
        }
    }

    /// Passes a packet on to all that take what is heard.
    fn play(&self, Heard { format, header, payload, arrived }: Heard) {
        let Some(call) = &self.call else { return };
        let among_all = rtp::Header { ssrc: rtp::Ssrc(header.ssrc.0 ^ self.ssrc_mask), ..header };
        self.playouts.iter().for_each(|playout| playout.hear(format, &among_all, &payload));
        call.recorder().hear(format, &header, &payload, arrived);
        self.mixdown.iter().for_each(|mixdown| mixdown.hear(format, &among_all, &payload, arrived));
        if let Some(sink) = &self.sink {
            let rtp::Header { marker, sequence, timestamp, ssrc, .. } = header;
            sink(VoicePacket {
                ssrc: ssrc.0,
                sequence,
                timestamp,
                marker,
                payload: payload.into(),
            });
        }
    }

    fn receive_call_control(&mut self, message: &app::Message) {
        let Some(mut control) = self.pre_established.take() else { return };
        let verdict = control.receive(message, |about, options| self.begin(about, options));
        self.pre_established = Some(control);
        let Some(verdict) = verdict else { return };
        if !matches!(verdict, Verdict::Accepted) {
            self.end();
        }
        self.send_on_floor_channel(&verdict.acknowledgement(self.peer.ssrc));
    }

    fn send_on_floor_channel(&self, datagram: &[u8]) {
        if let Some(floor) = self.peer.floor {
            self.sockets.send(Channel::Floor, datagram, floor);
        }
    }

    fn open_ports(&self) {
        self.sockets.send(Channel::Audio, &[], self.peer.audio);
        self.send_on_floor_channel(&[]);
    }

    fn expire(&mut self, now: Instant) {
        self.floor.expire(now);
        if now >= self.keep_alive.0 {
            self.keep_alive = (now + self.keep_alive.1, (4 * self.keep_alive.1).min(KEEP_ALIVE));
            let report = self.call.as_ref().and_then(|call| call.recorder().report());
            let rtcp_port =
                SocketAddr::new(self.peer.audio.ip(), self.peer.audio.port().saturating_add(1));
            self.sockets.send(
                Channel::Floor,
                &packet(|out| rtcp::emit_receiver_report(self.peer.ssrc, report, out)),
                rtcp_port,
            );
            self.open_ports();
            // After a NAT's change, the server heeds only those that it reads after the report, and wants two.
            self.repeats = vec![now + 2 * FIRST_KEEP_ALIVE, now + FIRST_KEEP_ALIVE];
        } else if self.repeats.pop_if(|at| now >= *at).is_some() {
            self.open_ports();
        }
        if let Some(multicast) = &mut self.multicast {
            multicast.expire(now);
            multicast.selector.expire(now).into_iter().for_each(|heard| self.play(heard));
        }
        if let Some(mut speech) = self.speech.take_if(|speech| now >= speech.deadline()) {
            match speech.next(now).map(|frame| self.send_frame(frame)) {
                Some(Ok(())) => self.speech = Some(speech),
                outcome => _ = speech.reply.send(outcome.unwrap_or(Ok(()))),
            }
        }
    }

    /// Says one frame now, unless a recording is being said.
    fn say(&mut self, frame: &[i16; FRAME], now: Instant) -> Result<(), Error> {
        if !self.may_speak() {
            return Err(Error::NoFloor);
        } else if self.speech.is_some() {
            return Ok(());
        }
        let format = self.peer.format;
        self.spurt.take_if(|spurt| !spurt.goes_on(format, now));
        let frame = self
            .spurt
            .get_or_insert_with(|| Spurt::new(format, self.started, now))
            .code(frame, now);
        self.send_frame(frame)
    }

    fn send_frame(&mut self, Coded { marker, timestamp, payload }: Coded) -> Result<(), Error> {
        self.sequence = self.sequence.wrapping_add(1);
        let is_sent = self.send_voice(marker, self.sequence, timestamp, &payload);
        is_sent
            .then_some(())
            .ok_or_else(|| Error::Invalid("nothing can be said without the group's key".into()))
    }

    /// Sends one packet of voice. False if it must be protected from end to end, and the key is missing.
    fn send_voice(&mut self, marker: bool, sequence: u16, timestamp: u32, payload: &[u8]) -> bool {
        let (payload_type, ssrc) =
            (self.peer.payload_type, self.floor.voice_ssrc().unwrap_or(self.peer.ssrc));
        let voice = packet(|out| {
            rtp::Header { marker, payload_type, sequence, timestamp, ssrc }.emit(out);
            out.bytes(payload);
        });
        let voice = match &mut self.end_to_end {
            Some(protection) => protection.protect(&voice),
            None => Some(voice),
        };
        voice.map(|voice| self.sockets.send(Channel::Audio, &voice, self.peer.audio)).is_some()
    }

    /// Sends what the floor has to say, and answers those who were waiting for it.
    fn settle(&mut self) {
        for message in self.floor.messages(self.peer.ssrc) {
            self.send_on_floor_channel(&message);
        }
        let may_speak = self.may_speak();
        self.call.iter().for_each(|call| call.set_floor(may_speak, self.floor.is_shared()));
        self.spurt.take_if(|_| !may_speak);
        if let Some((is_listening, call)) =
            self.multicast.as_mut().and_then(|own| own.settle()).zip(self.call.as_ref())
        {
            call.report(if is_listening {
                Event::OnMulticast
            } else {
                Event::OnUnicast("the multicast bearer is lost".into())
            });
        }
        for event in self.floor.events() {
            if let Some(call) = &self.call {
                call.report(event);
            }
        }
        while let Some(outcome) = self.floor.outcome()
            && let Some(reply) = self.waiting_for_floor.pop()
        {
            let _ = reply.send(outcome);
        }
        if let Some(speech) = self.speech.take_if(|_| !may_speak) {
            let _ = speech.reply.send(Err(Error::NoFloor));
        }
    }
}
