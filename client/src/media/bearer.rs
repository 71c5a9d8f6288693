//! The sockets of a call's multicast bearer.

use super::sockets::Channel;
use crate::Format;
use socket2::{Domain, Socket, Type};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::AsRawFd;
use talkplane_sip::transport::interface_of;
use talkplane_srtp::{Kind, Master, Receiver};
use tokio::net::UdpSocket;

/// A bearer as its announcement describes it.
pub(crate) struct Subchannels<'a> {
    /// Where its voice, its floor control and its Map messages go.
    pub(crate) addresses: [SocketAddr; 3],
    pub(crate) format: Format,
    /// The only hosts that it comes from, if it is source-specific.
    pub(crate) sources: &'a [IpAddr],
}

/// A bearer that has been joined.
pub(crate) struct MbmsBearer {
    /// Voice is read before the heartbeat that counts it.
    pub(super) sockets: [(Channel, UdpSocket); 4],
    /// What opens the Map messages and floor control of a protected bearer.
    receivers: Option<[Receiver; 2]>,
}

impl MbmsBearer {
    /// Joins a bearer on the interface that has the address `own`.
    ///
    /// A protected bearer has the `keys` of its Map messages and of its floor control.
    pub(crate) fn join(
        bearer: &Subchannels,
        own: IpAddr,
        keys: Option<(Master, Master)>,
    ) -> io::Result<Self> {
        let [audio, floor, control] = bearer.addresses;
        let heartbeat = SocketAddr::new(audio.ip(), audio.port().saturating_add(1));
        let join = |group| UdpSocket::from_std(member_of(group, bearer.sources, own)?.into());
        Ok(Self {
            receivers: keys.map(|keys| [keys.0, keys.1].map(|key| Receiver::new(&key, Kind::Rtcp))),
            sockets: [
                (Channel::BearerControl, join(control)?),
                (Channel::BearerFloor, join(floor)?),
                (Channel::BearerAudio(bearer.format), join(audio)?),
                (Channel::BearerHeartbeat, join(heartbeat)?),
            ],
        })
    }

    /// What opens a channel's packets, if they are protected.
    pub(super) fn receiver(&self, channel: Channel) -> Option<&Receiver> {
        let [subchannel, floor] = self.receivers.as_ref()?;
        match channel {
            Channel::BearerControl | Channel::BearerHeartbeat => Some(subchannel),
            Channel::BearerFloor => Some(floor),
            _ => None,
        }
    }
}

/// A socket that has joined a group: for each of its sources (RFC 4607), or without any for all.
fn member_of(group: SocketAddr, sources: &[IpAddr], own: IpAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(group), Type::DGRAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    match group.ip() {
        IpAddr::V4(host) => {
            let own = if let IpAddr::V4(own) = own { own } else { Ipv4Addr::UNSPECIFIED };
            socket.bind(&group.into())?;
            if sources.is_empty() {
                socket.join_multicast_v4(&host, &own)?;
            }
            for source in sources {
                let IpAddr::V4(source) = source else { continue };
                socket.join_ssm_v4(source, &host, &own)?;
            }
        }
        IpAddr::V6(host) => {
            let interface = interface_of(own).unwrap_or(0);
            // A group of the link's scope can be bound only with its interface.
            socket.bind(&SocketAddrV6::new(host, group.port(), 0, interface).into())?;
            if sources.is_empty() {
                socket.join_multicast_v6(&host, interface)?;
            }
            for source in sources {
                let IpAddr::V6(source) = source else { continue };
                join_ssm_v6(&socket, *source, host, interface)?;
            }
        }
    }
    Ok(socket)
}

/// Joins one source of an IPv6 group (RFC 3678 5.1.2), which `socket2` does only for IPv4.
#[allow(unsafe_code)]
fn join_ssm_v6(
    socket: &Socket,
    source: Ipv6Addr,
    group: Ipv6Addr,
    interface: u32,
) -> io::Result<()> {
    let storage = |host: Ipv6Addr| {
        let mut storage = socket2::SockAddr::from(SocketAddrV6::new(host, 0, 0, 0)).as_storage();
        // SAFETY: `sockaddr_storage` is one of the platform's address types, and the very one that is wrapped.
        *unsafe { storage.view_as::<libc::sockaddr_storage>() }
    };
    let request = libc::group_source_req {
        gsr_interface: interface,
        gsr_group: storage(group),
        gsr_source: storage(source),
    };
    let (option, length) =
        (libc::MCAST_JOIN_SOURCE_GROUP, size_of_val(&request) as libc::socklen_t);
    // SAFETY: the socket is open, and the kernel only reads the request, which has this length and outlives the call.
    let status = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_IPV6,
            option,
            (&raw const request).cast(),
            length,
        )
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
