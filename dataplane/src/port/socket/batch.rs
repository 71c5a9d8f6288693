//! `recvmmsg`, `sendmmsg` and two socket options, without allocation.

#![allow(unsafe_code)]

use crate::port::{BURST, Burst, ROOM};
use libc::{c_int, cmsghdr, iovec, mmsghdr};
use nix::sys::socket::{SockaddrLike, SockaddrStorage};
use socket2::{SockAddr, Socket};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::ptr::{from_mut, null_mut};
use talkplane_wire::udp::Datagram;

/// Room for the datagrams of one `recvmmsg`.
pub(super) struct Inbox {
    payloads: [[u8; ROOM]; Self::CAPACITY],
    sources: [libc::sockaddr_in6; Self::CAPACITY],
}

impl Default for Inbox {
    fn default() -> Self {
        // SAFETY: the struct is integers throughout, for which zero is valid.
        unsafe { std::mem::zeroed() }
    }
}

impl Inbox {
    pub(super) const CAPACITY: usize = 16;

    /// Reads up to `most` waiting datagrams. One longer than [`ROOM`] is cut to that.
    pub(super) fn receive(
        &mut self,
        socket: &Socket,
        most: usize,
    ) -> impl Iterator<Item = (SocketAddr, &[u8])> + use<'_> {
        let mut vectors = self
            .payloads
            .each_mut()
            .map(|payload| iovec { iov_base: payload.as_mut_ptr().cast(), iov_len: ROOM });
        let mut headers = [empty_header(); Self::CAPACITY];
        for ((header, vector), source) in
            headers.iter_mut().zip(&mut vectors).zip(&mut self.sources)
        {
            header.msg_hdr.msg_namelen = size_of_val(source) as _;
            header.msg_hdr.msg_name = from_mut(source).cast();
            header.msg_hdr.msg_iov = vector;
            header.msg_hdr.msg_iovlen = 1;
        }
        let most = most.min(Self::CAPACITY) as _;
        // SAFETY: each of the headers points to buffers of the stated sizes, which outlive the call.
        let count = unsafe {
            libc::recvmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), most, 0, null_mut())
        };
        let received = headers
            .into_iter()
            .zip(&self.payloads)
            .zip(&self.sources)
            .take(count.try_into().unwrap_or(0));
        received.filter_map(|((header, payload), source)| {
            // SAFETY: the kernel wrote an IPv4 or IPv6 address of this length, and both fit.
            let source = unsafe {
                SockaddrStorage::from_raw(
                    std::ptr::from_ref(source).cast(),
                    Some(header.msg_hdr.msg_namelen),
                )
            }?;
            let v4 = source.as_sockaddr_in().map(|v4| SocketAddr::new(v4.ip().into(), v4.port()));
            let v6 = source.as_sockaddr_in6().map(|v6| SocketAddr::new(v6.ip().into(), v6.port()));
            Some((v4.or(v6)?, payload.get(..header.msg_len as usize)?))
        })
    }
}

/// Forbids fragmentation on a socket. Our datagrams fit the MTU. Saying so spares the kernel
/// choosing an identification for each.
pub(super) fn never_fragment(socket: &Socket) {
    let mode = libc::IP_PMTUDISC_DO;
    // SAFETY: the value has the stated size, and outlives the call. Failure only costs speed.
    unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_IP,
            libc::IP_MTU_DISCOVER,
            std::ptr::from_ref(&mode).cast(),
            size_of_val(&mode) as _,
        )
    };
}

/// How many datagrams the kernel has dropped on their way into a socket. The count wraps.
pub(super) fn receive_drops(socket: &Socket) -> Option<u32> {
    let mut figures = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut len = size_of_val(&figures) as libc::socklen_t;
    // SAFETY: the array has the stated size, and it and the length outlive the call.
    let status = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            figures.as_mut_ptr().cast(),
            &mut len,
        )
    };
    figures.last().copied().filter(|_| status == 0)
}

pub(super) struct Outgoing<'a> {
    pub(super) datagram: Datagram<'a>,
    /// The hop limit and DSCP, if they are not the socket's own.
    pub(super) marks: Option<(u8, u8)>,
}

/// A control message with one integer. Its size is `CMSG_SPACE(sizeof(int))`.
#[repr(C)]
struct IntegerOption(cmsghdr, c_int);

impl IntegerOption {
    fn new(level: c_int, name: c_int, value: u8) -> Self {
        // SAFETY: the header is integers throughout, for which zero is valid.
        let mut header: cmsghdr = unsafe { std::mem::zeroed() };
        header.cmsg_len = (size_of::<cmsghdr>() + size_of::<c_int>()) as _;
        header.cmsg_level = level;
        header.cmsg_type = name;
        Self(header, value.into())
    }
}

/// Sends datagrams from the front of the list, and returns how many went.
pub(super) fn send(socket: &Socket, datagrams: &[Outgoing]) -> usize {
    let parts = datagrams.iter().take(BURST).map(|Outgoing { datagram, marks }| {
        let (level, hops_name, class_name) = match datagram.destination {
            SocketAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_TTL, libc::IP_TOS),
            SocketAddr::V6(_) => (libc::IPPROTO_IPV6, libc::IPV6_HOPLIMIT, libc::IPV6_TCLASS),
        };
        let options = marks.map(|(hops, dscp)| {
            [
                IntegerOption::new(level, hops_name, hops),
                IntegerOption::new(level, class_name, dscp << 2),
            ]
        });
        let vector = iovec {
            iov_base: datagram.payload.as_ptr().cast_mut().cast(),
            iov_len: datagram.payload.len(),
        };
        (SockAddr::from(datagram.destination), vector, options)
    });
    let mut parts: Burst<_> = parts.collect();
    let headers = parts.iter_mut().map(|(address, vector, options)| {
        let mut header = empty_header();
        header.msg_hdr.msg_name = address.as_ptr().cast_mut().cast();
        header.msg_hdr.msg_namelen = address.len();
        header.msg_hdr.msg_iov = vector;
        header.msg_hdr.msg_iovlen = 1;
        if let Some(options) = options {
            header.msg_hdr.msg_controllen = size_of_val(options) as _;
            header.msg_hdr.msg_control = from_mut(options).cast();
        }
        header
    });
    let mut headers: Burst<_> = headers.collect();
    // SAFETY: each header points into `parts` and to a payload, which outlive the call and which
    // the kernel only reads.
    let count =
        unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), headers.len() as _, 0) };
    count.try_into().unwrap_or(0)
}

fn empty_header() -> mmsghdr {
    // SAFETY: the header is integers and raw pointers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}
