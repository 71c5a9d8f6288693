//! Whole calls over a network that loses a tenth of all messages, and duplicates and reorders others.

use super::{NAMES, Rig, description, flow, request};
use crate::Transmit;
use std::time::{Duration, Instant};
use talkplane_mcptt::System;
use talkplane_sip::{Dialog, Endpoint, Event, Flow, Message, Protocol, random_token, sdp};

const STEP: Duration = Duration::from_millis(50);

struct Client {
    number: usize,
    endpoint: Endpoint<()>,
    dialog: Option<Dialog>,
}

impl Client {
    fn flow(&self) -> Flow {
        Flow::new(Protocol::Udp, flow(self.number).remote, flow(self.number).local)
    }

    fn with_sdp(&self, message: Message) -> Message {
        message.with_body(sdp::MEDIA_TYPE, description(&self.flow().local.ip().to_string()))
    }

    fn react(&mut self) {
        while let Some(event) = self.endpoint.poll_event() {
            match event {
                Event::Request(invite) if invite.message.method() == "INVITE" => {
                    let (tag, mut success) = (random_token(), invite.message.response(200));
                    if invite.message.tag("To").is_none() {
                        (self.dialog, success) =
                            (Some(Dialog::answering(&invite, &tag)), success.with_to_tag(&tag));
                    }
                    self.endpoint.accept(&invite, self.with_sdp(success), ());
                }
                Event::Request(request) => {
                    self.dialog.take_if(|dialog| {
                        request.message.method() == "BYE" && dialog.contains(&request.message)
                    });
                    self.endpoint.respond(&request, request.message.response(200));
                }
                Event::Response((), sent, response) if response.method() == "INVITE" => {
                    assert_eq!(response.status(), Some(200));
                    let dialog = Dialog::calling(&response, self.flow());
                    self.endpoint.acknowledge(sent, self.flow(), dialog.ack(&response));
                    self.dialog = Some(dialog);
                }
                _ => {}
            }
        }
    }
}

struct Network {
    rig: Rig,
    clients: [Client; 3],
    rng: fastrand::Rng,
    /// When each arrives, whether at the server, and from or for which client.
    in_flight: Vec<(Instant, bool, usize, Vec<u8>)>,
}

impl Network {
    fn carry(&mut self, to_server: bool, client: usize, bytes: &[u8]) {
        for _ in 0..[0, 2].get(self.rng.usize(..10)).copied().unwrap_or(1) {
            let delay = if self.rng.u8(..4) == 0 { self.rng.u32(..30) } else { 0 };
            self.in_flight.push((self.rig.now + STEP * delay, to_server, client, bytes.into()));
        }
    }

    /// Runs for longer than any transaction, and returns who is in a call by their own account.
    fn settle(&mut self) -> [bool; 3] {
        for _ in 0..800 {
            self.rig.now += STEP;
            let now = self.rig.now;
            self.rig.service.advance(now);
            self.clients.iter_mut().for_each(|client| client.endpoint.advance(now));
            for (_, to_server, client, bytes) in
                self.in_flight.extract_if(.., |message| message.0 <= now)
            {
                let client = &mut self.clients[client];
                if to_server {
                    self.rig.deliver(client.number, &bytes);
                } else {
                    client.endpoint.receive(client.flow(), &bytes);
                    client.react();
                }
            }
            while let Some(Transmit { flow: to, bytes, .. }) = self.rig.service.poll_transmit() {
                self.carry(
                    false,
                    (0..NAMES.len()).position(|client| flow(client) == to).unwrap(),
                    &bytes,
                );
            }
            for client in 0..NAMES.len() {
                self.clients[client].react();
                while let Some((_, bytes)) = self.clients[client].endpoint.poll_transmit() {
                    self.carry(true, client, &bytes);
                }
            }
            while self.rig.service.poll_command().is_some() {}
        }
        self.clients.each_ref().map(|client| client.dialog.is_some())
    }

    fn call(&mut self, client: usize, group: &str) {
        let client = &mut self.clients[client];
        let invite = client.with_sdp(request(client.number, "INVITE", group).without("Via"));
        client.endpoint.send(client.flow(), invite, ());
    }

    fn hang_up(&mut self, client: usize) {
        let client = &mut self.clients[client];
        let bye = client.dialog.take().unwrap().request("BYE");
        client.endpoint.send(client.flow(), bye, ());
    }
}

#[test]
fn the_server_and_its_clients_agree_on_who_is_in_a_call() {
    for seed in 0..300 {
        let rig = Rig::new(9);
        let clients = [0, 1, 2].map(|number| Client {
            number,
            endpoint: Endpoint::new(100, rig.now),
            dialog: None,
        });
        let mut network =
            Network { rig, clients, rng: fastrand::Rng::with_seed(seed), in_flight: Vec::new() };
        let expect = |network: &mut Network, inside: [bool; 3]| {
            let legs = inside.iter().filter(|is_in| **is_in).count();
            assert_eq!(
                (network.settle(), network.rig.service.system().view().size().1),
                (inside, legs),
                "seed {seed}"
            );
        };
        (0..3).for_each(|client| network.call(client, "chat"));
        expect(&mut network, [true; 3]);
        (0..3).for_each(|client| network.hang_up(client));
        expect(&mut network, [false; 3]);
        network.call(0, "fire");
        expect(&mut network, [true; 3]);
        (1..3).for_each(|client| network.hang_up(client));
        expect(&mut network, [false; 3]);
        network.rig.service.act(System::close);
        network.rig.assert_nothing_is_left();
    }
}
