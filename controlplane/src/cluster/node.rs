//! One node's life: it joins, serves its roles, takes its turns as the owner, and leaves.

use super::agent::Agent;
use super::edge::{Edge, tunnel_http};
use super::fleet::{Door, Fleet};
use super::greeting::Greeter;
use super::membership::{Member, Membership, Tenure};
use crate::api::Connections;
use crate::directory::Directory;
use crate::procedures::Capacity;
use crate::server::{self, Halt, Handle, Loader, Parts, Reach, SiteFile};
use crate::store::EtcdStore;
use crate::{ServerError, Settings};
use std::future::pending;
use std::net::TcpListener;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use talkplane_dataplane::{self as dataplane, Controller, Monitor};
use talkplane_sip::transport::Transport;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

const CHECK: Duration = Duration::from_secs(1);
/// An owner that answers none of this many checks would hold every group for ever.
const STALLED: u32 = 30;

/// The site file as it was last taken up.
pub(super) type Site = Arc<(Settings, Directory)>;

/// A node whose sockets are open.
pub struct Node {
    cluster: super::Settings,
    /// For SIP, other nodes and HTTP, if it is a control node.
    listeners: Option<(Transport, TcpListener, Option<TcpListener>)>,
    handle: NodeHandle,
}

/// The way to reload and drain a [`Node`] while it runs.
#[derive(Clone)]
pub struct NodeHandle {
    site: watch::Sender<Site>,
    loader: Loader,
    /// While it is the owner.
    owner: watch::Sender<Option<Handle>>,
    draining: watch::Sender<bool>,
}

impl NodeHandle {
    /// Reads the site file again. On a node that is not the owner, it counts from when it becomes that.
    pub async fn reload(&self) -> Result<(), String> {
        let owner = self.owner.borrow().clone();
        if let Some(owner) = owner {
            return owner.reload().await;
        }
        let (loader, old) = (self.loader.clone(), self.site.borrow().clone());
        let (settings, directory) = tokio::task::spawn_blocking(move || loader())
            .await
            .map_err(|error| error.to_string())??;
        let settings = server::reloaded(&old.0, settings).map_err(|problem| problem.error)?;
        self.site.send_replace(Arc::new((settings, directory)));
        Ok(())
    }

    /// Has its calls moved to other nodes, and then stops it.
    pub fn drain_and_stop(&self) {
        self.draining.send_replace(true);
    }
}

impl Node {
    /// It is a control node if `settings` has SIP listeners. It must be called within a Tokio runtime.
    ///
    /// `reload` reads the site file again. Its error is shown as it is.
    pub fn bind(
        settings: Settings,
        directory: Directory,
        reload: impl Fn() -> Result<(Settings, Directory), String> + Send + Sync + 'static,
    ) -> Result<Self, ServerError> {
        let cluster =
            settings.cluster.clone().ok_or(ServerError("the site has no cluster".into()))?;
        let listeners = cluster.listen.filter(|_| !settings.listen.is_empty()).map(|address| {
            let (transport, api) = server::listen(&settings)?;
            Ok::<_, ServerError>((transport, server::listen_for("other nodes", address)?, api))
        });
        let (listeners, (owner, draining)) = (listeners.transpose()?, Default::default());
        let site = watch::Sender::new(Arc::new((settings, directory)));
        Ok(Self {
            cluster,
            listeners,
            handle: NodeHandle { site, loader: Arc::new(reload), owner, draining },
        })
    }

    /// The way to reload and drain it while it runs.
    pub fn handle(&self) -> NodeHandle {
        self.handle.clone()
    }

    /// Serves until `stop` completes or it has drained. It ends no call: other nodes take them over.
    ///
    /// It is a media node if it is given a data plane. Its other threads run on the cores that the calling one may use.
    pub async fn run(
        self,
        media: Option<(&dataplane::Settings, Controller, Monitor)>,
        stop: impl Future<Output = ()>,
    ) -> Result<(), ServerError> {
        let Self { cluster, listeners, handle } = self;
        let (control, domain) = (listeners.is_some(), handle.site.borrow().0.domain.clone());
        let listen = cluster.listen.filter(|_| control);
        let member =
            Member { control, listen, media: media.is_some(), ..Member::new(&cluster.node) };
        let membership = Membership::join(&cluster, member.clone())?;
        let greeter =
            Arc::new(Greeter::new(cluster.clone(), domain, member, membership.view.clone()));
        let (door, mut tasks) = (watch::Sender::new(None), JoinSet::new());
        if let Some((transport, nodes, api)) = listeners {
            let (site, draining) = (handle.site.subscribe(), handle.draining.clone());
            let is_plain = site.borrow().0.api.as_ref().is_some_and(|api| !api.tls);
            tasks.spawn(Edge { transport, greeter: greeter.clone(), site, draining }.run());
            tasks.spawn(greeter.clone().listen(on_runtime(nodes)?, door.subscribe()));
            if let Some(api) = api {
                tasks.spawn(tunnel_http(on_runtime(api)?, greeter.clone(), is_plain));
            }
        }
        let drained = async {
            let Some((settings, controller, monitor)) = media else {
                let _ = handle.draining.subscribe().wait_for(|drains| *drains).await;
                return Ok(());
            };
            let agent = Agent::new(controller, monitor, greeter.clone(), handle.draining.clone());
            agent.run(Capacity::of(Some(cluster.node.clone()), settings)).await
        };
        let (mut view, mut refusals) = (membership.view.clone(), greeter.refusal.subscribe());
        let end = async {
            tokio::select! {
                () = stop => Ok(()),
                drained = drained => drained,
                Ok(view) = view.wait_for(|view| view.refusal.is_some()) => Err(ServerError(view.refusal.clone().unwrap_or_default())),
                Ok(refusal) = refusals.wait_for(Option::is_some) => Err(ServerError(refusal.clone().unwrap_or_default())),
            }
        };
        let outcome = handle.take_turns(&membership, &door, end).await;
        // The last answers have yet to pass the edge.
        tokio::time::sleep(Duration::from_millis(if control { 50 } else { 0 })).await;
        tasks.shutdown().await;
        let _ = tokio::task::spawn_blocking(|| membership.leave()).await;
        outcome
    }
}

fn on_runtime(listener: TcpListener) -> Result<tokio::net::TcpListener, ServerError> {
    let listener =
        listener.set_nonblocking(true).and_then(|()| tokio::net::TcpListener::from_std(listener));
    listener.map_err(|error| ServerError(error.to_string()))
}

impl NodeHandle {
    /// Is the owner whenever etcd says so, until `end`.
    async fn take_turns(
        &self,
        membership: &Membership,
        door: &watch::Sender<Option<Door>>,
        end: impl Future<Output = Result<(), ServerError>>,
    ) -> Result<(), ServerError> {
        let (mut end, mut view) = (pin!(end), membership.view.clone());
        loop {
            let Some(tenure) = membership.tenure() else {
                tokio::select! {
                    outcome = &mut end => return outcome,
                    Ok(()) = view.changed() => continue,
                }
            };
            let ((stop, stopped), (done, mut halted)) =
                (oneshot::channel::<()>(), oneshot::channel());
            let (this, entry) = (self.clone(), door.clone());
            let own = move || _ = done.send(this.own(tenure, &entry, stopped));
            std::thread::Builder::new()
                .name("owner".into())
                .spawn(own)
                .map_err(server::no_thread)?;
            let halt = tokio::select! {
                outcome = &mut end => {
                    drop(stop);
                    let _ = halted.await;
                    return outcome;
                }
                halt = &mut halted => halt,
                () = self.stalled() => return Err(ServerError("the control plane has stalled".into())),
            };
            door.send_replace(None);
            self.owner.send_replace(None);
            match halt.unwrap_or(Err(Halt::Failed("the control plane has ended".into()))) {
                Ok(()) => return Ok(()),
                Err(Halt::Failed(cause)) => return Err(ServerError(cause)),
                Err(Halt::Deposed) => {
                    tracing::warn!("this node's lease was not renewed in time, so it owns no group")
                }
            }
        }
    }

    /// Checks are counted, so that a pause of the whole process is no stall.
    async fn stalled(&self) {
        let mut missed = 0;
        while missed < STALLED {
            let owner = self.owner.borrow().clone();
            let answer = async {
                let Some(owner) = owner else { return };
                if owner.ask(|_| ()).await.is_err() {
                    pending::<()>().await;
                }
            };
            let (answer, ()) =
                tokio::join!(tokio::time::timeout(CHECK, answer), tokio::time::sleep(CHECK));
            missed = if answer.is_ok() { 0 } else { missed + 1 };
        }
    }

    /// One tenure, on a thread of its own. Nothing is carried from one to the next but what etcd holds.
    fn own(
        &self,
        tenure: Tenure,
        door: &watch::Sender<Option<Door>>,
        stop: oneshot::Receiver<()>,
    ) -> Result<(), Halt> {
        let (settings, directory) = (**self.site.borrow()).clone();
        let (site, has_api) = (self.site.clone(), settings.api.is_some());
        let file = SiteFile {
            load: self.loader.clone(),
            taken_up: Some(Box::new(move |new| _ = site.send_replace(Arc::new(new)))),
        };
        let mut parts =
            Parts::open(settings, directory, EtcdStore::open(tenure.clone()), "etcd", file)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.map_err(server::no_thread)?.block_on(async {
            let (mut fleet, entry, tunnels) = Fleet::new(tenure, &parts.service.system);
            door.send_replace(Some(entry));
            self.owner.send_replace(Some(parts.handle.clone()));
            fleet.gather(&mut parts.service).await;
            let api = has_api.then_some(Connections::Tunnels(tunnels));
            parts.run(Reach::Cluster(Box::new(fleet)), api, async { _ = stop.await }).await
        })
    }
}
