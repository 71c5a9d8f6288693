//! What the kernel loses after a socket has taken a datagram.
//!
//! A send succeeds even if the interface's queueing discipline then drops the datagram. Only the interface's own
//! counters tell, and they include other programs' packets.

use crate::Settings;
use crate::port::{Device, DeviceStatus};
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket,
};
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// The least time between two looks, each of which takes the kernel's lock on its network configuration.
const SAMPLE_EVERY: Duration = Duration::from_millis(500);
/// The lengths of `struct nlmsghdr` and of `struct tcmsg`, which follows it.
const HEADER: usize = 16;
const TC_MESSAGE: usize = 20;
/// The parent of an interface's outermost queueing discipline, which counts its children's drops too.
const TC_H_ROOT: u32 = u32::MAX;
/// The attribute that holds a `struct tc_stats`, and where that has its drops.
const TCA_STATS: u16 = 3;
const DROPS_AT: usize = 12;

/// Where on an interface a packet may be dropped.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Queue,
    Driver,
}

/// The kernel's counts of drops, by interface and stage.
type Counts = BTreeMap<(u32, Stage), u64>;

/// The drops since the server started.
struct Losses {
    counts: Counts,
    sampled: Instant,
    total: u64,
}

/// The interfaces that have the media addresses, and loopback.
struct Interfaces {
    /// Each one's name by its index.
    names: BTreeMap<u32, String>,
    losses: Mutex<Losses>,
}

/// The interfaces behind the sockets of [`super::open`], as one device. It has no buffers of its own.
pub fn device(settings: &Settings) -> Arc<dyn Device> {
    let addresses = settings.addresses.iter().map(|net| net.addr());
    // What goes to clients on this host leaves by loopback.
    let addresses = addresses.chain([Ipv4Addr::LOCALHOST.into()]);
    let names: BTreeMap<_, _> = addresses.filter_map(interface_of).collect();
    let losses = Losses { counts: read_counts(&names), sampled: Instant::now(), total: 0 };
    Arc::new(Interfaces { names, losses: Mutex::new(losses) })
}

impl Device for Interfaces {
    /// True, since the kernel may route around a link that is down.
    fn link_is_up(&self) -> bool {
        true
    }

    fn status(&self) -> DeviceStatus {
        let mut losses = self.losses.lock().unwrap_or_else(PoisonError::into_inner);
        if losses.sampled.elapsed() >= SAMPLE_EVERY {
            losses.sampled = Instant::now();
            for (counter, count) in read_counts(&self.names) {
                let before = losses.counts.insert(counter, count).unwrap_or(0);
                // A discipline that has been replaced counts from zero.
                losses.total += count.checked_sub(before).unwrap_or(count);
            }
        }
        DeviceStatus { transmit_drops: losses.total, ..DeviceStatus::default() }
    }
}

/// The index and name of the interface that has an address.
pub(super) fn interface_of(address: IpAddr) -> Option<(u32, String)> {
    let has_it = |found: &InterfaceAddress| {
        let Some(own) = &found.address else { return false };
        let v4 = own.as_sockaddr_in().map(|own| IpAddr::from(own.ip()));
        v4.or(own.as_sockaddr_in6().map(|own| own.ip().into())) == Some(address)
    };
    let name = getifaddrs().ok()?.find(has_it)?.interface_name;
    Some((if_nametoindex(&*name).ok()?, name))
}

fn read_counts(names: &BTreeMap<u32, String>) -> Counts {
    let queues = queue_drops().unwrap_or_default();
    let table = std::fs::read_to_string("/proc/thread-self/net/dev").unwrap_or_default();
    let mut counts = Counts::new();
    for (&index, name) in names {
        counts.extend(queues.get(&index).map(|&drops| ((index, Stage::Queue), drops.into())));
        counts.extend(driver_drops(&table, name).map(|drops| ((index, Stage::Driver), drops)));
    }
    counts
}

/// An interface's transmit errors and drops, from the text of `/proc/net/dev`.
fn driver_drops(table: &str, name: &str) -> Option<u64> {
    let mut rows = table.lines().filter_map(|line| line.split_once(':'));
    let (_, counts) = rows.find(|(own, _)| own.trim() == name)?;
    counts.split_whitespace().skip(10).take(2).map(|count| count.parse::<u64>().ok()).sum()
}

/// The drops of each interface's queueing discipline, by the interface's index (rtnetlink(7), `RTM_GETQDISC`).
fn queue_drops() -> nix::Result<BTreeMap<u32, u32>> {
    let link = socket(
        AddressFamily::Netlink,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::NetlinkRoute,
    )?;
    let mut request = [0; HEADER + TC_MESSAGE];
    request[..4].copy_from_slice(&((HEADER + TC_MESSAGE) as u32).to_ne_bytes());
    request[4..6].copy_from_slice(&libc::RTM_GETQDISC.to_ne_bytes());
    request[6..8].copy_from_slice(&((libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16).to_ne_bytes());
    send(link.as_raw_fd(), &request, MsgFlags::empty())?;

    let (mut drops, mut buffer) = (BTreeMap::new(), vec![0; 32 << 10]);
    // The kernel writes each part of its answer as the one before is read, so none has to be waited for.
    while let Ok(length @ 1..) = recv(link.as_raw_fd(), &mut buffer, MsgFlags::MSG_DONTWAIT) {
        let messages = records(&buffer[..length], |head| Some(u32_at(head, 0)? as usize));
        drops.extend(messages.filter_map(root_drops));
    }
    Ok(drops)
}

/// The interface and the drops in a message, if it describes an outermost discipline.
fn root_drops(message: &[u8]) -> Option<(u32, u32)> {
    if u16_at(message, 4)? != libc::RTM_NEWQDISC || u32_at(message, HEADER + 12)? != TC_H_ROOT {
        return None;
    }
    let attributes = message.get(HEADER + TC_MESSAGE..)?;
    let mut attributes = records(attributes, |head| Some(u16_at(head, 0)?.into()));
    let statistics = attributes.find(|attribute| u16_at(attribute, 2) == Some(TCA_STATS))?;
    Some((u32_at(message, HEADER + 4)?, u32_at(statistics, 4 + DROPS_AT)?))
}

/// Netlink's messages or attributes. Each begins with its length, and is padded to four bytes.
fn records(mut rest: &[u8], length_of: fn(&[u8]) -> Option<usize>) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let record = rest.get(..length_of(rest).filter(|&length| length >= 4)?)?;
        rest = rest.get(record.len().next_multiple_of(4)..).unwrap_or_default();
        Some(record)
    })
}

fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn u32_at(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}
