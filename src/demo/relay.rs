//! The way from a browser to the demo's API and gateway, which may be in a private network.
//!
//! A socket stays in the network that it was opened in, so the relay's are opened before the demo leaves that.

use anyhow::{Context, Result};
use std::collections::HashMap;
use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::time::Duration;
use talkplane_controlplane::GatewaySettings;
use tokio::net::TcpStream;
use tokio::task::AbortHandle;

/// How many browsers' UDP ports are relayed at once, and how long one may get nothing before it is forgotten.
const MAX_FLOWS: usize = 256;
const FLOW_TIMEOUT: Duration = Duration::from_secs(30);

/// The sockets on this machine's loopback.
pub struct Relay {
    console: TcpListener,
    /// The gateway's port. Inside it has the same number, since the gateway tells browsers its own.
    gateway: Option<(TcpListener, UdpSocket)>,
    gateway_address: SocketAddr,
}

impl Relay {
    /// Opens the usual ports where they are free.
    pub fn listen() -> Result<Self> {
        let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
        let console = bind(8080)
            .or_else(|_| bind(0))
            .context("cannot listen on loopback, for the console")?;
        let both = |port| {
            let tcp = bind(port).ok()?;
            let address = tcp.local_addr().ok()?;
            Some((address, (tcp, UdpSocket::bind(address).ok()?)))
        };
        let (gateway_address, gateway) = [GatewaySettings::DEFAULT_PORT, 0, 0, 0]
            .into_iter()
            .find_map(both)
            .context("cannot listen on loopback, for browsers' voice")?;
        Ok(Self { console, gateway: Some(gateway), gateway_address })
    }

    pub fn console_address(&self) -> Result<SocketAddr> {
        Ok(self.console.local_addr()?)
    }

    /// The site file's `[gateway]` table. Without a private network, the gateway is left its port.
    pub fn gateway_table(&mut self, is_in_private_network: bool) -> String {
        self.gateway.take_if(|_| !is_in_private_network);
        format!("\n[gateway]\nlisten = \"{}\"\n", self.gateway_address)
    }

    pub async fn run(self, api: SocketAddr) -> Result<Infallible> {
        let Some((tcp, udp)) = self.gateway else { return streams(self.console, api).await };
        tokio::select! {
            outcome = streams(self.console, api) => outcome,
            outcome = streams(tcp, self.gateway_address) => outcome,
            outcome = datagrams(udp, self.gateway_address) => outcome,
        }
    }
}

async fn streams(listener: TcpListener, to: SocketAddr) -> Result<Infallible> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    loop {
        let (mut browser, _) = listener.accept().await?;
        tokio::spawn(async move {
            let mut server = TcpStream::connect(to).await?;
            browser.set_nodelay(true).and(server.set_nodelay(true))?;
            tokio::io::copy_bidirectional(&mut browser, &mut server).await
        });
    }
}

/// Gives each source a socket of its own inside, as a NAT would.
async fn datagrams(outside: UdpSocket, to: SocketAddr) -> Result<Infallible> {
    outside.set_nonblocking(true)?;
    let outside = Arc::new(tokio::net::UdpSocket::from_std(outside)?);
    let mut flows: HashMap<SocketAddr, (Arc<tokio::net::UdpSocket>, AbortHandle)> = HashMap::new();
    let mut buffer = [0; 2000];
    loop {
        let (len, source) = outside.recv_from(&mut buffer).await?;
        flows.retain(|_, (_, replies)| !replies.is_finished());
        if !flows.contains_key(&source) && flows.len() < MAX_FLOWS {
            let inside = Arc::new(tokio::net::UdpSocket::bind((to.ip(), 0)).await?);
            inside.connect(to).await?;
            let replies = tokio::spawn(replies(inside.clone(), outside.clone(), source));
            flows.insert(source, (inside, replies.abort_handle()));
        }
        if let Some((inside, _)) = flows.get(&source) {
            let _ = inside.send(&buffer[..len]).await;
        }
    }
}

async fn replies(
    inside: Arc<tokio::net::UdpSocket>,
    outside: Arc<tokio::net::UdpSocket>,
    to: SocketAddr,
) {
    let mut buffer = [0; 2000];
    while let Ok(Ok(len)) = tokio::time::timeout(FLOW_TIMEOUT, inside.recv(&mut buffer)).await {
        let _ = outside.send_to(&buffer[..len], to).await;
    }
}
