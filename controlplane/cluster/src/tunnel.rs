//! A control node's HTTP listeners, whose connections are tunnelled to the leader.

use crate::handshake::Handshaker;
use crate::protocol::Purpose;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

const RETRY_AFTER: Duration = Duration::from_millis(250);
/// How long the request is waited for on a connection that is to be refused.
const REQUEST_TIMEOUT: Duration = Duration::from_millis(250);
/// How many connections to the API are tunnelled at once, and how many to the services. Each is above the leader's own
/// limit, so that it is the leader who chooses which one goes.
const MAX_TUNNELS: [usize; 2] = [1024, 10_000];
/// How long a client may read nothing before it is cut off.
const UNREAD_TIMEOUT: Duration = Duration::from_secs(30);
const NO_LEADER: &str =
    r#"{"error":"no control node owns the groups just now; see whether etcd can be reached"}"#;

/// A control node's listener for the API or for the common services.
pub struct HttpListener {
    /// The socket.
    pub socket: std::net::TcpListener,
    /// Whether it is the services'.
    pub is_for_services: bool,
    /// Whether it is HTTP without TLS, so that the node can itself say that there is no leader.
    pub is_plain: bool,
}

/// Joins each HTTP connection to the leader, which does its TLS too.
pub(crate) async fn tunnel_http(
    listener: TcpListener,
    handshaker: Arc<Handshaker>,
    is_for_services: bool,
    is_plain: bool,
) {
    let turns = Arc::new(Semaphore::new(MAX_TUNNELS[usize::from(is_for_services)]));
    let purpose = if is_for_services { Purpose::Services } else { Purpose::Http };
    while let Ok(turn) = turns.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(RETRY_AFTER).await;
            continue;
        };
        let handshaker = handshaker.clone();
        tokio::spawn(async move { (tunnel(stream, &handshaker, purpose, is_plain).await, turn) });
    }
}

async fn tunnel(
    mut near: TcpStream,
    handshaker: &Handshaker,
    purpose: fn(std::net::IpAddr) -> Purpose,
    is_plain: bool,
) -> std::io::Result<()> {
    near.set_nodelay(true)?;
    socket2::SockRef::from(&near).set_tcp_user_timeout(Some(UNREAD_TIMEOUT))?;
    let leader = handshaker.link_to_leader(purpose(near.peer_addr()?.ip()));
    let Ok((far, term)) = timeout(2 * handshaker.lease(), leader).await else {
        // A request that is left unread would have the kernel reset the connection.
        timeout(REQUEST_TIMEOUT, near.read(&mut vec![0; 64 << 10])).await??;
        let head = "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nconnection: close";
        let refusal = format!("{head}\r\ncontent-length: {}\r\n\r\n{NO_LEADER}", NO_LEADER.len());
        return if is_plain { near.write_all(refusal.as_bytes()).await } else { Ok(()) };
    };
    let (mut from_client, mut to_client) = near.split();
    let (mut from_leader, mut to_leader) = tokio::io::split(far);
    let up = async {
        tokio::io::copy(&mut from_client, &mut to_leader).await?;
        to_leader.shutdown().await?;
        std::future::pending().await
    };
    // It ends when the leader closes it, so a client cannot hold it open beyond that.
    tokio::select! {
        failed = up => failed,
        down = tokio::io::copy(&mut from_leader, &mut to_client) => down.map(drop),
        () = handshaker.deposed(term) => Ok(()),
    }
}
