//! One browser's WebRTC connection: ICE, DTLS, its tracks and its data channel.

use crate::ice::{Inbound, Path, Route, Routes};
use crate::splicer::Stamp;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;
use str0m::change::SdpOffer;
use str0m::channel::ChannelId;
use str0m::format::Codec;
use str0m::media::{Direction, MediaAdded, MediaKind, Mid, Pt};
use str0m::net::{Protocol, Receive, TcpType};
use str0m::rtp::RtpWrite;
use str0m::{Candidate, Event, IceCreds, Input, Output, Rtc, RtcError};
use talkplane_client::VoicePacket;
use tokio::sync::mpsc;

/// The most tracks that a page may play.
const MAX_TRACKS: usize = 64;
/// The most paths that are kept to one browser. The one that was checked longest ago makes room.
const MAX_PATHS: usize = 32;
/// The most bytes of messages that a page may leave unread.
const MAX_UNREAD: usize = 1 << 20;
/// The most bytes in one message.
const LONGEST_MESSAGE: u32 = 256 << 10;

/// What has come of a browser's packets.
pub(crate) enum Happening {
    /// The data channel is open.
    Opened,
    Message(Vec<u8>),
    Voice(VoicePacket),
    /// The connection is over, and for this fault if it did not end in order.
    Ended(Option<String>),
}

pub(crate) struct Peer {
    rtc: Rtc,
    route: Route,
    /// The paths whose connectivity checks were genuine, the latest last.
    paths: Vec<Path>,
    /// The candidate that every packet is said to have come to, since a NAT or a wildcard hides which it was.
    local: SocketAddr,
    /// The tracks that the page plays.
    tracks: Vec<Mid>,
    channel: Option<ChannelId>,
    deadline: Instant,
    happenings: VecDeque<Happening>,
    /// How many packets have had no room on their path, and have yet to be counted.
    unsent: usize,
}

fn candidates(address: SocketAddr) -> impl Iterator<Item = Candidate> {
    let udp = Candidate::builder().udp().host(address).build();
    let tcp = Candidate::builder().tcp().tcptype(TcpType::Passive).host(address).build();
    [udp, tcp].into_iter().flatten()
}

impl Peer {
    /// Takes a page's offer. Returns the connection, where its packets come, and the answer.
    ///
    /// We are ICE-lite (RFC 8445 2.5): we send only to addresses from which a genuine check has come.
    pub(crate) fn answer(
        offer: &str,
        addresses: &[SocketAddr],
        routes: &Arc<Routes>,
        now: Instant,
    ) -> Result<(Self, mpsc::Receiver<Inbound>, String), String> {
        if offer.lines().filter(|line| line.starts_with("m=")).count() > MAX_TRACKS + 2 {
            return Err(format!("it has more than {MAX_TRACKS} tracks"));
        }
        // A candidate would let a page name an address that it has not shown to be its own.
        let lines = offer.lines().filter(|line| !line.starts_with("a=candidate:"));
        let offer = String::from_iter(lines.flat_map(|line| [line, "\r\n"]));
        let offer = SdpOffer::from_sdp_string(&offer).map_err(|error| error.to_string())?;
        let credentials = IceCreds::new();
        let (route, packets) = routes.open(credentials.ufrag.clone());
        let mut rtc = Rtc::builder()
            .set_ice_lite(true)
            .set_local_ice_credentials(credentials)
            .set_rtp_mode(true)
            .clear_codecs()
            .enable_opus(true, false)
            .clear_extension_map()
            .set_extension(1, str0m::rtp::Extension::RtpMid)
            .set_sctp_max_buffered_amount(MAX_UNREAD)
            .set_sctp_max_message_size(LONGEST_MESSAGE)
            .build(now);
        let accepted = addresses.iter().flat_map(|&address| candidates(address));
        let accepted =
            Vec::from_iter(accepted.filter_map(|own| Some(rtc.add_local_candidate(own)?.addr())));
        let local = *accepted.first().ok_or("the gateway has no address")?;
        let answer = rtc.sdp_api().accept_offer(offer).map_err(|error| error.to_string())?;
        let (paths, tracks, happenings) = Default::default();
        let mut peer = Self {
            rtc,
            route,
            paths,
            local,
            tracks,
            channel: None,
            deadline: now,
            happenings,
            unsent: 0,
        };
        peer.drain(Ok(()));
        Ok((peer, packets, answer.to_sdp_string()))
    }

    /// How many tracks the page plays. It is known once the data channel is open.
    pub(crate) fn track_count(&self) -> usize {
        self.tracks.len()
    }

    /// The media ID by which the page knows a track.
    pub(crate) fn mid(&self, track: usize) -> String {
        self.tracks.get(track).map(Mid::to_string).unwrap_or_default()
    }

    /// When [`Peer::advance`] next has something to do.
    pub(crate) fn deadline(&self) -> Instant {
        self.deadline
    }

    pub(crate) fn poll(&mut self) -> Option<Happening> {
        self.happenings.pop_front()
    }

    /// Takes the count of the packets that their path had no room for.
    pub(crate) fn take_unsent(&mut self) -> usize {
        std::mem::take(&mut self.unsent)
    }

    pub(crate) fn advance(&mut self, now: Instant) {
        if now >= self.deadline {
            let outcome = self.rtc.handle_input(Input::Timeout(now));
            self.drain(outcome);
        }
    }

    /// Takes in a packet. False if it is not from the browser, as far as can be told before it is decrypted.
    pub(crate) fn receive(&mut self, Inbound { path, bytes }: Inbound, now: Instant) -> bool {
        let (protocol, source) = path.end();
        let Ok(receive) = Receive::new(protocol, source, self.local, &bytes) else { return false };
        let input = Input::Receive(now, receive);
        let is_check = bytes.first().is_some_and(|first| *first <= 3);
        let is_known = self.paths.iter().any(|own| own.end() == path.end());
        let is_theirs =
            if is_check { self.rtc.accepts(&input) && self.learn(path) } else { is_known };
        if is_theirs {
            // A packet that cannot be used ends nothing, since anyone on the path can forge one.
            let _ = self.rtc.handle_input(input);
            self.drain(Ok(()));
        }
        is_theirs
    }

    /// Keeps a path that a genuine check has come by. False if its source is another browser's.
    fn learn(&mut self, path: Path) -> bool {
        self.paths.retain(|own| own.end() != path.end());
        if self.paths.len() >= MAX_PATHS
            && let Path::Udp { remote, .. } = self.paths.remove(0)
        {
            self.route.give_up(remote);
        }
        let is_ours = !matches!(path, Path::Udp { remote, .. } if !self.route.claim(remote));
        self.paths.extend(is_ours.then_some(path));
        is_ours
    }

    /// Sends a message, once the data channel is open. A page that has left too many unread is cut off.
    pub(crate) fn send_message(&mut self, text: &[u8]) {
        let Some(mut channel) = self.channel.and_then(|id| self.rtc.channel(id)) else { return };
        let written = channel.write(false, text);
        if matches!(written, Ok(false)) {
            self.happenings
                .push_back(Happening::Ended(Some("it does not read its messages".into())));
        }
        self.drain(written.map(drop));
    }

    pub(crate) fn send_voice(
        &mut self,
        track: usize,
        stamp: Stamp,
        payload: Arc<[u8]>,
        now: Instant,
    ) {
        let (Some(&mid), Some(opus)) = (self.tracks.get(track), self.opus()) else { return };
        let packet = RtpWrite::new(opus, stamp.index.into(), stamp.timestamp, now, payload);
        if let Some(stream) = self.rtc.direct_api().stream_tx_by_mid(mid, None) {
            stream.write_rtp(packet.marker(stamp.marker));
        }
        // The packet leaves only when the connection is next given the time.
        let outcome = self.rtc.handle_input(Input::Timeout(now));
        self.drain(outcome);
    }

    /// The payload type that the page has given Opus.
    fn opus(&self) -> Option<Pt> {
        self.rtc.codec_config().find(|own| own.spec().codec == Codec::Opus).map(|own| own.pt())
    }

    /// Sends and notes all that a change to the connection has led to, as must be done before the next.
    fn drain(&mut self, mut outcome: Result<(), RtcError>) {
        while outcome.is_ok() {
            match self.rtc.poll_output() {
                Ok(Output::Timeout(deadline)) => {
                    self.deadline = deadline;
                    return;
                }
                Ok(Output::Transmit(packet)) => {
                    self.transmit(packet.proto, packet.destination, packet.contents.into())
                }
                Ok(Output::Event(event)) => self.note(event),
                Err(error) => outcome = Err(error),
            }
        }
        self.happenings.push_back(Happening::Ended(outcome.err().map(|error| error.to_string())));
    }

    fn transmit(&mut self, protocol: Protocol, to: SocketAddr, packet: Vec<u8>) {
        let path = self.paths.iter().rev().find(|own| own.end() == (protocol, to));
        self.unsent += usize::from(!path.is_some_and(|path| path.send(packet)));
    }

    fn note(&mut self, event: Event) {
        let happening = match event {
            Event::MediaAdded(MediaAdded {
                mid,
                kind: MediaKind::Audio,
                direction: Direction::SendOnly,
                ..
            }) => {
                return self.tracks.push(mid);
            }
            Event::ChannelOpen(id, _) if self.channel.is_none() => {
                self.channel = Some(id);
                Happening::Opened
            }
            Event::ChannelOpen(..) => {
                Happening::Ended(Some("it has opened a second data channel".into()))
            }
            Event::ChannelData(message) => Happening::Message(message.data),
            Event::ChannelClose(_) | Event::Closed => Happening::Ended(None),
            Event::RtpPacket(packet) => Happening::Voice(VoicePacket {
                ssrc: *packet.header.ssrc,
                sequence: packet.header.sequence_number,
                timestamp: packet.header.timestamp,
                marker: packet.header.marker,
                payload: packet.payload,
            }),
            _ => return,
        };
        self.happenings.push_back(happening);
    }
}
