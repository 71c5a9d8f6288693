//! A call's UDP sockets, unicast and multicast.

use super::Peer;
use crate::Format;
use socket2::{Domain, Socket, Type};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::Poll;
use talkplane_srtp::{Keys, Kind, Master, Numbering, OVERHEAD, Receiver, Sender};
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
}

/// The datagram that `write` emits.
pub(super) fn packet(write: impl FnOnce(&mut Writer)) -> Vec<u8> {
    let mut buffer = [0; 512];
    let mut out = Writer::new(&mut buffer);
    write(&mut out);
    out.finish().map(|packet| packet.to_vec()).unwrap_or_default()
}

/// The three subchannels of a multicast bearer.
pub(crate) struct MbmsBearer {
    sockets: [(Channel, UdpSocket); 3],
    /// What opens the Map messages and floor control of a protected bearer.
    receivers: Option<[Receiver; 2]>,
}

impl MbmsBearer {
    /// Joins the voice, floor control and general-purpose subchannel, on `interface`.
    ///
    /// A protected bearer has the `keys` of its Map messages and of its floor control.
    pub(crate) fn join(
        [audio, floor, control]: [SocketAddr; 3],
        format: Format,
        interface: IpAddr,
        keys: Option<(Master, Master)>,
    ) -> io::Result<Self> {
        let join = |group: SocketAddr| {
            let socket = Socket::new(Domain::for_address(group), Type::DGRAM.nonblocking(), None)?;
            socket.set_reuse_address(true)?;
            socket.bind(&group.into())?;
            match (group.ip(), interface) {
                (IpAddr::V4(group), IpAddr::V4(interface)) => {
                    socket.join_multicast_v4(&group, &interface)?
                }
                (IpAddr::V4(group), _) => socket.join_multicast_v4(&group, &[0; 4].into())?,
                (IpAddr::V6(group), _) => socket.join_multicast_v6(&group, 0)?,
            }
            UdpSocket::from_std(socket.into())
        };
        let receivers =
            keys.map(|keys| [keys.0, keys.1].map(|key| Receiver::new(&key, Kind::Rtcp)));
        Ok(Self {
            receivers,
            sockets: [
                (Channel::BearerControl, join(control)?),
                (Channel::BearerFloor, join(floor)?),
                (Channel::BearerAudio(format), join(audio)?),
            ],
        })
    }
}

pub(crate) struct Sockets {
    unicast: [(Channel, UdpSocket); 2],
    bearer: Option<MbmsBearer>,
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
                bearer: None,
                senders: Default::default(),
                receivers: Default::default(),
                keys: [None; 2],
                numbering: Numbering::random(),
            },
            addresses,
        ))
    }

    pub(super) fn listen_to(&mut self, bearer: MbmsBearer) {
        self.bearer = Some(bearer);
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
    fn open(&self, channel: Channel, datagram: &mut [u8]) -> Option<usize> {
        let of_bearer = |index: usize| Some(&self.bearer.as_ref()?.receivers.as_ref()?[index]);
        let receiver = match channel {
            Channel::Audio => self.receivers[0].as_ref(),
            Channel::Floor => self.receivers[1].as_ref(),
            Channel::BearerControl => of_bearer(0),
            Channel::BearerFloor => of_bearer(1),
            Channel::BearerAudio(_) => None,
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

    /// Waits for a datagram from `server`, or on the bearer. Control comes before voice.
    pub(super) async fn receive(&self, buffer: &mut [u8], server: IpAddr) -> (Channel, usize) {
        std::future::poll_fn(|context| {
            for (channel, socket) in
                self.bearer.iter().flat_map(|bearer| &bearer.sockets).chain(&self.unicast)
            {
                let mut read = ReadBuf::new(buffer);
                while let Poll::Ready(source) = socket.poll_recv_from(context, &mut read) {
                    if source.is_ok_and(|source| {
                        source.ip() == server || !matches!(channel, Channel::Audio | Channel::Floor)
                    }) && let Some(len) = self.open(*channel, read.filled_mut())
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
