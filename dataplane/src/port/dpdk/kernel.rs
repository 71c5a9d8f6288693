//! The kernel's interfaces beneath `net_af_packet` and `net_af_xdp`, which those drivers leave as they are.

use super::DeviceArguments;
use socket2::{Domain, Socket, Type};
use std::io;
use std::os::fd::AsRawFd;

const ETHTOOL_GCHANNELS: u32 = 0x3c;

/// Addresses that pass an interface's filter for as long as this lives.
pub(super) struct Memberships {
    _socket: Socket,
}

impl Memberships {
    #[allow(unsafe_code)]
    pub(super) fn join(interface: u32, addresses: &[[u8; 6]]) -> io::Result<Self> {
        // Without a protocol, it receives nothing.
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        for &[a, b, c, d, e, f] in addresses {
            let kind = if a & 1 == 1 { libc::PACKET_MR_MULTICAST } else { libc::PACKET_MR_UNICAST };
            let request = libc::packet_mreq {
                mr_ifindex: interface as libc::c_int,
                mr_type: kind as libc::c_ushort,
                mr_alen: 6,
                mr_address: [a, b, c, d, e, f, 0, 0],
            };
            // SAFETY: the request has the stated size, and outlives the call.
            let status = unsafe {
                libc::setsockopt(
                    socket.as_raw_fd(),
                    libc::SOL_PACKET,
                    libc::PACKET_ADD_MEMBERSHIP,
                    (&raw const request).cast(),
                    size_of_val(&request) as libc::socklen_t,
                )
            };
            if status != 0 {
                return Err(io::Error::last_os_error());
            }
        }
        Ok(Self { _socket: socket })
    }
}

/// How many of an interface's queues only receive, and how many also send, as `ethtool -l` shows them.
#[allow(unsafe_code)]
pub(super) fn channels(interface: &str) -> Option<(u32, u32)> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).ok()?;
    // This is `struct ethtool_channels`: the command, four maxima, and four counts.
    let mut channels = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    let mut ifr_name = [0; libc::IFNAMSIZ];
    let name = ifr_name.iter_mut().take(libc::IFNAMSIZ - 1).zip(interface.bytes());
    name.for_each(|(to, byte)| *to = byte as libc::c_char);
    let ifr_ifru = libc::__c_anonymous_ifr_ifru { ifru_data: channels.as_mut_ptr().cast() };
    let mut request = libc::ifreq { ifr_name, ifr_ifru };
    // SAFETY: the name ends with a NUL, and the request and the struct that it points to outlive the call.
    let status = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
    let [.., receive, _, _, combined] = channels;
    (status == 0).then_some((receive, combined))
}

/// What is wrong if an AF_XDP device leaves some of its interface's queues unread, and the command that mends it.
pub fn unread_queues(device: &DeviceArguments) -> Option<(String, String)> {
    let interface = device.option("iface").filter(|_| device.is_af_xdp())?;
    // Whoever chooses the first queue steers the traffic too.
    let (receive, combined) =
        channels(interface).filter(|_| device.option("start_queue").is_none())?;
    let read = device.option("queue_count").and_then(|count| count.parse().ok());
    let read = read.unwrap_or(combined.max(1));
    let layout = if combined == 0 { "rx 1".into() } else { format!("combined {read}") };
    let all = receive + combined;
    (all > read).then(|| {
        let what = format!("AF_XDP reads {read} of {interface}'s {all} queues, and would miss what arrives on the others");
        (what, format!("ethtool -L {interface} {layout}"))
    })
}
