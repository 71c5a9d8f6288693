//! Datagrams on a socket that is bound to every address. A reply must leave from the one that its request came to.

use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

/// Has the kernel say which address each datagram came to.
pub fn prepare(socket: &UdpSocket, is_ipv4: bool) -> io::Result<()> {
    let outcome = if is_ipv4 {
        setsockopt(socket, sockopt::Ipv4PacketInfo, &true)
    } else {
        setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true)
    };
    Ok(outcome?)
}

/// Reads a datagram. Returns its length, its source, and our address at which it came.
pub fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr, IpAddr)> {
    let (mut vectors, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(in6_pktinfo));
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut vectors,
        Some(&mut control),
        MsgFlags::empty(),
    )?;
    let local = message.cmsgs()?.find_map(|option| match option {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(IpAddr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()))
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(IpAddr::from(info.ipi6_addr.s6_addr)),
        _ => None,
    });
    let remote = message.address.and_then(|source| match source.as_sockaddr_in() {
        Some(source) => Some(SocketAddr::from(*source)),
        None => source.as_sockaddr_in6().map(|source| SocketAddr::from(*source)),
    });
    let (remote, local) = remote.zip(local).ok_or(io::ErrorKind::InvalidData)?;
    Ok((message.bytes, remote, local))
}

/// Sends a datagram from one of this host's addresses. The routes choose it if it is unspecified.
pub fn send(socket: &UdpSocket, bytes: &[u8], from: IpAddr, to: SocketAddr) -> io::Result<usize> {
    let (four, six);
    let option = match from {
        IpAddr::V4(from) => {
            let ipi_spec_dst = in_addr { s_addr: u32::from_ne_bytes(from.octets()) };
            four = in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr: in_addr { s_addr: 0 } };
            ControlMessage::Ipv4PacketInfo(&four)
        }
        IpAddr::V6(from) => {
            six = in6_pktinfo { ipi6_addr: in6_addr { s6_addr: from.octets() }, ipi6_ifindex: 0 };
            ControlMessage::Ipv6PacketInfo(&six)
        }
    };
    let to = SockaddrStorage::from(to);
    Ok(sendmsg(
        socket.as_raw_fd(),
        &[IoSlice::new(bytes)],
        &[option],
        MsgFlags::empty(),
        Some(&to),
    )?)
}
