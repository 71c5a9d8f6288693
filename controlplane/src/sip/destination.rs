//! Where an SDP may have us send media. Otherwise any user could aim a whole call at anyone.

use super::{Rejection, Service};
use std::net::{IpAddr, SocketAddr};
use talkplane_dataplane::table::{FloorStream, Remote, Ssrc};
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
            } else if self.media_address(host).is_none() {
                return refuse("the server has no media address of the SDP's IP version".into());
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
                    && self.media.iter().any(|own| {
                        own.contains(&host) || own.addr().is_loopback() && host.is_loopback()
                    })
            }
        }
    }

    fn is_own(&self, address: SocketAddr) -> bool {
        let is_media = self.media.iter().any(|own| own.addr() == address.ip());
        let serves = |own: &SocketAddr| {
            *own == address
                || own.port() == address.port()
                    && own.ip().is_unspecified()
                    && (is_media || address.ip().is_loopback())
        };
        is_media && self.ports.owner(address.port()).is_some()
            || self.settings.listen.iter().any(|(_, own)| serves(own))
    }

    pub(super) fn media_address(&self, like: IpAddr) -> Option<IpAddr> {
        self.media.iter().map(|own| own.addr()).find(|address| address.is_ipv4() == like.is_ipv4())
    }
}
