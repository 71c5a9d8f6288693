//! SIP as plain text, sharing no code with the server's.

use super::{PATIENCE, Process};
use socket2::{Domain, Socket, Type};
use std::collections::{BTreeMap, HashSet, VecDeque};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::process::Command;
use std::sync::Mutex;
use std::time::{Duration, Instant};

#[derive(Clone, Debug)]
pub struct Text(pub String);

impl Text {
    pub fn first_line(&self) -> &str {
        self.0.lines().next().unwrap()
    }

    pub fn status(&self) -> Option<u16> {
        self.first_line().split(' ').nth(1)?.parse().ok()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers(name).first().copied().unwrap_or_default()
    }

    pub fn headers(&self, name: &str) -> Vec<&str> {
        let lines = self.0.lines().take_while(|line| !line.is_empty());
        lines
            .filter_map(|line| Some(line.strip_prefix(name)?.strip_prefix(": ")?.trim_start()))
            .collect()
    }

    pub fn body(&self) -> &str {
        self.0.split_once("\r\n\r\n").unwrap().1
    }

    /// What follows `start`, up to the first of `ends`.
    pub fn after(&self, start: &str, ends: &[char]) -> Option<&str> {
        self.0.split_once(start)?.1.split(ends).next()
    }

    /// The status, and the first word of the warning, such as `403 116`.
    pub fn verdict(&self) -> String {
        format!(
            "{} {}",
            self.status().unwrap(),
            self.header("Warning").split('"').nth(1).unwrap_or_default().split(' ').next().unwrap()
        )
    }
}

/// Takes a UDP address, unless another client took it lately. The server repeats an unanswered
/// message for 32 s (RFC 3261 17), and the port's next owner would read it as its own.
fn claim(address: SocketAddr) -> bool {
    static TAKEN: Mutex<BTreeMap<SocketAddr, Instant>> = Mutex::new(BTreeMap::new());
    let mut taken = TAKEN.lock().unwrap();
    let is_free = taken.get(&address).is_none_or(|at| at.elapsed() > Duration::from_secs(64));
    if is_free {
        taken.insert(address, Instant::now());
    }
    is_free
}

pub struct Connection {
    reader: BufReader<Socket>,
    pub protocol: &'static str,
    pub address: SocketAddr,
    /// Messages that came before the one that was waited for.
    pub backlog: VecDeque<Text>,
    seen: HashSet<String>,
    tunnel: Option<Process>,
}

impl Connection {
    pub fn open(host: IpAddr, tcp: bool, server: SocketAddr) -> Self {
        let bind = || {
            let kind = if tcp { Type::STREAM } else { Type::DGRAM };
            let socket = Socket::new(Domain::for_address(server), kind, None).unwrap();
            socket.bind(&SocketAddr::new(host, 0).into()).unwrap();
            let address = socket.local_addr().unwrap().as_socket().unwrap();
            (socket, address)
        };
        let (socket, address) =
            std::iter::repeat_with(bind).find(|(_, address)| tcp || claim(*address)).unwrap();
        socket.connect(&server.into()).unwrap();
        Self::over(socket, if tcp { "TCP" } else { "UDP" }, address)
    }

    /// A UDP socket at an address that the server's site file names.
    pub fn bound_to(address: SocketAddr, server: SocketAddr) -> Self {
        let socket = std::net::UdpSocket::bind(address).unwrap();
        socket.connect(server).unwrap();
        Self::over(socket.into(), "UDP", address)
    }

    /// The next connection that the server makes to a listener.
    pub fn accept(listener: &std::net::TcpListener) -> Self {
        listener.set_nonblocking(true).unwrap();
        let (stream, _) = super::eventually("a connection", || listener.accept().ok());
        Self::over(stream.into(), "TCP", listener.local_addr().unwrap())
    }

    /// TLS as OpenSSL speaks it, with more options for `s_client`.
    pub fn through_openssl(host: IpAddr, server: &str, options: &str) -> Self {
        let (ours, theirs) = Socket::pair(Domain::UNIX, Type::STREAM, None).unwrap();
        let address = std::net::TcpListener::bind((host, 0)).unwrap().local_addr().unwrap();
        let arguments = format!(
            "s_client -quiet -nocommands -verify_return_error -bind {address} -connect {server} {options}"
        );
        let tunnel = Process::on_socket(
            Command::new("openssl").args(arguments.split_whitespace()),
            theirs.into(),
        );
        Self { tunnel: Some(tunnel), ..Self::over(ours, "TLS", address) }
    }

    fn over(socket: Socket, protocol: &'static str, address: SocketAddr) -> Self {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let (reader, (backlog, seen, tunnel)) =
            (BufReader::with_capacity(1 << 16, socket), Default::default());
        Self { reader, protocol, address, backlog, seen, tunnel }
    }

    /// Talks to another server from the same UDP port.
    pub fn redirect(&mut self, server: SocketAddr) {
        self.reader.get_ref().connect(&server.into()).unwrap();
    }

    /// The next bytes, whatever they are. There are none once the server has closed the connection.
    pub fn read_raw(&mut self) -> Vec<u8> {
        let bytes = match self.reader.fill_buf() {
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionReset => Vec::new(),
            read => read.unwrap().to_vec(),
        };
        self.reader.consume(bytes.len());
        bytes
    }

    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.reader.get_mut().write_all(bytes).unwrap();
    }

    /// `head` has one header on each line.
    pub fn send(&mut self, head: &str, body: &str) {
        self.send_bytes(head, body.as_bytes());
    }

    /// The same, with a body that need not be text.
    pub fn send_bytes(&mut self, head: &str, body: &[u8]) {
        let head: String = head
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty())
            .flat_map(|line| [line, "\r\n"])
            .collect();
        let head = format!("{head}Content-Length: {}\r\n\r\n", body.len());
        self.send_raw(&[head.as_bytes(), body].concat());
    }

    /// The first message that is wanted, leaving out retransmissions.
    pub fn receive(&mut self, wanted: impl Fn(&Text) -> bool) -> Text {
        loop {
            if let Some(at) = self.backlog.iter().position(&wanted) {
                return self.backlog.remove(at).unwrap();
            }
            let mut text = Text(String::new());
            while !text.0.ends_with("\r\n\r\n") {
                let read = self
                    .reader
                    .read_line(&mut text.0)
                    .unwrap_or_else(|_| panic!("no such SIP message, only {:#?}", self.backlog));
                assert!(
                    read > 0,
                    "the server closed the connection {:?}",
                    self.tunnel.as_ref().map(Process::output)
                );
            }
            let length = text.header("Content-Length").parse().unwrap();
            self.reader.by_ref().take(length).read_to_string(&mut text.0).unwrap();
            if self.seen.insert(text.0.clone()) {
                self.backlog.push_back(text);
            }
        }
    }

    pub fn final_response(&mut self) -> Text {
        self.receive(|message| message.status() >= Some(200))
    }

    pub fn request(&mut self, method: &str) -> Text {
        self.receive(|message| message.0.starts_with(method))
    }
}
