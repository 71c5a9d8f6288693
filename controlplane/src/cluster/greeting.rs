//! How a link begins: mutual TLS, a hello, and the owner's welcome or its reason for refusing.

use super::Settings;
use super::fleet::Door;
use super::link::{self, Stream};
use super::membership::{Member, View};
use super::protocol::{Hello, Purpose, VERSION, Versioned, Welcome};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;
use talkplane_sip::transport::Certificate;
use talkplane_store::Leadership;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

const LONGEST_GREETING: usize = 64 << 10;
const MAX_HANDSHAKES: usize = 1024;
const PAUSE: Duration = Duration::from_millis(50);
const AFTER_REFUSAL: Duration = Duration::from_secs(1);

/// Who this node is, and what it knows of the others.
pub(super) struct Greeter {
    pub(super) settings: Settings,
    domain: String,
    member: Member,
    view: watch::Receiver<View>,
    /// No owner of an earlier term is obeyed.
    highest_term: AtomicI64,
    has_linked: AtomicBool,
    /// Why a node that has never been let in was refused.
    pub(super) refusal: watch::Sender<Option<String>>,
    last_complaint: Mutex<String>,
}

impl Greeter {
    pub(super) fn new(
        settings: Settings,
        domain: String,
        member: Member,
        view: watch::Receiver<View>,
    ) -> Self {
        let (highest_term, has_linked, refusal, last_complaint) = Default::default();
        Self { settings, domain, member, view, highest_term, has_linked, refusal, last_complaint }
    }

    fn highest_term(&self) -> i64 {
        let term = self.view.borrow().term();
        self.highest_term.fetch_max(term, Relaxed).max(term)
    }

    /// Completes once a later term is known.
    pub(super) async fn deposed(&self, term: i64) {
        let mut view = self.view.clone();
        while self.highest_term() <= term {
            if view.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
        }
    }

    /// Each is logged once, since a node that is refused goes on trying.
    fn complain(&self, complaint: String) {
        let mut last = self.last_complaint.lock().unwrap_or_else(PoisonError::into_inner);
        if *last != complaint {
            tracing::error!("{complaint}");
            *last = complaint;
        }
    }

    /// Waits for a link to the owner, and returns it with its term.
    ///
    /// Every control node is asked, so that one who is cut off from etcd still finds a new owner.
    pub(super) async fn owner(&self, purpose: Purpose) -> (Stream, i64) {
        let (domain, member) = (self.domain.clone(), self.member.clone());
        let hello = link::encode(&Hello { protocol: VERSION, domain, member, purpose }, &[]);
        loop {
            let controls: Vec<_> = self.view.borrow().controls().cloned().collect();
            for (revision, Member { name, listen, .. }) in controls {
                let Some(address) = listen else { continue };
                let greeted = tokio::select! {
                    greeted = timeout(self.settings.lease / 2, self.greet(address, &hello)) => greeted,
                    () = self.deposed(revision) => continue,
                };
                let reason = match greeted {
                    Ok(Ok((stream, Welcome::Owner(term)))) if term >= self.highest_term() => {
                        self.highest_term.fetch_max(term, Relaxed);
                        self.has_linked.store(true, Relaxed);
                        return (stream, term);
                    }
                    Ok(Ok((_, Welcome::Refused(reason)))) => reason,
                    // That is how TLS reports a certificate that either end does not accept.
                    Ok(Err(error)) if error.kind() == ErrorKind::InvalidData => {
                        format!(
                            "{error}; each node's certificate must be for {}, from cluster.authorities",
                            self.name()
                        )
                    }
                    _ => continue,
                };
                self.refused(
                    format!("the node {name} refuses this one: {reason}"),
                    !self.has_linked.load(Relaxed),
                )
                .await;
            }
            sleep(PAUSE).await;
        }
    }

    /// A node that may have calls goes on. Any other stops, before it can become the owner.
    pub(super) async fn refused(&self, complaint: String, stops: bool) {
        if stops {
            _ = self.refusal.send_replace(Some(complaint))
        } else {
            self.complain(complaint)
        }
        sleep(AFTER_REFUSAL).await;
    }

    fn name(&self) -> String {
        Settings::certificate_name(&self.domain)
    }

    async fn greet(&self, address: SocketAddr, hello: &[u8]) -> io::Result<(Stream, Welcome)> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let mut stream = self.settings.tls.connect(stream, self.name()).await?;
        stream.write_all(hello).await?;
        stream.flush().await?;
        let [json, _] = link::read(&mut stream, LONGEST_GREETING).await?;
        Ok((Box::new(stream), serde_json::from_slice(&json)?))
    }

    /// Lets other nodes in, while there is a `door`.
    pub(super) async fn listen(
        self: Arc<Self>,
        listener: TcpListener,
        door: watch::Receiver<Option<Door>>,
    ) {
        let turns = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        while let Ok(turn) = turns.clone().acquire_owned().await {
            let Ok((stream, from)) = listener.accept().await else {
                sleep(PAUSE).await;
                continue;
            };
            let (this, door) = (self.clone(), door.clone());
            tokio::spawn(async move {
                let admitted = timeout(this.settings.lease, this.admit(stream, door)).await;
                drop(turn);
                match admitted {
                    Ok(Ok(Some((door, hello, stream)))) => {
                        door.enter(hello, stream, this.settings.lease).await
                    }
                    Ok(Err(error)) if error.kind() == ErrorKind::InvalidData => {
                        this.complain(format!("a node at {} was refused: {error}", from.ip()))
                    }
                    _ => {}
                }
            });
        }
    }

    async fn admit(
        &self,
        stream: TcpStream,
        door: watch::Receiver<Option<Door>>,
    ) -> io::Result<Option<(Door, Hello, Stream)>> {
        stream.set_nodelay(true)?;
        let mut stream = self.settings.tls.accept(stream, true).await?;
        let [json, _] = link::read(&mut stream, LONGEST_GREETING).await?;
        let (hello, door) = (self.judge(Certificate::of(&stream), &json), door.borrow().clone());
        let welcome = match (&hello, &door) {
            (Err(reason), _) => Welcome::Refused(reason.clone()),
            (Ok(_), Some(door)) if door.tenure.holds() => Welcome::Owner(door.tenure.term),
            _ => Welcome::NotOwner,
        };
        stream.write_all(&link::encode(&welcome, &[])).await?;
        stream.flush().await?;
        let hello = hello.map_err(|reason| io::Error::new(ErrorKind::InvalidData, reason))?;
        let door = door.filter(|_| matches!(welcome, Welcome::Owner(_)));
        Ok(door.map(|door| (door, hello, Box::new(stream) as Stream)))
    }

    fn judge(&self, certificate: Option<Certificate>, json: &[u8]) -> Result<Hello, String> {
        if !certificate.is_some_and(|shown| shown.names(&self.name())) {
            return Err(format!("it has shown no certificate for {}", self.name()));
        }
        let unreadable = |error| format!("its hello cannot be read: {error}");
        let Versioned { protocol } = serde_json::from_slice(json).map_err(unreadable)?;
        if protocol != VERSION {
            let own = &self.member.version;
            return Err(format!(
                "it speaks version {protocol} of the link, and talkplane {own} speaks {VERSION}"
            ));
        }
        let hello: Hello = serde_json::from_slice(json).map_err(unreadable)?;
        if hello.domain != self.domain {
            return Err(format!(
                "it serves {:?}, and this cluster serves {}",
                hello.domain, self.domain
            ));
        }
        Ok(hello)
    }
}
