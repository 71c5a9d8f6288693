//! What one peer can make a transport hold, on loopback.

#![cfg(test)]

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;
use talkplane_sip::transport::{Delivery, Transport};
use talkplane_sip::{Flow, Protocol};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::time::timeout;

const OPTIONS: &[u8] = b"OPTIONS sip:x SIP/2.0\r\nl: 0\r\n\r\n";
const OK: &[u8] = b"SIP/2.0 200 OK\r\nl: 0\r\n\r\n";
const TIMEOUT: Duration = Duration::from_secs(20);

fn listening(protocol: Protocol, max_connections: usize) -> (Transport, SocketAddr) {
    let mut transport = Transport::new(max_connections);
    let address = transport.listen(protocol, (Ipv4Addr::LOCALHOST, 0).into()).unwrap();
    transport.start_threads().unwrap();
    (transport, address)
}

async fn connect(host: u8, server: SocketAddr) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, host], 0).into()).unwrap();
    socket.connect(server).await.unwrap()
}

async fn received(transport: &mut Transport) -> (Flow, Vec<u8>) {
    match timeout(TIMEOUT, transport.receive()).await.unwrap() {
        Delivery::Received(flow, message) => (flow, message),
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn connections_that_we_have_opened_make_room_for_a_newcomer() {
    for message in [OK, OPTIONS] {
        let (mut transport, server) = listening(Protocol::Tcp, 4);
        let (peer, mut opened) = (TcpListener::bind("127.0.0.2:0").await.unwrap(), Vec::new());
        for closed_port in 1..=4 {
            let mut flow = Flow::new(Protocol::Tcp, server, ([127, 0, 0, 2], closed_port).into());
            flow.listening_port = peer.local_addr().unwrap().port();
            transport.send(flow, message.into());
            opened.push(peer.accept().await.unwrap());
        }
        let mut newcomer = connect(3, server).await;
        newcomer.write_all(OPTIONS).await.unwrap();
        assert_eq!(received(&mut transport).await.1, OPTIONS);
        assert_eq!(transport.connections(), 4);
    }
}

#[tokio::test]
async fn a_connection_with_much_to_read_takes_turns_with_the_others() {
    // With no threads of its own, the transport reads nothing until both have written.
    let mut transport = Transport::new(4);
    let server = transport.listen(Protocol::Tcp, (Ipv4Addr::LOCALHOST, 0).into()).unwrap();
    let long = [&b"OPTIONS sip:x SIP/2.0\r\nl: 3000\r\n\r\n"[..], &[b'x'; 3000]].concat();
    let _streams = [long.repeat(20), OPTIONS.to_vec()].map(|bytes| {
        let mut stream = std::net::TcpStream::connect(server).unwrap();
        std::io::Write::write_all(&mut stream, &bytes).unwrap();
        stream
    });
    let mut before = 0;
    while received(&mut transport).await.1 != OPTIONS {
        before += 1;
    }
    assert!(before < 5, "{before} messages came first");
}

#[tokio::test]
async fn one_hosts_unfinished_messages_take_a_few_megabytes_and_leave_others_alone() {
    let (mut transport, server) = listening(Protocol::Tcp, 1000);
    let start = [&b"OPTIONS sip:x SIP/2.0\r\nl: 60000\r\n\r\n"[..], &[b'x'; 59_999]].concat();
    let mut closings = tokio::task::JoinSet::new();
    for _ in 0..200 {
        let mut stream = connect(2, server).await;
        let _ = stream.write_all(&start).await;
        closings.spawn(async move { stream.read_u8().await });
    }
    // 4 MiB hold 70 of them.
    for _ in 0..130 {
        timeout(TIMEOUT, closings.join_next()).await.unwrap().unwrap().unwrap().unwrap_err();
    }
    let mut other = connect(3, server).await;
    other.write_all(&[&start[..], b"x"].concat()).await.unwrap();
    assert_eq!(received(&mut transport).await.1.len(), start.len() + 1);
}

#[tokio::test]
async fn a_flood_over_tcp_does_not_keep_datagrams_from_being_read() {
    let mut transport = Transport::new(4);
    let [stream, datagrams] = [Protocol::Tcp, Protocol::Udp]
        .map(|protocol| transport.listen(protocol, (Ipv4Addr::LOCALHOST, 0).into()).unwrap());
    let mut flooder = connect(2, stream).await;
    flooder.write_all(&OPTIONS.repeat(500)).await.unwrap();
    received(&mut transport).await;
    UdpSocket::bind("127.0.0.3:0").await.unwrap().send_to(OK, datagrams).await.unwrap();
    let next = [transport.try_receive(), transport.try_receive()];
    assert!(
        next.iter().any(|own| matches!(own, Some(Delivery::Received(_, bytes)) if bytes == OK))
    );
}
