//! How a link begins: mutual TLS, a hello, and the leader's welcome or its reason for refusing.

use crate::election::{Member, View};
use crate::leader::{LinkAcceptor, LinkGate};
use crate::link::{self, Stream};
use crate::protocol::{Hello, Identity, Purpose, VERSION, Versioned, Welcome};
use crate::settings::Settings;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;
use talkplane_sip::transport::Certificate;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

const LONGEST_HANDSHAKE: usize = 64 << 10;
const MAX_HANDSHAKES: usize = 1024;
const RETRY_AFTER: Duration = Duration::from_millis(50);
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(1);

/// This node's side of every handshake: who it is, and what it knows of the others.
pub(crate) struct Handshaker {
    settings: Settings,
    domain: String,
    identity: Identity,
    view: watch::Receiver<View>,
    /// The latest term that this node has heard of. No leader of an earlier one is obeyed.
    highest_term: AtomicI64,
    has_linked: AtomicBool,
    /// Why a node that has never been let in was refused.
    refusal: watch::Sender<Option<String>>,
    last_complaint: Mutex<String>,
    /// Whether this node's SIP is being relayed to a leader.
    is_relaying: AtomicBool,
    /// Whether this node stands in for the leader, so that its own links need look no further.
    stands_in: watch::Sender<bool>,
}

/// What another control node says of itself.
pub(crate) struct Sighting {
    /// Whether it would lead before this node.
    pub(crate) is_senior: bool,
    /// Its term, if it leads.
    pub(crate) term: Option<i64>,
}

impl Handshaker {
    pub(crate) fn new(
        settings: Settings,
        domain: String,
        member: Member,
        parses: Option<u32>,
        view: watch::Receiver<View>,
    ) -> Self {
        let Member { name, run, version, control, listen, media, .. } = member;
        Self {
            settings,
            domain,
            identity: Identity { name, run, version, control, listen, media, parses },
            view,
            highest_term: AtomicI64::new(0),
            has_linked: AtomicBool::new(false),
            refusal: watch::Sender::new(None),
            last_complaint: Mutex::default(),
            is_relaying: AtomicBool::new(false),
            stands_in: watch::Sender::new(false),
        }
    }

    /// How long a node may be silent before its work is taken over.
    pub(crate) fn lease(&self) -> Duration {
        self.settings.lease
    }

    /// Completes, with the cause, if a node that has never been let in is refused.
    pub(crate) async fn refusal(&self) -> String {
        let mut refusals = self.refusal.subscribe();
        let refusal = refusals.wait_for(Option::is_some).await;
        refusal.ok().and_then(|refusal| refusal.clone()).unwrap_or_default()
    }

    pub(crate) fn highest_term(&self) -> i64 {
        let term = self.view.borrow().term();
        self.highest_term.fetch_max(term, Relaxed).max(term)
    }

    /// Follows what etcd says of the cluster.
    pub(crate) fn view(&self) -> watch::Receiver<View> {
        self.view.clone()
    }

    pub(crate) fn is_relaying(&self) -> bool {
        self.is_relaying.load(Relaxed)
    }

    pub(crate) fn set_relaying(&self, is_relaying: bool) {
        self.is_relaying.store(is_relaying, Relaxed);
    }

    pub(crate) fn set_standing_in(&self, stands_in: bool) {
        self.stands_in.send_replace(stands_in);
    }

    /// Asks every other control node at once whether it leads. Those that do not answer in time are left out.
    pub(crate) async fn look_around(self: &Arc<Self>) -> Vec<Sighting> {
        // Every release takes a tunnel that is closed unused.
        let hello = self.hello(Purpose::Http(Ipv4Addr::LOCALHOST.into()));
        let controls: Vec<_> = self.view.borrow().controls().cloned().collect();
        let (mut questions, mut is_senior) = (JoinSet::new(), true);
        for (_, Member { name, listen, .. }) in controls {
            is_senior &= name != self.identity.name;
            let Some(address) = listen.filter(|_| name != self.identity.name) else { continue };
            let (this, hello) = (self.clone(), hello.clone());
            questions.spawn(async move {
                let answer = timeout(this.lease() / 6, this.connect(address, &hello)).await;
                let term = if let Welcome::Leader(term) = answer.ok()?.ok()?.1 {
                    Some(term)
                } else {
                    None
                };
                Some(Sighting { is_senior, term })
            });
        }
        questions.join_all().await.into_iter().flatten().collect()
    }

    fn hello(&self, purpose: Purpose) -> Vec<u8> {
        let (domain, member) = (self.domain.clone(), self.identity.clone());
        link::encode(&Hello { protocol: VERSION, domain, member, purpose }, &[])
    }

    /// Completes once a later term is known.
    pub(crate) async fn deposed(&self, term: i64) {
        let mut view = self.view.clone();
        while self.highest_term() <= term {
            if view.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
        }
    }

    /// Logs an error unless it was the last one too, since a node that is refused goes on trying.
    fn complain(&self, complaint: String) {
        let mut last = self.last_complaint.lock().unwrap_or_else(PoisonError::into_inner);
        if *last != complaint {
            tracing::error!("{complaint}");
            *last = complaint;
        }
    }

    /// Waits for a link to the leader, and returns it with its term.
    ///
    /// Every control node is asked, so that one who is cut off from etcd still finds a new leader.
    pub(crate) async fn link_to_leader(&self, purpose: Purpose) -> (Stream, i64) {
        let (hello, mut stands_in) = (self.hello(purpose), self.stands_in.subscribe());
        loop {
            let controls: Vec<_> = self.view.borrow().controls().cloned().collect();
            for (revision, Member { name, listen, .. }) in controls {
                let Some(address) = listen else { continue };
                let answer = tokio::select! {
                    biased;
                    true = async { stands_in.wait_for(|own| *own).await.is_ok() }, if name != self.identity.name => continue,
                    answer = timeout(self.settings.lease / 2, self.connect(address, &hello)) => answer,
                    () = self.deposed(revision.max(self.highest_term())) => continue,
                };
                let reason = match answer {
                    Ok(Ok((stream, Welcome::Leader(term)))) if term >= self.highest_term() => {
                        self.highest_term.fetch_max(term, Relaxed);
                        self.has_linked.store(true, Relaxed);
                        return (stream, term);
                    }
                    Ok(Ok((_, Welcome::Refused(reason)))) => reason,
                    // That is how TLS reports a certificate that either end does not accept.
                    Ok(Err(error)) if error.kind() == ErrorKind::InvalidData => {
                        format!(
                            "{error}; each node's certificate must be for {}, from cluster.authorities",
                            self.certificate_name()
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
            sleep(RETRY_AFTER).await;
        }
    }

    /// Handles a refusal of this node, and waits before the next try.
    ///
    /// A node that may have calls goes on. Any other `stops`, before it can become the leader.
    pub(crate) async fn refused(&self, complaint: String, stops: bool) {
        if stops {
            self.refusal.send_replace(Some(complaint));
        } else {
            self.complain(complaint);
        }
        sleep(RETRY_AFTER_REFUSAL).await;
    }

    fn certificate_name(&self) -> String {
        Settings::certificate_name(&self.domain)
    }

    async fn connect(&self, address: SocketAddr, hello: &[u8]) -> io::Result<(Stream, Welcome)> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let mut stream = self.settings.tls.connect(stream, self.certificate_name()).await?;
        stream.write_all(hello).await?;
        stream.flush().await?;
        let [json, _] = link::read(&mut stream, LONGEST_HANDSHAKE).await?;
        Ok((Box::new(stream), serde_json::from_slice(&json)?))
    }

    /// Answers other nodes' handshakes, and hands their links to this node's leader while it has one.
    pub(crate) async fn listen(self: Arc<Self>, listener: TcpListener, gate: LinkGate) {
        let turns = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        while let Ok(turn) = turns.clone().acquire_owned().await {
            let Ok((stream, from)) = listener.accept().await else {
                sleep(RETRY_AFTER).await;
                continue;
            };
            let (this, gate) = (self.clone(), gate.clone());
            tokio::spawn(async move {
                let admitted = timeout(this.settings.lease, this.admit(stream, gate)).await;
                drop(turn);
                match admitted {
                    Ok(Ok(Some((acceptor, hello, stream)))) => acceptor.serve(hello, stream).await,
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
        gate: LinkGate,
    ) -> io::Result<Option<(LinkAcceptor, Hello, Stream)>> {
        stream.set_nodelay(true)?;
        let mut stream = self.settings.tls.accept(stream, true).await?;
        let [json, _] = link::read(&mut stream, LONGEST_HANDSHAKE).await?;
        let hello = self.judge(Certificate::of(&stream), &json);
        let acceptor = gate.acceptor();
        let welcome = match (&hello, &acceptor) {
            (Err(reason), _) => Welcome::Refused(reason.clone()),
            (Ok(_), Some(acceptor)) => Welcome::Leader(acceptor.term()),
            (Ok(_), None) => Welcome::NotLeader,
        };
        stream.write_all(&link::encode(&welcome, &[])).await?;
        stream.flush().await?;
        let hello = hello.map_err(|reason| io::Error::new(ErrorKind::InvalidData, reason))?;
        Ok(acceptor.map(|acceptor| (acceptor, hello, Box::new(stream) as Stream)))
    }

    /// Reads a hello, or gives the reason to refuse its node.
    fn judge(&self, certificate: Option<Certificate>, json: &[u8]) -> Result<Hello, String> {
        if !certificate.is_some_and(|shown| shown.names(&self.certificate_name())) {
            return Err(format!("it has shown no certificate for {}", self.certificate_name()));
        }
        let unreadable = |error| format!("its hello cannot be read: {error}");
        let Versioned { protocol } = serde_json::from_slice(json).map_err(unreadable)?;
        if protocol != VERSION {
            let own = &self.identity.version;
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
