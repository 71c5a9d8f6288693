//! Where an SDP may have us send media. Otherwise any user could aim a whole call at anyone.

use super::{Rejection, Service};
use std::net::{IpAddr, SocketAddr};
use talkplane_dataplane::table::{FloorStream, Remote, Ssrc};
use talkplane_mcptt::{NodeId, Refusal};
use talkplane_sip::Flow;
use talkplane_sip::sdp::FloorOptions;

impl Service {
    /// `relays` says that the sender speaks for others, as a core or a partner does.
    pub(super) fn remote_of(
        &self,
        audio: SocketAddr,
        floor: Option<(SocketAddr, FloorOptions)>,
        flow: Flow,
        relays: bool,
    ) -> Result<Remote, Rejection> {
        let (source, refuse) = (flow.remote.ip(), |cause: String| Err(Rejection::new(488, cause)));
        let locate = |address: SocketAddr| {
            let host = address.ip();
            let address = if host.is_multicast()
                || host == IpAddr::from([255; 4])
                || host.is_ipv4() != audio.is_ipv4()
            {
                return refuse("the SDP's addresses must be unicast, and of one IP version".into());
            } else if let Err(rejection) = self.check_version(host, "SDP's") {
                return Err(rejection);
            } else if host == source || self.allows_media_at(host, relays) {
                address
            } else if host.is_ipv4() == source.is_ipv4() && (host.is_unspecified() || !relays) {
                // It is behind NAT, asks for no media (RFC 3264 8.4), or names someone else.
                SocketAddr::new(source, address.port())
            } else {
                return refuse(format!(
                    "this site sends no media to {host}; its sip.media_networks would have to hold it"
                ));
            };
            if self.is_own(address) {
                refuse("the SDP names one of the server's own ports".into())
            } else {
                Ok(address)
            }
        };
        let audio = locate(audio)?;
        let floor = floor.map(|(address, options)| {
            locate(address)
                .map(|address| FloorStream { address, ssrc: options.floor_ssrc.map(Ssrc) })
        });
        // A core's address says nothing of where its clients are.
        let signalling = if self.is_trusted(flow) || source.is_ipv4() != audio.is_ipv4() {
            audio.ip()
        } else {
            source
        };
        Ok(Remote { audio, floor: floor.transpose()?, signalling })
    }

    /// By default, only a core or a partner may name another host, and only on our own link.
    fn allows_media_at(&self, host: IpAddr, relays: bool) -> bool {
        match &self.settings.media_networks {
            Some(networks) => {
                !host.is_unspecified() && networks.iter().any(|network| network.contains(&host))
            }
            None => {
                relays
                    && self.system.nodes().flat_map(|(_, node)| &node.addresses).any(|own| {
                        own.contains(&host) || own.addr().is_loopback() && host.is_loopback()
                    })
            }
        }
    }

    fn is_own(&self, address: SocketAddr) -> bool {
        let nodes = || {
            let nodes = self.system.nodes().map(|(_, node)| node);
            nodes.filter(|node| node.address(address.ip()) == Some(address.ip()))
        };
        let is_media = nodes().next().is_some();
        let serves = |own: &SocketAddr| {
            *own == address
                || own.port() == address.port()
                    && own.ip().is_unspecified()
                    && (is_media || address.ip().is_loopback())
        };
        nodes().any(|node| node.ports.owner(address.port()).is_some())
            || self.settings.listen.iter().any(|(_, own)| serves(own))
    }

    /// All of a cluster's media nodes have the same IP versions.
    pub(super) fn check_version(&self, host: IpAddr, whose: &str) -> Result<(), Rejection> {
        let (_, node) = self.system.nodes().next().ok_or(Refusal::NoCapacity)?;
        node.address(host).map(drop).ok_or_else(|| {
            Rejection::new(
                488,
                format!("the server has no media address of the {whose} IP version"),
            )
        })
    }

    pub(super) fn media_address(&self, node: NodeId, like: IpAddr) -> Option<IpAddr> {
        self.system.node(node)?.address(like)
    }
}
