//! The API's connections. Those that have shown no token make room for new ones, so they cannot lock an operator out.

use super::Api;
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use talkplane_cluster::Stream;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

const MAX_CONNECTIONS: usize = 512;
/// A peer that reads nothing, or finishes no handshake or headers, for this long is cut off.
const PATIENCE: Duration = Duration::from_secs(30);

/// The far end of a connection.
#[derive(Clone)]
pub(super) struct Peer {
    pub(super) host: IpAddr,
    pub(super) has_token: Arc<AtomicBool>,
}

/// Where they come from.
pub(crate) enum Connections {
    Listener(std::net::TcpListener),
    /// A cluster's control nodes have accepted them, from these hosts.
    Tunnels(mpsc::Receiver<(Stream, IpAddr)>),
}

async fn accept(
    listener: std::net::TcpListener,
    accepted: mpsc::Sender<(Stream, IpAddr)>,
) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    loop {
        let Ok((stream, address)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        if stream
            .set_nodelay(true)
            .and(socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(PATIENCE)))
            .is_ok()
        {
            accepted
                .send((Box::new(stream), address.ip()))
                .await
                .or(Err(io::ErrorKind::BrokenPipe))?;
        }
    }
}

/// Whether it is HTTPS is settled at the start, but its certificate follows a reload.
pub(super) async fn serve(connections: Connections, router: Router, api: Api) {
    let is_secure = api.handle.settings().api.as_ref().is_some_and(|api| api.tls);
    let mut connections = match connections {
        Connections::Tunnels(tunnels) => tunnels,
        Connections::Listener(listener) => {
            let (accepted, connections) = mpsc::channel(1);
            tokio::spawn(accept(listener, accepted));
            connections
        }
    };
    let mut open: Vec<(AbortHandle, Peer)> = Vec::new();
    while let Some((stream, host)) = connections.recv().await {
        open.retain(|(task, _)| !task.is_finished());
        if open.len() >= MAX_CONNECTIONS {
            let Some(oldest) = open.iter().position(|(_, peer)| !peer.has_token.load(Relaxed))
            else {
                continue;
            };
            open.remove(oldest).0.abort();
        }
        let peer = Peer { host, has_token: Arc::default() };
        let task = tokio::spawn(begin(
            stream,
            is_secure.then(|| api.clone()),
            router.clone(),
            peer.clone(),
        ));
        open.push((task.abort_handle(), peer));
    }
}

async fn begin(
    stream: Stream,
    secured_by: Option<Api>,
    router: Router,
    peer: Peer,
) -> io::Result<()> {
    let Some(api) = secured_by else { return converse(stream, router, peer).await };
    let tls = api.handle.settings().tls.clone().ok_or(io::ErrorKind::NotFound)?;
    converse(tokio::time::timeout(PATIENCE, tls.accept(stream, false)).await??, router, peer).await
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
    peer: Peer,
) -> io::Result<()> {
    let routes = TowerToHyperService::new(router);
    let service =
        hyper::service::service_fn(|mut request: hyper::Request<hyper::body::Incoming>| {
            request.extensions_mut().insert(peer.clone());
            hyper::service::Service::call(&routes, request)
        });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(64 << 10);
    http.serve_connection(TokioIo::new(stream), service).await.map_err(io::Error::other)
}
