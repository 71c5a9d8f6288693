//! ICE over TCP, for browsers whose UDP is blocked (RFC 6544). Each packet follows its length (RFC 4571).

use super::routes::Inbox;
use super::{Inbound, Path, Routes};
use socket2::{Domain, SockRef, Socket, Type};
use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;
use tokio::time::timeout;

/// How many connections may have yet to name a session. The oldest makes room for a new one.
const MAX_UNNAMED: usize = 256;
/// How long a connection has to name a session.
const NAMING_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a connection may bring nothing, or take nothing. One that is in use is checked every few seconds (RFC 7675).
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// The most bytes in a packet.
const LONGEST: u16 = 2000;
/// How many packets wait for a connection, and how many unsent bytes in the kernel. More would only make voice late.
const OUTBOX: usize = 128;
const UNSENT_BYTES: u32 = 16 << 10;

pub(super) fn bind(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(1024).and(Ok(socket.into()))
}

pub(super) async fn serve(listener: TcpListener, routes: Arc<Routes>) {
    let mut unnamed: VecDeque<AbortHandle> = VecDeque::new();
    loop {
        let Ok((stream, remote)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        unnamed.retain(|task| !task.is_finished());
        if unnamed.len() >= MAX_UNNAMED {
            unnamed.pop_front().iter().for_each(AbortHandle::abort);
        }
        let naming = timeout(NAMING_TIMEOUT, find_session(stream, remote, routes.clone()));
        unnamed.push_back(tokio::spawn(naming).abort_handle());
    }
}

async fn read_packet(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let len = stream.read_u16().await?;
    if len > LONGEST {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let mut packet = vec![0; len.into()];
    stream.read_exact(&mut packet).await.and(Ok(packet))
}

/// Reads a connection's first packet, and has it served if that is a connectivity check of some session.
async fn find_session(
    mut stream: TcpStream,
    remote: SocketAddr,
    routes: Arc<Routes>,
) -> Option<()> {
    let first = read_packet(&mut stream).await.ok()?;
    let inbox = routes.named_by(&first)?;
    let place = inbox.connections.clone().try_acquire_owned().ok()?;
    tokio::spawn(async move {
        let _ = converse(stream, remote, first, inbox).await;
        drop(place);
    });
    Some(())
}

/// Carries packets both ways until either end has gone.
async fn converse(
    mut stream: TcpStream,
    remote: SocketAddr,
    first: Vec<u8>,
    inbox: Inbox,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_BYTES)?;
    let (reader, mut writer) = stream.split();
    let (frames, mut outbox) = mpsc::channel::<Vec<u8>>(OUTBOX);
    let read = async {
        let (mut reader, mut bytes) = (BufReader::new(reader), first);
        let path = Path::Tcp { frames, remote };
        while inbox.packets.send(Inbound { path: path.clone(), bytes }).await.is_ok() {
            tokio::select! {
                packet = timeout(IDLE_TIMEOUT, read_packet(&mut reader)) => bytes = packet??,
                () = inbox.packets.closed() => break,
            }
        }
        io::Result::Ok(())
    };
    // It ends once the reader and the session have both let go of the path, so a last word still leaves.
    let write = async {
        while let Some(packet) = outbox.recv().await {
            let frame = [&(packet.len() as u16).to_be_bytes(), &packet[..]].concat();
            timeout(IDLE_TIMEOUT, writer.write_all(&frame)).await??;
        }
        io::Result::Ok(())
    };
    tokio::try_join!(read, write).map(drop)
}
