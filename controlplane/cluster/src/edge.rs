//! A control node's SIP listeners. Whatever arrives is relayed to the leader, so connections outlast a change of it.

use crate::handshake::Handshaker;
use crate::link::{self, Outbox, Stream};
use crate::parser::ParserThread;
use crate::protocol::{FromLeader, Purpose, ToLeader};
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_sip::transport::{Delivery, Tls, Transport};
use talkplane_sip::{Flow, Protocol, overload};
use tokio::sync::watch;
use tokio::time::{Interval, interval};

const TICK: Duration = Duration::from_millis(250);
/// How many SIP messages may wait for a leader.
const MAX_HELD: usize = 4096;
/// How many bytes of SIP may wait for the link. As much again is kept for emergency calls.
const BACKLOG: usize = 16 << 20;

/// The relay between a control node's SIP transport and the leader.
pub(crate) struct Edge {
    transport: Transport,
    parser: ParserThread,
    handshaker: Arc<Handshaker>,
    /// The transport's certificate, which a reload may replace.
    tls: watch::Receiver<Option<Tls>>,
    draining: watch::Sender<bool>,
    tick: Interval,
}

impl Edge {
    pub(crate) fn new(
        transport: Transport,
        parser: ParserThread,
        handshaker: Arc<Handshaker>,
        tls: watch::Receiver<Option<Tls>>,
        draining: watch::Sender<bool>,
    ) -> Self {
        Self { transport, parser, handshaker, tls, draining, tick: interval(TICK) }
    }

    /// Relays for each leader in turn. `listen` is where the transport listens.
    pub(crate) async fn run(mut self, listen: Vec<(Protocol, SocketAddr)>) {
        loop {
            let mut held = VecDeque::new();
            let (stream, term) = self.await_leader(Purpose::Sip(listen.clone()), &mut held).await;
            tracing::info!(term, "SIP is relayed to the owner");
            self.handshaker.set_relaying(true);
            self.serve_link(stream, term, held).await;
            self.handshaker.set_relaying(false);
        }
    }

    /// Waits for a link to the leader, and holds what comes meanwhile.
    async fn await_leader(
        &mut self,
        purpose: Purpose,
        held: &mut VecDeque<(Flow, Vec<u8>)>,
    ) -> (Stream, i64) {
        let handshaker = self.handshaker.clone();
        // What comes during a failover waits for it. After that, clients are better off with a refusal.
        let hold_until = Instant::now() + 2 * handshaker.lease();
        let mut leader = pin!(handshaker.link_to_leader(purpose));
        loop {
            tokio::select! {
                linked = &mut leader => return linked,
                delivery = self.transport.receive() => {
                    if let Delivery::Received(flow, bytes) = delivery {
                        held.push_back((flow, bytes));
                    }
                }
                _ = self.tick.tick() => {}
            }
            let most = if Instant::now() > hold_until { 0 } else { MAX_HELD };
            for (flow, bytes) in held.drain(..held.len().saturating_sub(most)) {
                self.refuse(flow, &bytes);
            }
        }
    }

    /// Relays in both directions, until the link or its term ends.
    async fn serve_link(&mut self, stream: Stream, term: i64, held: VecDeque<(Flow, Vec<u8>)>) {
        let handshaker = self.handshaker.clone();
        let (inbox, outbox) = link::open(stream, handshaker.lease());
        for (flow, bytes) in held {
            self.relay(Delivery::Received(flow, bytes), &outbox);
        }
        let mut inbox = inbox.spawn();
        let mut deposed = pin!(handshaker.deposed(term));
        loop {
            tokio::select! {
                () = &mut deposed => return,
                message = inbox.recv() => match message {
                    Some((FromLeader::Sip(flow, name), body)) => self.transport.send_to(flow, name.as_deref(), body),
                    Some((FromLeader::Vouch(flow, user), _)) => self.transport.vouch(flow, user),
                    Some((FromLeader::Parse(number), order)) => self.parser.offer((number, order)),
                    Some((FromLeader::Drain, _)) => _ = self.draining.send_replace(true),
                    _ => return,
                },
                delivery = self.transport.receive() => self.relay(delivery, &outbox),
                Some((number, report)) = self.parser.report() => {
                    outbox.send(&ToLeader::Parsed(number), &report, BACKLOG);
                }
                Ok(()) = self.tls.changed() => self.transport.secure(self.tls.borrow().clone()),
                _ = self.tick.tick() => {
                    outbox.tell(&ToLeader::Connections(self.transport.connections()));
                }
            }
        }
    }

    fn relay(&mut self, delivery: Delivery, outbox: &Outbox) {
        let (flow, bytes) = match delivery {
            Delivery::Received(flow, bytes) => (flow, bytes),
            Delivery::Undeliverable(bytes) => {
                outbox.send(&ToLeader::Undeliverable, &bytes, BACKLOG);
                return;
            }
        };
        let certificate =
            (flow.protocol == Protocol::Tls).then(|| self.transport.certificate(flow)).flatten();
        let message = ToLeader::Sip(flow, certificate.map(|shown| hex::encode(shown.bytes())));
        if outbox.send(&message, &bytes, BACKLOG) {
            return;
        }
        if overload::claims_emergency(&bytes) && outbox.send(&message, &bytes, 2 * BACKLOG) {
            return;
        }
        self.refuse(flow, &bytes);
    }

    fn refuse(&mut self, flow: Flow, request: &[u8]) {
        if let Some(refusal) = overload::refusal(request) {
            self.transport.send(flow, refusal);
        }
    }
}
