//! A server's addresses as peers see them from the other side of a one-to-one NAT.

use std::net::{IpAddr, SocketAddr};

/// Each local address that a NAT translates, with its public one. An unspecified one stands for all of its IP version.
#[doc(hidden)]
#[derive(Clone, Debug, Default)]
pub struct PublicAddresses(Vec<(IpAddr, IpAddr)>);

impl PublicAddresses {
    /// Pairs each public address with the first listener's of its IP version. Loopback is passed over if there is another.
    pub fn new(public: &[IpAddr], listeners: impl Iterator<Item = SocketAddr> + Clone) -> Self {
        let pair = |&public: &IpAddr| {
            let own = listeners
                .clone()
                .map(|own| own.ip())
                .filter(|own| own.is_ipv4() == public.is_ipv4());
            Some((own.min_by_key(IpAddr::is_loopback)?, public))
        };
        Self(public.iter().filter_map(pair).collect())
    }

    /// A local address as peers see it.
    pub fn outward(&self, local: SocketAddr) -> SocketAddr {
        let stands_for = |own: IpAddr| {
            own == local.ip() || own.is_unspecified() && own.is_ipv4() == local.is_ipv4()
        };
        let found = self.0.iter().find(|(own, _)| stands_for(*own));
        found.map_or(local, |&(_, public)| SocketAddr::new(public, local.port()))
    }

    /// The local address behind one that peers see.
    pub(super) fn inward(&self, seen: SocketAddr) -> SocketAddr {
        let found = self.0.iter().find(|(_, public)| *public == seen.ip());
        found.map_or(seen, |&(own, _)| SocketAddr::new(own, seen.port()))
    }
}
