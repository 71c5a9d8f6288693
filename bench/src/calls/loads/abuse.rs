//! Senders that misbehave: a registered client's long or costly requests, and a stranger's nested XML.

use crate::calls::site::{PASSWORD, id};
use anyhow::{Context, Result, ensure};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use talkplane_sip::mcptt::{Body, Info, Location, Position};
use talkplane_sip::{Message, digest, random_token};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// The length of a long Call-ID.
const LONG: usize = 60_000;
/// How deep the stranger's XML is nested.
const DEPTH: usize = 680;
/// How many elements a costly body has, which is just within the limit.
const ELEMENTS: usize = 7900;

/// A way to misbehave.
#[derive(Clone, Copy)]
pub(super) enum Abuse {
    /// Valid requests whose answers are long, with the words of an emergency in a header.
    LongRequests,
    /// The largest XML that is allowed, which claims an emergency in a comment.
    CostlyXml,
    /// XML that is too deep, behind a tag that two readers see differently, from a host that has not registered.
    NestedXml,
}

impl Abuse {
    fn name(self) -> &'static str {
        ["long-winded", "costly", "stranger"][self as usize]
    }

    fn per_second(self) -> u32 {
        if matches!(self, Self::LongRequests) { 400 } else { 200 }
    }

    /// The site file's table for its user.
    pub(super) fn tables(self) -> String {
        format!("[[user]]\nid = '{}'\npassword = '{PASSWORD}'\n", id(self.name()))
    }
}

/// One such sender, at a host of its own.
pub(super) struct Abuser {
    abuse: Abuse,
    socket: UdpSocket,
}

impl Abuser {
    /// Opens its socket, and registers unless it is the stranger.
    pub(super) fn new(abuse: Abuse, server: SocketAddr) -> Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::new(127, 0, 1, 1 + abuse as u8), 0))?;
        socket.connect(server)?;
        socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        let own = Self { abuse, socket };
        if !matches!(abuse, Abuse::NestedXml) {
            let register = own.request("REGISTER", abuse.name(), &random_token())?;
            let challenge = own.ask(&register)?;
            let register = digest::authorize(register, &challenge, abuse.name(), PASSWORD);
            let answer = own.ask(&register.context("REGISTER was not challenged")?)?;
            ensure!(answer.status() == Some(200), "REGISTER got {:?}", answer.status());
        }
        Ok(own)
    }

    /// Sends at its rate until `stop`, and reads no answer.
    pub(super) fn run(&self, stop: &AtomicBool) -> Result<()> {
        let (start, interval) = (Instant::now(), Duration::from_secs(1) / self.abuse.per_second());
        for sent in (1..).take_while(|_| !stop.load(Relaxed)) {
            self.socket.send(&self.next_request()?.to_bytes())?;
            std::thread::sleep((interval * sent).saturating_sub(start.elapsed()));
        }
        Ok(())
    }

    fn next_request(&self) -> Result<Message> {
        let with_xml = |xml: String| {
            let request = self.request("MESSAGE", "mcptt", &random_token())?;
            Ok(request.with_body(Info::MEDIA_TYPE, format!("<mcpttinfo>{xml}</mcpttinfo>")))
        };
        match self.abuse {
            Abuse::LongRequests => {
                let request =
                    self.request("MESSAGE", "mcptt", &("x".repeat(LONG) + &random_token()))?;
                let position = Position::from_degrees(0.0, 0.0).context("0, 0 is on the map")?;
                let report = Location::report(position, false).part();
                Ok(request.with("Subject", "emergency-ind true").with_parts([report]))
            }
            Abuse::CostlyXml => {
                with_xml("<!-- emergency-ind true -->".to_string() + &"<a/>".repeat(ELEMENTS))
            }
            Abuse::NestedXml => {
                let nested =
                    "<a>".repeat(DEPTH) + &"<a/>".repeat(ELEMENTS - DEPTH) + &"</a>".repeat(DEPTH);
                with_xml(format!("<a></:a>{nested}"))
            }
        }
    }

    fn request(&self, method: &str, to: &str, call_id: &str) -> Result<Message> {
        let (local, own) = (self.socket.local_addr()?, self.abuse.name());
        Ok(Message::request(method, &id(to))
            .with("Via", format_args!("SIP/2.0/UDP {local};branch=z9hG4bK{}", random_token()))
            .with("From", format_args!("<{}>;tag=1", id(own)))
            .with("To", format_args!("<{}>", id(to)))
            .with("Call-ID", call_id)
            .with("CSeq", format_args!("1 {method}"))
            .with("Contact", format_args!("<sip:{own}@{local}>")))
    }

    fn ask(&self, request: &Message) -> Result<Message> {
        let mut answer = [0; 4096];
        self.socket.send(&request.to_bytes())?;
        let len = self.socket.recv(&mut answer).context("the server did not answer")?;
        Ok(Message::parse(&answer[..len]).0)
    }
}
