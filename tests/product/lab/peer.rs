//! A scripted MCPTT client on ordinary sockets.

use super::sip::{Connection, Text};
use super::{PATIENCE, Part, USERS, id, info, multipart, sip_address};
use md5::{Digest, Md5};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use std::io::IoSliceMut;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use talkplane_wire::app::floor::Field;
use talkplane_wire::{app, rtp};

/// A floor message from its subtype and its fields in hexadecimal.
pub fn floor_message(subtype: u8, fields: &str) -> Vec<u8> {
    hex::decode(format!(
        "{:02x}cc{:04x}000000004d435054{fields}",
        0x80 | subtype,
        2 + fields.len() / 8
    ))
    .unwrap()
}

/// A datagram, with what its IP header said.
#[derive(Debug)]
pub struct Packet {
    pub bytes: Vec<u8>,
    pub dscp: u8,
    pub hops: u8,
}

impl Packet {
    pub fn socket(address: impl Into<SocketAddr>) -> UdpSocket {
        let address = address.into();
        let socket = UdpSocket::bind(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        if address.is_ipv4() {
            setsockopt(&socket, sockopt::IpRecvTos, &true)
                .and(setsockopt(&socket, sockopt::Ipv4RecvTtl, &true))
                .unwrap();
        } else {
            setsockopt(&socket, sockopt::Ipv6RecvTClass, &true).unwrap();
        }
        socket
    }

    /// `None` if nothing comes or, with `MSG_DONTWAIT`, nothing has come.
    pub fn read(socket: &UdpSocket, flags: MsgFlags) -> Option<Self> {
        let (mut buffer, mut control) = ([0; 2048], [0; 128]);
        let mut vectors = [IoSliceMut::new(&mut buffer)];
        let message =
            recvmsg::<()>(socket.as_raw_fd(), &mut vectors, Some(&mut control), flags).ok()?;
        let (len, mut dscp, mut hops) = (message.bytes, 0, 0);
        for option in message.cmsgs().unwrap() {
            match option {
                ControlMessageOwned::Ipv4Tos(class) => dscp = class >> 2,
                ControlMessageOwned::Ipv6TClass(class) => dscp = class as u8 >> 2,
                ControlMessageOwned::Ipv4Ttl(ttl) => hops = ttl as u8,
                _ => {}
            }
        }
        Some(Self { bytes: buffer[..len].into(), dscp, hops })
    }

    pub fn next(socket: &UdpSocket) -> Self {
        Self::read(socket, MsgFlags::empty()).expect("no datagram came")
    }

    pub fn rtp(&self) -> (rtp::Header, &[u8]) {
        rtp::Header::parse(&self.bytes).unwrap()
    }

    pub fn message(&self) -> app::Message<'_> {
        app::messages(&self.bytes).next().unwrap()
    }

    /// A floor message in a few words, such as `Taken alice` or `Deny 1`.
    pub fn summary(&self) -> String {
        let Some(kind) = self.message().floor_kind() else {
            return format!("{:?}", self.message().session_kind().unwrap());
        };
        let detail = self.message().floor_fields().find_map(|field| match field {
            Field::RejectCause(number, _) | Field::QueueResult(number) => {
                Some(format!(" {number}"))
            }
            Field::QueueInfo(position, _) => Some(format!(" {position}")),
            Field::GrantedParty(id) | Field::UserId(id) => {
                Some(id.replace("sip:", " ").replace("@example.org", ""))
            }
            _ => None,
        });
        format!("{kind:?}{}", detail.unwrap_or_default()).replace("QueuePositionInfo", "Queued")
    }
}

pub struct Peer {
    pub name: &'static str,
    pub sip: Connection,
    pub audio: UdpSocket,
    pub floor: UdpSocket,
    pub payload_type: u8,
    /// What follows the payload type in its `a=rtpmap` line, and in its `a=fmtp` line.
    pub codec: (&'static str, &'static str),
    pub floor_options: &'static str,
    /// Whether its SDP has a stream for floor control.
    pub has_floor_control: bool,
    /// Its voice's transport, and more lines for its two streams.
    pub profile: &'static str,
    pub attributes: [String; 2],
    /// The address that it puts in SDP.
    pub sdp_host: IpAddr,
    /// More headers for its INVITEs, and more elements for their mcptt-info.
    pub headers: String,
    pub info: &'static str,
    /// More bodies for its INVITEs, and more parameters for its Contact.
    pub parts: Vec<Part>,
    pub contact_tags: &'static str,
    pub uses_sha256: bool,
    pub server_audio: Option<SocketAddr>,
    pub server_floor: Option<SocketAddr>,
    /// The target, and the From, To and Call-ID headers of its requests.
    pub dialog: (String, String),
    pub cseq: u32,
    sequence: u16,
}

impl Peer {
    pub fn new(name: &'static str) -> Self {
        let index = USERS.iter().position(|user| *user == name).unwrap_or(0);
        Self::at(name, [198, 51, 100, 10 + index as u8].into(), false)
    }

    pub fn at(name: &'static str, host: IpAddr, tcp: bool) -> Self {
        Self {
            name,
            sip: Connection::open(host, tcp, sip_address(name, host)),
            audio: Packet::socket((host, 0)),
            floor: Packet::socket((host, 0)),
            payload_type: 97,
            codec: ("AMR-WB/16000", "mode-change-capability=2;max-red=0"),
            floor_options: "mc_queueing;mc_priority=9",
            has_floor_control: true,
            profile: "RTP/AVP",
            attributes: Default::default(),
            sdp_host: host,
            headers: String::new(),
            info: "",
            parts: Vec::new(),
            contact_tags: "",
            uses_sha256: false,
            server_audio: None,
            server_floor: None,
            dialog: Default::default(),
            cseq: 0,
            sequence: 0,
        }
    }

    pub fn with(mut self, adjust: impl FnOnce(&mut Self)) -> Self {
        adjust(&mut self);
        self
    }

    pub fn registered(name: &'static str) -> Self {
        Self::new(name).with(Self::register)
    }

    /// Registers, and joins the chat while nobody talks.
    pub fn joined(mut self) -> Self {
        self.register();
        self.call("chat");
        self.is_told(&["Idle"]);
        self
    }

    /// Its user name and its domain.
    fn account(&self) -> (&str, &str) {
        self.name.split_once('@').unwrap_or((self.name, "example.org"))
    }

    pub fn register(&mut self) {
        assert_eq!(
            self.register_with(&format!("{}-secret", self.account().0), 600).status(),
            Some(200)
        );
    }

    pub fn register_with(&mut self, password: &str, expires: u32) -> Text {
        self.begin_dialog(&format!("sip:{}", self.account().1), &id(self.name));
        self.send("REGISTER", &format!("Expires: {expires}"), "");
        let challenge = self.sip.final_response();
        self.send(
            "REGISTER",
            &format!("Expires: {expires}\n{}", self.credentials(&challenge, "REGISTER", password)),
            "",
        );
        self.sip.final_response()
    }

    pub fn credentials(&self, challenge: &Text, method: &str, password: &str) -> String {
        assert_eq!(challenge.status(), Some(401));
        let (algorithm, hash): (_, fn(String) -> String) = match self.uses_sha256 {
            true => ("SHA-256", |text| hex::encode(sha2::Sha256::digest(text))),
            false => ("MD5", |text| hex::encode(Md5::digest(text))),
        };
        // A system signs in under its whole ID.
        let name = Some(self.account().0).filter(|name| *name != "mcptt").unwrap_or(self.name);
        let (realm, uri, nonce) = (
            challenge.after("realm=\"", &['"']).unwrap(),
            &self.dialog.0,
            challenge.after("nonce=\"", &['"']).unwrap(),
        );
        let response = hash(format!(
            "{}:{nonce}:00000001:c:auth:{}",
            hash(format!("{name}:{realm}:{password}")),
            hash(format!("{method}:{uri}"))
        ));
        format!(
            r#"Authorization: Digest username="{name}",realm="{realm}",nonce="{nonce}",uri="{uri}",algorithm={algorithm},qop=auth,nc=00000001,cnonce="c",response="{response}""#
        )
    }

    pub fn begin_dialog(&mut self, target: &str, to: &str) {
        let (user, id) = (id(self.name), fastrand::u64(..));
        self.dialog =
            (target.into(), format!("From: <{user}>;tag={id}\nTo: <{to}>\nCall-ID: {id}"));
    }

    /// Sends a request in the current dialog. ACK and CANCEL reuse the last request's number.
    pub fn send(&mut self, method: &str, headers: &str, body: &str) {
        self.send_bytes(method, headers, body.as_bytes());
    }

    /// The same, with a body that need not be text.
    pub fn send_bytes(&mut self, method: &str, headers: &str, body: &[u8]) {
        self.cseq += u32::from(!["ACK", "CANCEL"].contains(&method));
        let (Self { dialog: (target, dialog), cseq, .. }, Connection { protocol, address, .. }) =
            (&*self, &self.sip);
        let via = format!(
            "SIP/2.0/{protocol} {address};branch=z9hG4bK{}{cseq}{};rport",
            address.port(),
            u8::from(method == "ACK")
        );
        let head = format!(
            "{method} {target} SIP/2.0\nVia: {via}\nMax-Forwards: 70\n{dialog}\nCSeq: {cseq} {method}\n{}\n{headers}",
            self.contact()
        );
        self.sip.send_bytes(&head, body);
    }

    fn contact(&self) -> String {
        format!(
            "Contact: <sip:{}@{}{}>;+g.3gpp.mcptt{}",
            self.account().0,
            self.sip.address,
            if self.sip.protocol == "TCP" { ";transport=tcp" } else { "" },
            self.contact_tags
        )
    }

    pub fn sdp(&self) -> String {
        let Self {
            sdp_host,
            payload_type,
            codec: (encoding, parameters),
            floor_options,
            profile,
            attributes: [of_audio, of_floor],
            ..
        } = self;
        let [audio, floor] =
            [&self.audio, &self.floor].map(|socket| socket.local_addr().unwrap().port());
        let floor = match self.has_floor_control {
            true => format!(
                "m=application {floor} udp MCPTT\r\na=fmtp:MCPTT {floor_options}\r\n{of_floor}"
            ),
            false => String::new(),
        };
        let host = format!("IN {} {sdp_host}", if sdp_host.is_ipv4() { "IP4" } else { "IP6" });
        format!(
            "v=0\r\no=- 1 1 {host}\r\ns=-\r\nc={host}\r\nt=0 0\r\nm=audio {audio} {profile} {payload_type}\r\ni=speech\r\n\
             a=rtpmap:{payload_type} {encoding}\r\na=fmtp:{payload_type} {parameters}\r\n{of_audio}{floor}"
        )
    }

    pub fn invite(&mut self, group: &str) {
        self.begin_dialog("sip:mcptt@example.org", "sip:mcptt@example.org");
        self.offer(group);
    }

    /// Sends an INVITE in the current dialog.
    pub fn offer(&mut self, group: &str) {
        let target = format!(
            "<mcptt-request-uri type=\"Normal\"><mcpttURI>{}</mcpttURI></mcptt-request-uri>",
            id(group)
        );
        self.offer_with(&target, &[]);
    }

    pub fn offer_with(&mut self, elements: &str, parts: &[Part]) {
        let first = [("application/sdp", self.sdp()), info(&(self.info.to_string() + elements))];
        let (content_type, body) = multipart(&[&first, &self.parts[..], parts].concat());
        self.send("INVITE", &format!("{content_type}\n{}", self.headers), &body);
    }

    /// Waits for the 200 to its INVITE, and acknowledges it.
    pub fn connected(&mut self) -> Text {
        let success = self.sip.final_response();
        assert_eq!(success.status(), Some(200), "{success:?}");
        self.enter(&success, "From", "To");
        // It may have sent other requests since its INVITE, whose number the ACK must have.
        let invite = success.0.to_lowercase().split_once("\ncseq: ").unwrap().1.to_string();
        let invite = invite.split(' ').next().unwrap().parse().unwrap();
        let latest = std::mem::replace(&mut self.cseq, invite);
        self.send("ACK", "", "");
        self.cseq = latest;
        success
    }

    pub fn call(&mut self, group: &str) -> Text {
        self.invite(group);
        self.connected()
    }

    pub fn refusal(&mut self, group: &str) -> Text {
        self.invite(group);
        self.sip.final_response()
    }

    /// Waits for the server's INVITE, accepts it, and returns it.
    pub fn answer(&mut self) -> Text {
        self.answer_with(&self.sdp())
    }

    pub fn answer_with(&mut self, sdp: &str) -> Text {
        let invite = self.sip.request("INVITE");
        let invite = self.respond(&invite, "200 OK", sdp);
        self.enter(&invite, "To", "From");
        self.sip.request("ACK");
        invite
    }

    /// Returns the request as it reads with our tag.
    pub fn respond(&mut self, request: &Text, status: &str, sdp: &str) -> Text {
        let to = request.header("To");
        let request = if to.contains("tag=") {
            request.clone()
        } else {
            Text(request.0.replacen(&format!("To: {to}"), &format!("To: {to};tag=t"), 1))
        };
        let echoed = ["Via", "Record-Route", "From", "To", "Call-ID", "CSeq"]
            .map(|name| {
                request
                    .headers(name)
                    .iter()
                    .map(|value| format!("{name}: {value}\n"))
                    .collect::<String>()
            })
            .concat();
        let parts = [("application/sdp", sdp.to_string()), info(self.info)];
        let (content_type, body) = multipart(
            &parts[..if sdp.is_empty() { 0 } else { 1 + usize::from(!self.info.is_empty()) }],
        );
        self.sip
            .send(&format!("SIP/2.0 {status}\n{echoed}{}\n{content_type}", self.contact()), &body);
        request
    }

    pub fn enter(&mut self, message: &Text, ours: &str, theirs: &str) {
        let mut routes: Vec<_> = message
            .headers("Record-Route")
            .iter()
            .flat_map(|list| list.split(','))
            .map(|route| format!("\nRoute: {route}"))
            .collect();
        if message.status().is_some() {
            routes.reverse();
        }
        // A re-INVITE does not change the route.
        let (dialog, mut routes) = (&self.dialog.1, routes.concat());
        if let Some(at) =
            dialog.find("\nRoute: ").filter(|_| dialog.contains(message.header("Call-ID")))
        {
            routes = dialog[at..].into();
        }
        let headers = format!(
            "From: {}\nTo: {}\nCall-ID: {}{routes}",
            message.header(ours),
            message.header(theirs),
            message.header("Call-ID")
        );
        self.dialog = (message.after("Contact: <", &['>']).unwrap().into(), headers);
        let host: IpAddr = message.after("c=IN IP", &['\r']).unwrap()[2..].parse().unwrap();
        [self.server_audio, self.server_floor] = ["m=audio ", "m=application "]
            .map(|line| Some(SocketAddr::new(host, message.after(line, &[' '])?.parse().unwrap())));
    }

    pub fn hang_up(&mut self) {
        self.send("BYE", "", "");
        assert_eq!(self.sip.final_response().status(), Some(200));
    }

    /// Waits for a request from the server, and accepts it.
    pub fn receives(&mut self, method: &str) -> Text {
        let request = self.sip.request(method);
        self.respond(&request, "200 OK", "")
    }

    pub fn signal(&self, subtype: u8, fields: &str) {
        self.floor.send_to(&floor_message(subtype, fields), self.server_floor.unwrap()).unwrap();
    }

    pub fn press(&self) {
        self.signal(0, "");
    }

    pub fn press_at(&self, priority: u8) {
        self.signal(0, &format!("0002{priority:02x}00"));
    }

    pub fn release(&self) {
        self.signal(4, "");
    }

    /// Checks its next floor messages, and returns the last of them.
    #[track_caller]
    pub fn is_told(&self, expected: &[&str]) -> Packet {
        let packets: Vec<_> =
            expected.iter().map_while(|_| Packet::read(&self.floor, MsgFlags::empty())).collect();
        assert_eq!(
            packets.iter().map(Packet::summary).collect::<Vec<_>>(),
            expected,
            "to {}",
            self.name
        );
        packets.into_iter().last().unwrap()
    }

    /// Presses on an idle floor, and sees that everyone learns of it.
    #[track_caller]
    pub fn takes_floor(&self, listeners: &[&Self]) {
        self.press();
        self.is_told(&["Granted"]);
        for listener in listeners {
            listener.is_told(&[&format!("Taken {}", self.name)]);
        }
    }

    /// Sends one RTP packet, `ticks` after the last.
    pub fn say_after(&mut self, ticks: u32, payload: &[u8]) {
        self.sequence += 1;
        let timestamp = ticks * u32::from(self.sequence);
        let packet = [
            &[0x80, self.payload_type][..],
            &self.sequence.to_be_bytes(),
            &timestamp.to_be_bytes(),
            &[0; 4],
            payload,
        ]
        .concat();
        self.audio.send_to(&packet, self.server_audio.unwrap()).unwrap();
    }

    pub fn say(&mut self, words: &str) {
        self.say_after(320, words.as_bytes());
    }

    /// Checks that its next voice packet holds these words, which shows that nothing came before.
    #[track_caller]
    pub fn hears(&self, words: &str) -> Packet {
        let packet = Packet::next(&self.audio);
        assert_eq!(
            (packet.rtp().0.payload_type, &*String::from_utf8_lossy(packet.rtp().1)),
            (self.payload_type, words),
            "to {}",
            self.name
        );
        packet
    }
}
