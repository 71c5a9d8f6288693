//! Announcing multicast groups to players, by SAP (RFC 2974).
//!
//! A group is announced whether or not it has a call, so this goes through the kernel and not through a worker.

use socket2::{Domain, Socket, Type};
use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};
use talkplane_directory::GroupKey;
use talkplane_mcptt::System;
use talkplane_sip::transport::interface_of;

const PORT: u16 = 9875;
/// The time between two announcements of one group. The RFC's five minutes are longer than anyone waits for a list.
const INTERVAL: Duration = Duration::from_secs(5);

/// One group's announcement.
#[derive(PartialEq)]
struct Announcement {
    description: String,
    to: SocketAddr,
    hops: u8,
    /// The addresses that the group's voice may come from.
    sources: Vec<IpAddr>,
}

/// What has been announced, and whose turn it is.
#[derive(Default)]
pub(super) struct Announcer {
    announced: BTreeMap<GroupKey, Announcement>,
    /// The groups that have yet to have their turn in this round.
    due: Vec<GroupKey>,
    next_round: Option<Instant>,
    has_warned: bool,
}

impl Announcer {
    /// Sends at most one group's announcement, and withdraws its last one if that no longer holds.
    pub(super) fn tick(&mut self, system: &System, now: Instant) {
        if self.due.is_empty() && self.next_round.is_none_or(|at| now >= at) {
            self.next_round = Some(now + INTERVAL);
            let wanted = system
                .directory()
                .groups_announced()
                .filter(|own| !self.announced.contains_key(own));
            self.due.extend(wanted.chain(self.announced.keys().copied()));
        }
        let Some(group) = self.due.pop() else { return };
        let new =
            system.directory().bearer(group).filter(|bearer| bearer.is_announced).map(|bearer| {
                let (host, hops) = (bearer.spec.address.ip(), bearer.spec.hops);
                let sources = system.view().multicast_sources(host, None);
                Announcement {
                    description: bearer.player_sdp(&sources),
                    to: (address_for(host), PORT).into(),
                    hops,
                    sources,
                }
            });
        let old = self.announced.remove(&group).filter(|old| Some(old) != new.as_ref());
        let sent = old
            .map_or(Ok(()), |old| old.send(true))
            .and(new.as_ref().map_or(Ok(()), |new| new.send(false)));
        if let Err(error) = sent
            && !std::mem::replace(&mut self.has_warned, true)
        {
            tracing::warn!(%error, "a group cannot be announced by SAP; the kernel needs a route for multicast");
        }
        self.announced.extend(new.map(|new| (group, new)));
    }
}

impl Announcement {
    /// Sends it from a media address, or by the kernel's routes if it has none of those.
    fn send(&self, is_deletion: bool) -> io::Result<()> {
        let socket = Socket::new(Domain::for_address(self.to), Type::DGRAM.nonblocking(), None)?;
        let own = self
            .sources
            .iter()
            .find(|&&source| socket.bind(&SocketAddr::new(source, 0).into()).is_ok());
        match own {
            Some(IpAddr::V4(own)) => socket.set_multicast_if_v4(own)?,
            Some(&own) => socket.set_multicast_if_v6(interface_of(own).unwrap_or(0))?,
            None => {}
        }
        match self.to {
            SocketAddr::V4(_) => socket.set_multicast_ttl_v4(self.hops.into())?,
            SocketAddr::V6(_) => socket.set_multicast_hops_v6(self.hops.into())?,
        }
        socket.connect(&self.to.into())?;
        let origin = socket.local_addr()?.as_socket().map_or(self.to.ip(), |own| own.ip());
        socket.send(&self.packet(origin, is_deletion)).map(drop)
    }

    /// The packet, in version 1 and without authentication (section 6).
    fn packet(&self, origin: IpAddr, is_deletion: bool) -> Vec<u8> {
        let mut hasher = DefaultHasher::new();
        self.description.hash(&mut hasher);
        let [high, low] = (hasher.finish() as u16).max(1).to_be_bytes();
        let flags = 1 << 5 | u8::from(origin.is_ipv6()) << 4 | u8::from(is_deletion) << 2;
        let origin = match origin {
            IpAddr::V4(origin) => origin.octets().to_vec(),
            IpAddr::V6(origin) => origin.octets().to_vec(),
        };
        [&[flags, 0, high, low], &origin[..], b"application/sdp\0", self.description.as_bytes()]
            .concat()
    }
}

/// Where a multicast address is announced: within its own scope, where players know one (section 3).
fn address_for(group: IpAddr) -> IpAddr {
    match group {
        IpAddr::V4(group) => IpAddr::from(match group.octets() {
            [239, 255, ..] => [239, 255, 255, 255],
            [239, 192..=195, ..] => [239, 195, 255, 255],
            _ => [224, 2, 127, 254],
        }),
        IpAddr::V6(group) => {
            Ipv6Addr::new(0xff00 | group.segments()[0] & 0xf, 0, 0, 0, 0, 0, 2, 0x7ffe).into()
        }
    }
}
