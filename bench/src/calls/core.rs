//! Many clients behind one socket, as a SIP core presents them. They have no media sockets.

mod crews;

pub(super) use crews::Crews;

use super::site::{CALLERS, CORE, id};
use anyhow::{Result, ensure};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::time::{Duration, Instant};
use talkplane_codec::Format;
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{Body, Info};
use talkplane_sip::overload::SHORT_BACKLOG;
use talkplane_sip::sdp::{self, Audio, Codec, Description, FloorOptions};
use talkplane_sip::transport::{Delivery, Transport};
use talkplane_sip::{
    Dialog, Endpoint, Event, Flow, Incoming, Message, Outgoing, Protocol, Uri, header, random_token,
};

const FIRST_HOST: Ipv4Addr = Ipv4Addr::new(127, 1, 0, 1);
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(40);

pub(crate) struct Core {
    flow: Flow,
    /// The address of user 0. The others follow it.
    first_host: Ipv4Addr,
    transport: Transport,
    /// The SIP transactions, each marked with its user's number.
    endpoint: Endpoint<usize>,
    /// How many BYEs have come since [`Core::take_byes`] last returned.
    byes: usize,
}

/// A client's own loopback address.
pub(super) fn host_of(user: usize) -> IpAddr {
    Ipv4Addr::from_bits(FIRST_HOST.to_bits() + user as u32).into()
}

impl Core {
    pub(super) fn new(protocol: Protocol, server: SocketAddr) -> Result<Self> {
        Self::at(CORE, FIRST_HOST, protocol, server)
    }

    /// A proxy whose word the server does not take.
    pub(super) fn untrusted(server: SocketAddr) -> Result<Self> {
        Self::at(Ipv4Addr::from_bits(CORE.to_bits() + 1), FIRST_HOST, Protocol::Udp, server)
    }

    pub(crate) fn at(
        own: Ipv4Addr,
        first_host: Ipv4Addr,
        protocol: Protocol,
        server: SocketAddr,
    ) -> Result<Self> {
        let mut transport = Transport::new(4);
        let local = transport.listen(protocol, (own, 0).into())?;
        Ok(Self {
            flow: Flow::new(protocol, local, server),
            first_host,
            transport,
            endpoint: Endpoint::new(usize::MAX, Instant::now()),
            byes: 0,
        })
    }

    /// The address that a client's SDP gives.
    pub(super) fn host(&self, user: usize) -> IpAddr {
        Ipv4Addr::from_bits(self.first_host.to_bits() + user as u32).into()
    }

    /// Writes a client's SDP. A client's media goes to the discard port, until it sends from
    /// another.
    fn description(&self, user: usize, format: Format) -> String {
        let host = self.host(user);
        let audio = Audio::new(SocketAddr::new(host, 9), vec![Codec::new(format)]);
        Description::new(audio, Some((SocketAddr::new(host, 9), FloorOptions::default())))
            .to_text(host, 1, 1, None)
    }

    /// Makes a request for each user, several at once. Each must succeed.
    async fn each(
        &mut self,
        mut users: Range<usize>,
        request: impl Fn(&Self, usize) -> Message,
    ) -> Result<()> {
        // More datagrams would overrun a socket's buffer. More requests would be refused when the server is slow.
        let most = if self.flow.protocol == Protocol::Udp { CALLERS } else { SHORT_BACKLOG / 2 };
        let mut busy = 0;
        while busy > 0 || !users.is_empty() {
            for user in users.by_ref().take(most - busy) {
                self.endpoint.send(self.flow, request(self, user), user);
                busy += 1;
            }
            let (sent, response) = self.next_response().await?;
            if response.method() == "INVITE" {
                self.confirm(sent, &response)?;
            }
            ensure!(
                response.status() == Some(200),
                "{} got {:?}",
                response.method(),
                response.status()
            );
            busy -= 1;
        }
        Ok(())
    }

    pub(crate) async fn register(&mut self, users: Range<usize>) -> Result<()> {
        self.each(users, |core, user| core.request("REGISTER", user, &id(user))).await
    }

    /// Registers users so that they all expire in the second after `expiry`.
    pub(super) async fn register_until(
        &mut self,
        users: Range<usize>,
        expiry: Instant,
    ) -> Result<()> {
        let seconds = || expiry.saturating_duration_since(Instant::now()).as_secs() + 1;
        self.each(users, |core, user| {
            core.request("REGISTER", user, &id(user)).with("Expires", seconds())
        })
        .await
    }

    /// Answers the server's requests, until it has ended this many legs.
    pub(super) async fn take_byes(&mut self, legs: usize) -> Result<()> {
        while self.byes < legs {
            if let Event::Request(request) = self.next().await? {
                self.answer(&request)?;
            }
        }
        self.byes = 0;
        Ok(())
    }

    /// Answers the server's requests for a while.
    pub(super) async fn idle(&mut self, length: Duration) -> Result<()> {
        let until = tokio::time::Instant::now() + length;
        while let Ok(event) = tokio::time::timeout_at(until, self.next()).await {
            if let Event::Request(request) = event? {
                self.answer(&request)?;
            }
        }
        Ok(())
    }

    /// Accepts a request of the server's, of any kind.
    fn answer(&mut self, request: &Incoming) -> Result<()> {
        if request.message.method() == "INVITE" {
            return self.accept(request).map(drop);
        }
        self.byes += usize::from(request.message.method() == "BYE");
        self.endpoint.respond(request, request.message.response(200));
        Ok(())
    }

    /// Has each user join its team's chat, and stay.
    pub(crate) async fn join_teams(&mut self, users: Range<usize>, teams: usize) -> Result<()> {
        self.each(users, |core, user| core.invite(user, &format!("team{}", user % teams), false))
            .await
    }

    /// Has a user try to join a chat, and stay. Returns the status of the server's answer.
    pub(super) async fn try_to_join(&mut self, user: usize, group: &str) -> Result<Option<u16>> {
        self.call(user, group);
        let (sent, response) = self.next_response().await?;
        if response.status() == Some(200) {
            self.confirm(sent, &response)?;
        }
        Ok(response.status())
    }

    /// Has each user join one chat, and stay.
    pub(super) async fn join_all(&mut self, users: Range<usize>, group: &str) -> Result<()> {
        self.each(users, |core, user| core.invite(user, group, false)).await
    }

    /// Accepts the server's offers, until this many have been acknowledged.
    pub(crate) async fn follow_moves(&mut self, mut legs: usize) -> Result<()> {
        while legs > 0 {
            match self.next().await? {
                Event::Request(offer) if offer.message.method() == "INVITE" => {
                    _ = self.accept(&offer)?
                }
                Event::Request(request) => {
                    ensure!(request.message.method() != "BYE", "a leg was ended, and not moved");
                    self.endpoint.respond(&request, request.message.response(200))
                }
                Event::Acknowledged(_, acknowledged) => legs -= usize::from(acknowledged.is_some()),
                Event::Response(..) => {}
            }
        }
        Ok(())
    }

    fn accept(&mut self, invite: &Incoming) -> Result<Dialog> {
        let to = header::address(invite.message.header("To").unwrap_or_default());
        let (user, tag) = (Uri::parse(to)?.user.parse()?, random_token());
        let success =
            invite.message.response(200).with_to_tag(&tag).with("Contact", self.contact());
        self.endpoint.accept(
            invite,
            success.with_body(sdp::MEDIA_TYPE, self.description(user, Format::AmrWb)),
            user,
        );
        Ok(Dialog::answering(invite, &tag))
    }

    /// Sends a MESSAGE, which must succeed or else be refused with this warning number.
    pub(super) async fn message(
        &mut self,
        user: usize,
        part: Part,
        refusal: Option<&str>,
    ) -> Result<()> {
        self.endpoint.send(
            self.flow,
            self.request("MESSAGE", user, &id("mcptt")).with_parts([part]),
            user,
        );
        loop {
            match self.next().await? {
                Event::Request(notice) => {
                    self.endpoint.respond(&notice, notice.message.response(200))
                }
                Event::Response(.., response) => {
                    let warning = response.warning();
                    ensure!(
                        warning.as_deref().and_then(|text| text.split(' ').next()) == refusal,
                        "a MESSAGE got {:?} {warning:?}",
                        response.status()
                    );
                    return Ok(());
                }
                Event::Acknowledged(..) => {}
            }
        }
    }

    /// Has a user join a chat, and stay. Returns the server's answer.
    pub(super) async fn join(&mut self, user: usize, group: &str) -> Result<Message> {
        self.join_with(user, group, Format::AmrWb, false).await
    }

    /// Does as [`Core::join`] does, with one codec, and perhaps as an emergency call.
    pub(super) async fn join_with(
        &mut self,
        user: usize,
        group: &str,
        format: Format,
        is_emergency: bool,
    ) -> Result<Message> {
        self.endpoint.send(self.flow, self.invite_with(user, group, format, is_emergency), user);
        let (sent, response) = self.next_response().await?;
        self.confirm(sent, &response).map(|_| response)
    }

    /// Makes a call, and leaves it. Returns the milliseconds until it was accepted, if it was.
    pub(super) async fn timed_call(
        &mut self,
        user: usize,
        group: &str,
        is_emergency: bool,
    ) -> Result<Option<f64>> {
        let start = Instant::now();
        self.endpoint.send(self.flow, self.invite(user, group, is_emergency), user);
        let ((sent, response), elapsed) = (self.next_response().await?, start.elapsed());
        let Ok(mut dialog) = self.confirm(sent, &response) else { return Ok(None) };
        self.endpoint.send(self.flow, dialog.request("BYE"), user);
        self.next_response().await.map(|_| Some(1000.0 * elapsed.as_secs_f64()))
    }

    async fn next_response(&mut self) -> Result<(Outgoing, Message)> {
        loop {
            match self.next().await? {
                Event::Response(_, sent, response) => return Ok((sent, response)),
                Event::Request(request) => self.answer(&request)?,
                Event::Acknowledged(..) => {}
            }
        }
    }

    /// Has the first `callers` users call and hang up in turn, [`CALLERS`] at once. Returns how many legs that made
    /// each second.
    pub(super) async fn churn(&mut self, callers: usize, length: Duration) -> Result<f64> {
        let (start, mut legs, mut busy) = (Instant::now(), 0, CALLERS);
        (0..CALLERS).for_each(|user| self.call(user, &format!("chat{user}")));
        while busy > 0 {
            let Event::Response(user, sent, response) = self.next().await? else { continue };
            if response.method() == "INVITE" {
                let bye = self.confirm(sent, &response)?.request("BYE");
                self.endpoint.send(self.flow, bye, user);
            } else if start.elapsed() < length {
                legs += 1;
                let next = (user + CALLERS) % callers;
                self.call(next, &format!("chat{next}"));
            } else {
                busy -= 1;
            }
        }
        Ok(f64::from(legs) / length.as_secs_f64())
    }

    /// Has the first of some users call their pre-arranged group. Returns the dialogs, once each has had its ACK.
    pub(super) async fn call_everyone(
        &mut self,
        users: Range<usize>,
        group: &str,
    ) -> Result<Vec<Dialog>> {
        let (mut dialogs, mut joined) = (Vec::new(), 0);
        self.call(users.start, group);
        while joined < users.len() {
            match self.next().await? {
                Event::Request(invite) => {
                    dialogs.push(self.accept(&invite)?);
                    continue;
                }
                Event::Response(_, sent, response) => dialogs.push(self.confirm(sent, &response)?),
                Event::Acknowledged(_, acknowledged) => {
                    ensure!(acknowledged.is_some(), "a member's answer was not acknowledged")
                }
            }
            joined += 1;
        }
        Ok(dialogs)
    }

    /// Calls a pre-arranged group, and hangs up. Returns the milliseconds until its last member had its ACK.
    pub(super) async fn gather(&mut self, size: usize) -> Result<f64> {
        let start = Instant::now();
        let mut dialogs = self.call_everyone(0..size, &format!("group{size}")).await?;
        let elapsed = start.elapsed();

        // The server sends the last member away itself.
        dialogs
            .iter_mut()
            .skip(1)
            .for_each(|dialog| _ = self.endpoint.send(self.flow, dialog.request("BYE"), 0));
        for _ in 0..size {
            if let Event::Request(bye) = self.next().await? {
                self.endpoint.respond(&bye, bye.message.response(200));
            }
        }
        Ok(1000.0 * elapsed.as_secs_f64())
    }

    fn call(&mut self, user: usize, group: &str) {
        self.endpoint.send(self.flow, self.invite(user, group, false), user);
    }

    pub(super) fn invite(&self, user: usize, group: &str, is_emergency: bool) -> Message {
        self.invite_with(user, group, Format::AmrWb, is_emergency)
    }

    fn invite_with(&self, user: usize, group: &str, format: Format, is_emergency: bool) -> Message {
        let mut info = Info::default();
        (info.request_uri, info.emergency) = (Some(id(group)), is_emergency.then_some(true));
        let invite = self.request("INVITE", user, &id("mcptt")).with_mcptt_routing();
        invite.with_parts([(sdp::MEDIA_TYPE, self.description(user, format)), info.part()])
    }

    fn confirm(&mut self, sent: Outgoing, response: &Message) -> Result<Dialog> {
        ensure!(
            response.status() == Some(200),
            "a call got {:?} {:?}",
            response.status(),
            response.warning()
        );
        let dialog = Dialog::calling(response, self.flow);
        self.endpoint.acknowledge(sent, self.flow, dialog.ack(response));
        Ok(dialog)
    }

    fn request(&self, method: &str, user: usize, to: &str) -> Message {
        Message::request(method, to)
            .with("From", format_args!("<{}>;tag={}", id(user), random_token()))
            .with("To", format_args!("<{to}>"))
            .with("Call-ID", random_token())
            .with("CSeq", format_args!("1 {method}"))
            .with("Contact", self.contact())
            .with("P-Asserted-Identity", format_args!("<{}>", id(user)))
    }

    fn contact(&self) -> String {
        format!("<{}>", self.flow.contact_uri("core"))
    }

    async fn next(&mut self) -> Result<Event<usize>> {
        let start = Instant::now();
        loop {
            while let Some((flow, message)) = self.endpoint.poll_transmit() {
                self.transport.send(flow, message);
            }
            if let Some(event) = self.endpoint.poll_event() {
                return Ok(event);
            }
            let delivery =
                tokio::time::timeout(Duration::from_millis(50), self.transport.receive()).await;
            self.endpoint.advance(Instant::now());
            match delivery {
                Ok(Delivery::Received(flow, bytes)) => _ = self.endpoint.receive(flow, &bytes),
                Ok(Delivery::Undeliverable(bytes)) => self.endpoint.undeliverable(&bytes),
                Err(_) => ensure!(start.elapsed() < RESPONSE_TIMEOUT, "the server has gone quiet"),
            }
        }
    }
}
