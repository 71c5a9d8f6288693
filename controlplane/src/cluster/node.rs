//! One node's life: it joins, serves its roles, takes its terms as the leader, and leaves.

use crate::error::{Halt, ServerError};
use crate::server::{self, ControlPlane, Handle, Http, Io, LeaderControl, Loader, SiteFile};
use crate::settings::Settings;
use std::future::pending;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use talkplane_api::{Connections, Problem};
use talkplane_cluster::{HttpListener, Leader, LinkGate, Listeners, Parser, Roles, Term};
use talkplane_dataplane::{self as dataplane, Controller, Monitor};
use talkplane_directory::Directory;
use talkplane_recording::{Library, Reader};
use talkplane_signalling::Parsing;
use talkplane_sip::transport::Tls;
use talkplane_store::{EtcdStore, Handover, Lineage, Snapshot, StoreError};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

/// How often the leader's control thread is asked whether it answers.
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// How many checks a leader may miss before its node stops. It would otherwise hold every group for ever.
const MAX_MISSED_CHECKS: u32 = 30;
/// How long a node waits that could not serve from its copy of etcd's records.
const STAND_IN_AGAIN_AFTER: Duration = Duration::from_secs(5);

/// What this node's last isolated term has left.
struct Legacy {
    lineage: Lineage,
    handover: Box<Handover>,
}

/// What a term starts from.
enum Origin {
    /// etcd, which is first given the legacy if nobody else has written since. Otherwise that is sent back.
    Etcd(Option<(Legacy, oneshot::Sender<Box<Handover>>)>),
    Replica(Snapshot),
}

/// A node whose sockets are open.
pub struct Node {
    cluster: talkplane_cluster::Settings,
    /// The sockets, if it is a control node.
    listeners: Option<Listeners>,
    gateway: Option<talkplane_gateway::Bound>,
    archive: Option<Reader>,
    handle: NodeHandle,
}

impl Node {
    /// Opens a node's sockets. It must be called within a Tokio runtime.
    ///
    /// It is a control node if `settings` has SIP listeners. `reload` reads the site file again. Its error is shown as it is.
    pub fn bind(
        settings: Settings,
        directory: Directory,
        reload: impl Fn() -> Result<(Settings, Directory), String> + Send + Sync + 'static,
    ) -> Result<Self, ServerError> {
        let cluster =
            settings.cluster.clone().ok_or(ServerError::new("the site has no cluster"))?;
        let sip_tls = watch::Sender::new(settings.tls.clone());
        let listeners = match cluster.listen {
            Some(links) if !settings.listen.is_empty() => {
                Some(listen(&settings, links, sip_tls.subscribe())?)
            }
            _ => None,
        };
        let gateway = if listeners.is_some() { server::gateway::bind(&settings)? } else { None };
        let handle = NodeHandle {
            site: CurrentSite {
                whole: watch::Sender::new(Arc::new((settings, directory))),
                sip_tls,
            },
            loader: Arc::new(reload),
            leader: watch::Sender::new(None),
            draining: watch::Sender::new(false),
            favours_leader: false,
            gateway: None,
        };
        Ok(Self { cluster, listeners, gateway, archive: None, handle })
    }

    /// The way to reload and drain it while it runs.
    pub fn handle(&self) -> NodeHandle {
        self.handle.clone()
    }

    /// Has the thread that serves SIP in each of its terms as the leader put ahead of the others.
    #[doc(hidden)]
    pub fn favour_leader(&mut self) {
        self.handle.favours_leader = true;
    }

    /// Lets the cluster's API read what this node's data plane records.
    #[doc(hidden)]
    pub fn share_archive(&mut self, archive: Reader) {
        self.archive = Some(archive);
    }

    /// Serves until `stop` completes or it has drained. It ends no call: other nodes take them over.
    ///
    /// It is a media node if it is given a data plane. Its other threads run on the cores that the calling one may use.
    pub async fn run(
        self,
        media: Option<(&dataplane::Settings, Controller, Monitor)>,
        stop: impl Future<Output = ()>,
    ) -> Result<(), ServerError> {
        let Self { cluster, mut listeners, gateway, archive, mut handle } = self;
        let addresses =
            Vec::from_iter(media.iter().flat_map(|(own, ..)| &own.addresses).map(|own| own.addr()));
        handle.gateway = server::gateway::start(gateway, &handle.site.get().0, &addresses)?;
        if let Some(listeners) = &mut listeners {
            listeners.sip.start_threads().map_err(ServerError::no_thread)?;
        }
        let domain = handle.site.get().0.domain.clone();
        let mut roles =
            Roles::start(&cluster, domain, listeners, media.is_some(), handle.draining.clone())
                .map_err(ServerError::new)?;
        archive.into_iter().for_each(|archive| roles.share_archive(archive));
        let end = async {
            tokio::select! {
                () = stop => Ok(()),
                outcome = roles.serve(media) => outcome.map_err(ServerError::new),
            }
        };
        let outcome = handle.lead_when_elected(&roles, end).await;
        roles.leave().await;
        outcome
    }
}

/// Opens a control node's sockets, with the one for other nodes at `links`.
fn listen(
    settings: &Settings,
    links: SocketAddr,
    sip_tls: watch::Receiver<Option<Tls>>,
) -> Result<Listeners, ServerError> {
    let (sip, http) = server::listen(settings)?;
    let listener = |is_for_services, (socket, is_secure): (_, bool)| HttpListener {
        socket,
        is_for_services,
        is_plain: !is_secure,
    };
    let api =
        http.api.zip(settings.api.as_ref().map(|own| own.tls)).map(|own| listener(false, own));
    let services = http
        .services
        .zip(settings.services.as_ref().map(|own| own.tls))
        .map(|own| listener(true, own));
    Ok(Listeners {
        sip,
        sip_addresses: settings.listeners_as_seen(),
        sip_tls,
        parser: Parser { format: Parsing::FORMAT, run: Parsing::report },
        links: server::listen_for("other nodes", links)?,
        http: api.into_iter().chain(services).collect(),
    })
}

/// Opens etcd for a term. A legacy is stored there, or else sent back to be merged.
fn open_etcd(
    term: &Term,
    legacy: Option<(Legacy, oneshot::Sender<Box<Handover>>)>,
) -> Result<EtcdStore, StoreError> {
    let mut store = EtcdStore::open(term.clone());
    let Some((Legacy { lineage, handover }, send_back)) = legacy else { return store };
    let is_stored = store.as_mut().map_or(Ok(false), |own| own.catch_up(lineage, &handover));
    if is_stored == Ok(true) {
        tracing::info!("what happened in isolation has been stored");
    } else {
        let _ = send_back.send(handover);
    }
    is_stored.and(store)
}

/// The site file as it was last taken up.
#[derive(Clone)]
struct CurrentSite {
    whole: watch::Sender<Arc<(Settings, Directory)>>,
    /// The certificate alone, which the node's own SIP listeners follow.
    sip_tls: watch::Sender<Option<Tls>>,
}

impl CurrentSite {
    fn get(&self) -> Arc<(Settings, Directory)> {
        self.whole.borrow().clone()
    }

    fn replace(&self, site: (Settings, Directory)) {
        self.sip_tls.send_replace(site.0.tls.clone());
        self.whole.send_replace(Arc::new(site));
    }
}

/// The way to reload and drain a [`Node`] while it runs.
#[derive(Clone)]
pub struct NodeHandle {
    site: CurrentSite,
    loader: Loader,
    /// The control plane, while the node is the leader.
    leader: watch::Sender<Option<Handle>>,
    draining: watch::Sender<bool>,
    /// Whether the leader's thread is put ahead of the others.
    favours_leader: bool,
    /// The gateway, which runs for all of the node's life and takes new browsers in its terms.
    gateway: Option<talkplane_gateway::Gateway>,
}

impl NodeHandle {
    /// Reads the site file again. On a node that is not the leader, it counts from when it becomes that.
    pub async fn reload(&self) -> Result<(), String> {
        let leader = self.leader.borrow().clone();
        if let Some(leader) = leader {
            return leader.reload().await;
        }
        let loader = self.loader.clone();
        let old = self.site.get();
        let loaded = tokio::task::spawn_blocking(move || loader()).await;
        let (settings, directory) = loaded.map_err(|error| error.to_string())??;
        let settings =
            old.0.reloaded(settings).map_err(|fault| Problem::from(fault).to_string())?;
        self.site.replace((settings, directory));
        Ok(())
    }

    /// Has its calls moved to other nodes, and then stops it.
    pub fn drain_and_stop(&self) {
        self.draining.send_replace(true);
    }

    /// Runs a control plane for each term that etcd gives this node, and whenever it is cut off, until `end`.
    async fn lead_when_elected(
        &self,
        roles: &Roles,
        end: impl Future<Output = Result<(), ServerError>>,
    ) -> Result<(), ServerError> {
        let (mut end, mut legacy, mut handovers) = (pin!(end), None::<Legacy>, JoinSet::new());
        loop {
            while handovers.try_join_next().is_some() {}
            let (term, snapshot) = tokio::select! {
                biased;
                next = roles.next_term() => next,
                outcome = &mut end => return outcome,
                () = roles.led_by_another(), if legacy.is_some() => {
                    legacy.take().map(|own| handovers.spawn(roles.hand_over(&own.handover)));
                    continue;
                }
            };
            let stands_in = snapshot.is_some();
            let lineage = snapshot.as_ref().map_or(Lineage::Term(term.number()), Snapshot::lineage);
            let (send_back, sent_back) = oneshot::channel();
            let origin = match snapshot {
                Some(snapshot) => {
                    legacy.take().map(|own| send_back.send(own.handover));
                    Origin::Replica(snapshot)
                }
                None => Origin::Etcd(legacy.take().map(|own| (own, send_back))),
            };
            let (stop, stopped) = oneshot::channel::<()>();
            let (done, mut halted) = oneshot::channel();
            let (this, gate, own) = (self.clone(), roles.gate().clone(), term.clone());
            let lead = move || _ = done.send(this.lead(own, origin, &gate, stopped));
            std::thread::Builder::new()
                .name("leader".into())
                .spawn(lead)
                .map_err(ServerError::no_thread)?;
            let attend = async {
                if let Ok(handover) = sent_back.await {
                    handovers.spawn(roles.hand_over(&handover));
                }
                roles.yield_to_rival(&term).await;
                pending().await
            };
            let halt = tokio::select! {
                biased;
                never = attend => never,
                outcome = &mut end => {
                    drop(stop);
                    let _ = halted.await;
                    return outcome;
                }
                halt = &mut halted => halt,
                () = self.stalled() => return Err(ServerError::new("the control plane has stalled")),
            };
            roles.gate().close();
            self.leader.send_replace(None);
            match halt.unwrap_or(Err(Halt::Failed("the control plane has ended".into()))) {
                Ok(()) => return Ok(()),
                Err(Halt::Deposed) => {
                    tracing::warn!("this node's lease was not renewed in time, so it owns no group")
                }
                Err(Halt::Reunited(handover)) => {
                    tracing::warn!("this node is no longer isolated, so it owns no group for now");
                    legacy = Some(Legacy { lineage, handover });
                }
                // Its workers may have calls.
                Err(Halt::Failed(cause)) if stands_in => {
                    tracing::error!("this node is cut off, and cannot serve by itself: {cause}");
                    tokio::time::sleep(STAND_IN_AGAIN_AFTER).await;
                }
                Err(halt) => return Err(halt.into()),
            }
        }
    }

    /// Completes when the control thread has stalled. Checks are counted, so that a pause of the whole process is no stall.
    async fn stalled(&self) {
        let mut missed = 0;
        while missed < MAX_MISSED_CHECKS {
            let leader = self.leader.borrow().clone();
            let answer = async {
                let Some(leader) = leader else { return };
                if !leader.ping().await {
                    pending::<()>().await;
                }
            };
            let (answer, ()) = tokio::join!(
                tokio::time::timeout(CHECK_EVERY, answer),
                tokio::time::sleep(CHECK_EVERY)
            );
            missed = if answer.is_ok() { 0 } else { missed + 1 };
        }
    }

    /// Runs the control plane for one term, on the calling thread. Nothing is carried from one to the next but its origin.
    fn lead(
        &self,
        term: Term,
        origin: Origin,
        gate: &LinkGate,
        stop: oneshot::Receiver<()>,
    ) -> Result<(), Halt> {
        if self.favours_leader
            && let Err(error) = dataplane::outweigh_others()
        {
            tracing::info!(%error, "the leader runs at normal priority");
        }
        let (settings, directory) = (*self.site.get()).clone();
        let has_api = settings.api.is_some();
        let site = self.site.clone();
        let file = SiteFile {
            load: self.loader.clone(),
            taken_up: Some(Box::new(move |new| site.replace(new))),
            successor: Arc::default(),
        };
        let mut plane = match origin {
            Origin::Etcd(legacy) => ControlPlane::open(
                settings,
                directory,
                None,
                open_etcd(&term, legacy),
                "etcd",
                file,
            ),
            Origin::Replica(records) => {
                ControlPlane::open(settings, directory, None, Ok(records), "the copy of etcd", file)
            }
        }?;
        plane.set_library(Library::new(gate.archives()));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.map_err(ServerError::no_thread)?.block_on(async {
            let (mut leader, [api, services]) = Leader::new(term, gate, plane.system());
            self.leader.send_replace(Some(plane.handle()));
            leader.take_over(&mut LeaderControl(plane.service_mut())).await;
            let http = Http {
                api: has_api.then_some(Connections::tunnels(api)),
                services: Some(Connections::tunnels(services)),
            };
            plane
                .run(Io::Cluster(Box::new(leader)), http, self.gateway.clone(), async {
                    _ = stop.await
                })
                .await
        })
    }
}
