//! The voice that reaches a listener's sockets, whether or not its client would play it.

use super::cluster::eventually;
use anyhow::{Context, Result};
use socket2::{Domain, Protocol, Socket, Type};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;
use talkplane_client::Call;
use talkplane_wire::rtp;
use tokio::net::UdpSocket;
use tokio::task::JoinSet;

/// The payload types that are RTCP's packet types (RFC 5761 section 4).
const RTCP: std::ops::RangeInclusive<u8> = 72..=76;
const UDP_HEADER: usize = 8;

/// One packet of voice.
#[derive(Clone, Copy)]
pub(super) struct Sound {
    pub(super) time: Instant,
    pub(super) node: Ipv4Addr,
    pub(super) ssrc: u32,
}

/// A copy of all voice that comes for one address, which is kept until this is dropped.
pub(super) struct Ear {
    heard: Arc<Mutex<Vec<Sound>>>,
    _task: JoinSet<()>,
}

impl Ear {
    /// Listens at a host's address, or at a multicast address that the host joins.
    pub(super) fn at(address: Ipv4Addr, host: Ipv4Addr) -> Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::RAW.nonblocking(), Some(Protocol::UDP))?;
        socket.bind(&SocketAddr::from((address, 0)).into())?;
        if address.is_multicast() {
            socket.join_multicast_v4(&address, &host)?;
        }
        let socket = UdpSocket::from_std(socket.into())?;
        let (heard, mut task) = (Arc::<Mutex<Vec<_>>>::default(), JoinSet::new());
        let own = heard.clone();
        task.spawn(async move {
            let mut packet = [0; 2048];
            while let Ok(length) = socket.recv(&mut packet).await {
                own.lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .extend(voice_in(&packet[..length]));
            }
        });
        Ok(Self { heard, _task: task })
    }

    pub(super) fn heard(&self) -> Vec<Sound> {
        self.heard.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// The voice in an IP packet, if that is what it has. SIP begins with a letter, which is not RTP's version.
fn voice_in(packet: &[u8]) -> Option<Sound> {
    let datagram = packet.get(4 * usize::from(packet.first()? & 0xf) + UDP_HEADER..)?;
    let (header, _) = rtp::Header::parse(datagram).ok()?;
    let node = <[u8; 4]>::try_from(packet.get(12..16)?).ok()?.into();
    let sound = Sound { time: Instant::now(), node, ssrc: header.ssrc.0 };
    (!RTCP.contains(&header.payload_type)).then_some(sound)
}

/// The seconds for which the first node was still heard once another was.
pub(super) fn seconds_of_two_nodes(heard: &[Sound]) -> f64 {
    let is_old = |sound: &&Sound| Some(sound.node) == heard.first().map(|first| first.node);
    let both = heard.iter().rfind(is_old).zip(heard.iter().find(|sound| !is_old(sound)));
    both.map_or(0.0, |(last, first)| last.time.saturating_duration_since(first.time).as_secs_f64())
}

pub(super) fn times_heard(call: &Call) -> Vec<Instant> {
    call.arrivals().iter().map(|packet| packet.time).collect()
}

/// Waits until a listener has heard something after `back`, and returns its longest silence since `start`, in seconds.
pub(super) async fn longest_silence(
    heard: impl Fn() -> Vec<Instant>,
    start: Instant,
    back: Instant,
) -> Result<f64> {
    let heard = eventually("voice", async || {
        Some(heard()).filter(|own| own.last().is_some_and(|last| *last > back)).context("none came")
    });
    let heard = heard.await?;
    let gaps = heard.windows(2).filter(|pair| pair[1] > start);
    Ok(gaps.map(|pair| (pair[1] - pair[0]).as_secs_f64()).fold(0.0, f64::max))
}
