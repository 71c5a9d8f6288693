//! An HTTP server's connections. Those that have shown no token make room for new ones, so they cannot lock a user out.

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use talkplane_sip::transport::Tls;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;

/// How long a peer may read nothing, or finish no handshake or headers, before it is cut off.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// The far end of a connection.
#[derive(Clone)]
pub struct Peer {
    host: IpAddr,
    has_token: Arc<AtomicBool>,
}

impl Peer {
    /// The host that it comes from.
    pub fn host(&self) -> IpAddr {
        self.host
    }

    /// Notes that it has shown a good token, after which its connection never makes room for another.
    pub fn note_token(&self) {
        self.has_token.store(true, Relaxed);
    }
}

trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send> Duplex for S {}

type Stream = Box<dyn Duplex>;

/// Connections that have been accepted, each with the host that it comes from.
type Accepted = Pin<Box<dyn tokio_stream::Stream<Item = (Stream, IpAddr)> + Send>>;

/// Where a server's connections come from.
pub struct Connections(Origin);

enum Origin {
    Listener(std::net::TcpListener),
    Tunnels(Accepted),
}

impl Connections {
    /// The connections that a single server's listener accepts.
    pub fn listener(listener: std::net::TcpListener) -> Self {
        Self(Origin::Listener(listener))
    }

    /// The connections that a cluster's control nodes have accepted, each with the host that it comes from.
    pub fn tunnels(
        tunnels: mpsc::Receiver<(impl AsyncRead + AsyncWrite + Unpin + Send + 'static, IpAddr)>,
    ) -> Self {
        let tunnels =
            ReceiverStream::new(tunnels).map(|(stream, host)| (Box::new(stream) as Stream, host));
        Self(Origin::Tunnels(Box::pin(tunnels)))
    }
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
            .and(socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(IDLE_TIMEOUT)))
            .is_ok()
        {
            accepted
                .send((Box::new(stream), address.ip()))
                .await
                .or(Err(io::ErrorKind::BrokenPipe))?;
        }
    }
}

/// Serves at most so many connections, each in a task of its own. Each request has its [`Peer`] as an extension.
///
/// It is HTTPS if there is a way to the `certificate`, which is asked each time since a reload may replace that.
pub async fn serve(
    connections: Connections,
    router: Router,
    certificate: Option<impl Fn() -> Option<Tls>>,
    most: usize,
) {
    let mut connections: Accepted = match connections.0 {
        Origin::Tunnels(tunnels) => tunnels,
        Origin::Listener(listener) => {
            let (accepted, connections) = mpsc::channel(1);
            tokio::spawn(accept(listener, accepted));
            Box::pin(ReceiverStream::new(connections))
        }
    };
    let mut open: Vec<(AbortHandle, Peer)> = Vec::new();
    while let Some((stream, host)) = connections.next().await {
        open.retain(|(task, _)| !task.is_finished());
        if open.len() >= most {
            let Some(oldest) = open.iter().position(|(_, peer)| !peer.has_token.load(Relaxed))
            else {
                continue;
            };
            open.remove(oldest).0.abort();
        }
        let peer = Peer { host, has_token: Arc::default() };
        let task = tokio::spawn(begin(
            stream,
            certificate.as_ref().map(|current| current()),
            router.clone(),
            peer.clone(),
        ));
        open.push((task.abort_handle(), peer));
    }
}

async fn begin(
    stream: Stream,
    tls: Option<Option<Tls>>,
    router: Router,
    peer: Peer,
) -> io::Result<()> {
    let Some(tls) = tls else { return converse(stream, router, peer).await };
    let tls = tls.ok_or(io::ErrorKind::NotFound)?;
    converse(tokio::time::timeout(IDLE_TIMEOUT, tls.accept(stream, false)).await??, router, peer)
        .await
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
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_buf_size(64 << 10);
    http.serve_connection(TokioIo::new(stream), service).await.map_err(io::Error::other)
}
