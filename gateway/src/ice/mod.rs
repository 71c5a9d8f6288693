//! The one port on which every browser's WebRTC comes, by UDP and by TCP, and finding whose a packet is.

mod routes;
mod tcp;
mod udp;

pub(crate) use routes::{Route, Routes};

use crate::settings::GatewaySettings;
use nix::net::if_::InterfaceFlags;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use str0m::net::Protocol;
use tokio::sync::mpsc;

/// The most addresses that a browser is given to try.
const MAX_ADDRESSES: usize = 8;

/// A packet from a browser, with the way back.
pub(crate) struct Inbound {
    pub(crate) path: Path,
    pub(crate) bytes: Vec<u8>,
}

/// One way to a browser.
#[derive(Clone)]
pub(crate) enum Path {
    Udp { socket: Arc<udp::Socket>, local: IpAddr, remote: SocketAddr },
    Tcp { frames: mpsc::Sender<Vec<u8>>, remote: SocketAddr },
}

impl Path {
    /// What tells it from the browser's other paths.
    pub(crate) fn end(&self) -> (Protocol, SocketAddr) {
        match self {
            Self::Udp { remote, .. } => (Protocol::Udp, *remote),
            Self::Tcp { remote, .. } => (Protocol::Tcp, *remote),
        }
    }

    /// Sends a packet without waiting. False if there is no room for it.
    pub(crate) fn send(&self, packet: Vec<u8>) -> bool {
        match self {
            Self::Udp { socket, local, remote } => socket.send(&packet, *local, *remote).is_ok(),
            Self::Tcp { frames, .. } => frames.try_send(packet).is_ok(),
        }
    }
}

/// The port's two sockets, before they are served.
pub(crate) struct Port {
    udp: std::net::UdpSocket,
    tcp: std::net::TcpListener,
}

impl Port {
    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
        Ok(Self { udp: udp::bind(address)?, tcp: tcp::bind(address)? })
    }

    /// Starts the tasks that hand each packet to its browser. It must be called within a Tokio runtime.
    pub(crate) fn serve(self, routes: &Arc<Routes>) -> io::Result<()> {
        tokio::spawn(udp::serve(udp::Socket::new(self.udp)?.into(), routes.clone()));
        tokio::spawn(tcp::serve(tokio::net::TcpListener::from_std(self.tcp)?, routes.clone()));
        Ok(())
    }
}

/// The addresses that a browser at `host` is to try. On a wildcard they are the interfaces' as they are now.
pub(crate) fn addresses(settings: &GatewaySettings, host: IpAddr) -> Vec<SocketAddr> {
    let listen = settings.listen;
    let mut own =
        if listen.ip().is_unspecified() { interface_addresses() } else { vec![listen.ip()] };
    own.retain(|own| own.is_ipv4() == listen.is_ipv4());
    // A browser elsewhere would only try its own loopback.
    if !host.to_canonical().is_loopback() && own.iter().any(|own| !own.is_loopback()) {
        own.retain(|own| !own.is_loopback());
    }
    let all = settings.public_address.into_iter().chain(own).take(MAX_ADDRESSES);
    all.map(|address| SocketAddr::new(address, listen.port())).collect()
}

fn interface_addresses() -> Vec<IpAddr> {
    let interfaces = nix::ifaddrs::getifaddrs().into_iter().flatten();
    let up = interfaces.filter(|interface| interface.flags.contains(InterfaceFlags::IFF_UP));
    up.filter_map(|interface| {
        let address = interface.address?;
        let four = address.as_sockaddr_in().map(|own| own.ip()).filter(|own| !own.is_link_local());
        let six = address
            .as_sockaddr_in6()
            .map(|own| own.ip())
            .filter(|own| !own.is_unicast_link_local());
        four.map(IpAddr::from).or(six.map(IpAddr::from))
    })
    .collect()
}
