//! The way from a browser to the demo's API, which may be in a private network.

use anyhow::{Context, Result};
use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use tokio::net::TcpStream;

/// Opens the console's listening socket. A socket stays in the network that it was opened in, so
/// this comes before the demo leaves that.
pub fn listen() -> Result<TcpListener> {
    let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    bind(8080).or_else(|_| bind(0)).context("cannot listen on loopback, for the console")
}

pub async fn run(listener: TcpListener, api: SocketAddr) -> Result<Infallible> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    loop {
        let (mut browser, _) = listener.accept().await?;
        tokio::spawn(async move {
            let mut server = TcpStream::connect(api).await?;
            browser.set_nodelay(true)?;
            tokio::io::copy_bidirectional(&mut browser, &mut server).await
        });
    }
}
