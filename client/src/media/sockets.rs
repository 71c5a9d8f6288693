//! A call's UDP sockets, unicast and multicast.

use super::Peer;
use super::bearer::MbmsBearer;
use crate::Format;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::Poll;
use talkplane_srtp::{Keys, Kind, Numbering, OVERHEAD, Receiver, Sender};
use talkplane_wire::{Writer, rtcp};
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    Audio,
    Floor,
    BearerAudio(Format),
    BearerFloor,
    BearerControl,
    BearerHeartbeat,
}

/// The datagram that `write` emits.
pub(super) fn packet(write: impl FnOnce(&mut Writer)) -> Vec<u8> {
    let mut buffer = [0; 512];
    let mut out = Writer::new(&mut buffer);
    write(&mut out);
    out.finish().map(|packet| packet.to_vec()).unwrap_or_default()
}

pub(crate) struct Sockets {
    unicast: [(Channel, UdpSocket); 2],
    /// The SRTP state for voice, for floor control, and for our reports on the voice.
    senders: [Option<Sender>; 3],
    receivers: [Option<Receiver>; 2],
    keys: [Option<Keys>; 2],
    /// Where our floor messages' indices begin under a CSK, which our other sessions and the server send under too.
    numbering: Numbering,
}

impl Sockets {
    /// Opens a voice and a floor control socket, and returns their addresses in that order.
    pub(crate) fn bind(host: IpAddr) -> io::Result<(Self, [SocketAddr; 2])> {
        let open = || {
            let socket = std::net::UdpSocket::bind((host, 0))?;
            socket.set_nonblocking(true)?;
            UdpSocket::from_std(socket)
        };
        let (audio, floor) = (open()?, open()?);
        let addresses = [audio.local_addr()?, floor.local_addr()?];
        Ok((
            Self {
                unicast: [(Channel::Floor, floor), (Channel::Audio, audio)],
                senders: Default::default(),
                receivers: Default::default(),
                keys: [None; 2],
                numbering: Numbering::random(),
            },
            addresses,
        ))
    }

    /// Sets the keys of voice and of floor control. A key that stays keeps its counters.
    pub(super) fn protect(&mut self, &Peer { keys: [voice, floor], ssrc, .. }: &Peer) {
        let numbering = self.numbering.with_ssrc(ssrc.0);
        let is_shared = |keys: &Keys| keys.send == keys.receive;
        let [old_voice, old_floor] = std::mem::replace(&mut self.keys, [voice, floor]);
        let streams = [
            (voice, old_voice, Kind::Rtp),
            (floor, old_floor, Kind::Rtcp),
            (voice, old_voice, Kind::Rtcp),
        ];
        for (sender, (keys, old, kind)) in self.senders.iter_mut().zip(streams) {
            if keys.map(|keys| keys.send) != old.map(|keys| keys.send) {
                *sender = keys.map(|keys| {
                    if is_shared(&keys) {
                        Sender::numbered(&keys.send, numbering)
                    } else {
                        Sender::new(&keys.send, kind)
                    }
                });
            }
        }
        for (receiver, (keys, old, kind)) in self.receivers.iter_mut().zip(streams) {
            if let Some(keys) = keys.filter(is_shared) {
                // After a move the server counts anew, under the same key.
                *receiver = Some(Receiver::opposite(&keys.receive, numbering));
            } else if keys.map(|keys| keys.receive) != old.map(|keys| keys.receive) {
                *receiver = keys.map(|keys| Receiver::new(&keys.receive, kind));
            }
        }
    }

    /// Whether floor control could not come with another SSRC, as it does under a CSK after each restart of the server.
    pub(super) fn is_out_of_streams(&self) -> bool {
        self.receivers[1].as_ref().is_some_and(Receiver::is_full)
    }

    /// The length of a datagram once it is decrypted, unless it is forged or replayed.
    fn open(
        &self,
        channel: Channel,
        datagram: &mut [u8],
        bearer: Option<&MbmsBearer>,
    ) -> Option<usize> {
        let receiver = match channel {
            Channel::Audio => self.receivers[0].as_ref(),
            Channel::Floor => self.receivers[1].as_ref(),
            _ => bearer?.receiver(channel),
        };
        match receiver {
            Some(receiver) => receiver.unprotect(datagram).ok().map(<[u8]>::len),
            None => Some(datagram.len()),
        }
    }

    /// Protects and sends a datagram. One that cannot be sent now is lost, as it might be on the way.
    pub(super) fn send(&self, channel: Channel, datagram: &[u8], to: SocketAddr) {
        let stream = if channel == Channel::Audio {
            0
        } else {
            1 + usize::from(datagram.get(1) != Some(&rtcp::APP))
        };
        let mut buffer = [datagram, &[0; OVERHEAD]].concat();
        let sender = self.senders[stream].as_ref().filter(|_| !datagram.is_empty());
        let datagram =
            sender.map_or(Some(datagram), |sender| sender.protect(&mut buffer, datagram.len(), 1));
        if let Some(((_, socket), datagram)) =
            self.unicast.iter().find(|(own, _)| *own == channel).zip(datagram)
        {
            let _ = socket2::SockRef::from(socket).send_to(datagram, &to.into());
        }
    }

    /// Waits for a datagram from `server`, or on the bearer. On each, control comes before voice.
    pub(super) async fn receive(
        &self,
        buffer: &mut [u8],
        server: IpAddr,
        bearer: Option<&MbmsBearer>,
    ) -> (Channel, usize) {
        std::future::poll_fn(|context| {
            for (channel, socket) in
                self.unicast.iter().chain(bearer.iter().flat_map(|bearer| &bearer.sockets))
            {
                let mut read = ReadBuf::new(buffer);
                while let Poll::Ready(source) = socket.poll_recv_from(context, &mut read) {
                    if source.is_ok_and(|source| {
                        source.ip() == server || !matches!(channel, Channel::Audio | Channel::Floor)
                    }) && let Some(len) = self.open(*channel, read.filled_mut(), bearer)
                    {
                        return Poll::Ready((*channel, len));
                    }
                    read.clear();
                }
            }
            Poll::Pending
        })
        .await
    }
}
