//! A control node's listeners. Whatever arrives is relayed to the owner, so connections outlast a change of it.

use super::greeting::Greeter;
use super::link::{self, Outbox};
use super::node::Site;
use super::protocol::{Down, Purpose, Up};
use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_sip::transport::{Delivery, Transport};
use talkplane_sip::{Flow, Protocol, overload};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;

const TICK: Duration = Duration::from_millis(250);
const MAX_HELD: usize = 4096;
/// How much SIP may wait for the link. As much again is kept for calls for help.
const BACKLOG: usize = 16 << 20;
/// Twice the API's own limit, so that it is the owner who chooses which connection goes.
const MAX_TUNNELS: usize = 1024;
const STALLED: Duration = Duration::from_secs(30);
const NO_OWNER: &str =
    r#"{"error":"no control node owns the groups just now; see whether etcd can be reached"}"#;

pub(super) struct Edge {
    pub(super) transport: Transport,
    pub(super) greeter: Arc<Greeter>,
    pub(super) site: watch::Receiver<Site>,
    pub(super) draining: watch::Sender<bool>,
}

impl Edge {
    pub(super) async fn run(mut self) {
        let listen = self.site.borrow().0.listen.clone();
        let (greeter, mut tick) = (self.greeter.clone(), tokio::time::interval(TICK));
        loop {
            // What comes during a takeover waits for it. After that, clients are better off with a refusal.
            let (mut held, until) = (VecDeque::new(), Instant::now() + 2 * greeter.settings.lease);
            let mut owner = pin!(greeter.owner(Purpose::Sip(listen.clone())));
            let (stream, term) = loop {
                tokio::select! {
                    linked = &mut owner => break linked,
                    delivery = self.transport.receive() => {
                        if let Delivery::Received(flow, bytes) = delivery {
                            held.push_back((flow, bytes));
                        }
                    }
                    _ = tick.tick() => {}
                }
                while let Some((flow, bytes)) = (held.len() > MAX_HELD || Instant::now() > until)
                    .then(|| held.pop_front())
                    .flatten()
                {
                    self.refuse(flow, &bytes);
                }
            };
            tracing::info!(term, "SIP is relayed to the owner");
            let (inbox, outbox) = link::open(stream, greeter.settings.lease);
            held.into_iter()
                .for_each(|(flow, bytes)| self.relay(Delivery::Received(flow, bytes), &outbox));
            let (mut inbox, mut deposed) = (inbox.spawn(), pin!(greeter.deposed(term)));
            loop {
                tokio::select! {
                    () = &mut deposed => break,
                    message = inbox.recv() => match message {
                        Some((Down::Sip(flow, name), body)) => self.transport.send_to(flow, name.as_deref(), body),
                        Some((Down::Vouch(flow, owner), _)) => self.transport.vouch(flow, owner),
                        Some((Down::Drain, _)) => _ = self.draining.send_replace(true),
                        _ => break,
                    },
                    delivery = self.transport.receive() => self.relay(delivery, &outbox),
                    Ok(()) = self.site.changed() => self.transport.secure(self.site.borrow().0.tls.clone()),
                    _ = tick.tick() => {
                        outbox.tell(&Up::Connections(self.transport.connections()));
                    }
                }
            }
        }
    }

    fn relay(&mut self, delivery: Delivery, outbox: &Outbox) {
        let (flow, bytes) = match delivery {
            Delivery::Received(flow, bytes) => (flow, bytes),
            Delivery::Undeliverable(bytes) => {
                outbox.send(&Up::Undeliverable, &bytes, BACKLOG);
                return;
            }
        };
        let certificate =
            (flow.protocol == Protocol::Tls).then(|| self.transport.certificate(flow)).flatten();
        let message = Up::Sip(flow, certificate.map(|shown| hex::encode(shown.bytes())));
        let is_sent = outbox.send(&message, &bytes, BACKLOG)
            || overload::calls_for_help(&bytes) && outbox.send(&message, &bytes, 2 * BACKLOG);
        if !is_sent {
            self.refuse(flow, &bytes);
        }
    }

    fn refuse(&mut self, flow: Flow, request: &[u8]) {
        overload::refusal(request)
            .into_iter()
            .for_each(|refusal| self.transport.send(flow, refusal));
    }
}

/// Joins each HTTP connection to the owner's API, which does its TLS too.
pub(super) async fn tunnel_http(listener: TcpListener, greeter: Arc<Greeter>, is_plain: bool) {
    let turns = Arc::new(Semaphore::new(MAX_TUNNELS));
    while let Ok(turn) = turns.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(TICK).await;
            continue;
        };
        let greeter = greeter.clone();
        tokio::spawn(async move { (tunnel(stream, &greeter, is_plain).await, turn) });
    }
}

async fn tunnel(mut near: TcpStream, greeter: &Greeter, is_plain: bool) -> std::io::Result<()> {
    near.set_nodelay(true)?;
    socket2::SockRef::from(&near).set_tcp_user_timeout(Some(STALLED))?;
    let owner = greeter.owner(Purpose::Http(near.peer_addr()?.ip()));
    let Ok((far, term)) = timeout(2 * greeter.settings.lease, owner).await else {
        // A request that is left unread would have the kernel reset the connection.
        timeout(TICK, near.read(&mut vec![0; 64 << 10])).await??;
        let head = "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nconnection: close";
        let refusal = format!("{head}\r\ncontent-length: {}\r\n\r\n{NO_OWNER}", NO_OWNER.len());
        return if is_plain { near.write_all(refusal.as_bytes()).await } else { Ok(()) };
    };
    let ((mut asked, mut answered), (mut answers, mut requests)) =
        (near.split(), tokio::io::split(far));
    let up = async {
        tokio::io::copy(&mut asked, &mut requests).await?;
        requests.shutdown().await?;
        std::future::pending().await
    };
    // It ends when the owner closes it, so a client cannot hold it open beyond that.
    tokio::select! {
        failed = up => failed,
        down = tokio::io::copy(&mut answers, &mut answered) => down.map(drop),
        () = greeter.deposed(term) => Ok(()),
    }
}
