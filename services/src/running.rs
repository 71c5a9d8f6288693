//! Starting the services, and what their parts share while they run.

use crate::identity::{self, Provider, Revocations, Verifier};
use crate::keys::{self, KeySource};
use crate::link::{Item, Link, News, Order};
use crate::pool::{Pool, wait_for};
use crate::refusal::uniform;
use crate::secrets::Secrets;
use crate::settings::Environment;
use crate::site::SharedSite;
use crate::{questions, xcap};
use axum::Router;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use talkplane_api::{Backend, Connections};
use talkplane_directory::Directory;
use talkplane_store::{Record, Store, Table};
use tokio::sync::{mpsc, watch};

/// How many connections are open at most. A handset needs one while it signs in.
pub(crate) const MAX_CONNECTIONS: usize = 8192;
/// How many threads may wait for a key server, a provider or the store, beside those that work.
const WAITING_THREADS: usize = 48;
const MAX_NEWS: usize = 256;
/// The ID of the record of a cluster's secrets.
const MASTER: &str = "master";

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) logins: AtomicU64,
    pub(crate) refused_logins: AtomicU64,
    pub(crate) refused_keys: AtomicU64,
    pub(crate) group_keys: AtomicU64,
}

/// What the services' parts share.
pub(crate) struct Services {
    environment: watch::Receiver<Arc<Environment>>,
    pub(crate) site: SharedSite,
    pub(crate) keys: KeySource,
    pub(crate) verifier: Arc<Verifier>,
    pub(crate) revocations: Arc<Revocations>,
    pub(crate) pool: Arc<Pool>,
    pub(crate) backend: Backend,
    pub(crate) counters: Arc<Counters>,
}

impl Services {
    /// The settings as the last reload has left them.
    pub(crate) fn environment(&self) -> Arc<Environment> {
        self.environment.borrow().clone()
    }
}

/// Services that have their secrets, and have yet to run.
pub struct Starting {
    environment: Environment,
    secrets: Secrets,
    directory: Directory,
    generations: Vec<Record>,
    revocations: Vec<Record>,
}

impl Starting {
    /// Finds or makes the master secrets. A cluster keeps them in its `store`, whose `records` these are.
    pub fn new(
        environment: Environment,
        directory: &Directory,
        records: &[Record],
        cluster: Option<&mut dyn Store>,
    ) -> Result<Self, String> {
        let (file, name) = (&environment.settings.secrets, (Table::Secrets, MASTER.to_string()));
        let secrets = match (cluster, records.iter().find(|(own, _)| *own == name)) {
            (None, _) => Secrets::read_or_create(file)?,
            (Some(_), Some((_, Some(json)))) => Secrets::from_json(json.as_bytes())
                .map_err(|cause| format!("cannot use the master secrets in etcd: {cause}"))?,
            (Some(store), _) => {
                let secrets = Secrets::read(file)?.map_or_else(Secrets::generate, Ok)?;
                store
                    .write(vec![(name, Some(secrets.to_json()))])
                    .map_err(|error| format!("cannot store the master secrets: {error}"))?;
                tracing::warn!("etcd has been given the cluster's master secrets; back them up");
                secrets
            }
        };
        let [generations, revocations] = [Table::GroupKeys, Table::Revocations].map(|wanted| {
            records.iter().filter(|((table, _), _)| *table == wanted).cloned().collect()
        });
        Ok(Self { environment, secrets, directory: directory.clone(), generations, revocations })
    }

    /// Serves on new threads, which have the cores of the calling one. It must come before any definition is changed.
    pub fn start(self, connections: Connections, backend: Backend) -> io::Result<Link> {
        let Self { environment, secrets, directory, generations, revocations } = self;
        let (orders, inbox) = mpsc::unbounded_channel();
        let (outbox, news) = mpsc::channel(MAX_NEWS);
        let site = SharedSite::new(directory, &generations, backend.store().clone());
        let revocations = Arc::new(Revocations::new(site.clone(), &secrets, &revocations));
        backend.editor().observe(revocations.observer(backend.store().clone()));
        backend.editor().observe(site.observer());
        let settings = &environment.settings;
        let provider = settings.provider.is_none().then(|| Provider::new(&secrets));
        let verifier = Verifier::new(
            provider.as_ref().map(Provider::issuer),
            settings.provider.clone(),
            settings.authorities.as_deref(),
            Some(revocations.clone()),
        );
        let keys = KeySource::new(settings, &environment.domain, &secrets);
        let (sender, environment) = watch::channel(Arc::new(environment));
        let services = Arc::new(Services {
            environment,
            site,
            keys,
            verifier: verifier.into(),
            revocations,
            pool: Pool::new().into(),
            backend,
            counters: Arc::default(),
        });
        let link = Link { orders, news, environment: sender, counters: services.counters.clone() };

        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .thread_name("services-work")
            .max_blocking_threads(WAITING_THREADS + std::thread::available_parallelism()?.get())
            .build()?;
        std::thread::Builder::new().name("services".into()).spawn(move || {
            talkplane_dataplane::defer_to_others();
            runtime.block_on(serve(services, provider, connections, inbox, outbox));
        })?;
        Ok(link)
    }
}

/// Serves until the control thread has gone.
async fn serve(
    services: Arc<Services>,
    provider: Option<Provider>,
    connections: Connections,
    mut orders: mpsc::UnboundedReceiver<Order>,
    news: mpsc::Sender<News>,
) {
    let routes = Router::new()
        .merge(identity::routes(services.clone(), provider))
        .merge(keys::routes(&services))
        .merge(xcap::routes(services.clone()))
        .layer(axum::middleware::map_response(uniform));
    let (environment, is_secure) =
        (services.environment.clone(), services.environment().settings.tls);
    let certificate = is_secure.then_some(move || environment.borrow().tls.clone());
    tokio::spawn(talkplane_api::serve(connections, routes, certificate, MAX_CONNECTIONS));
    tokio::spawn(services.verifier.clone().follow_provider());
    tokio::spawn(tell_of_changes(services.clone(), news.clone()));
    while let Some(order) = orders.recv().await {
        let (services, news) = (services.clone(), news.clone());
        match order {
            Order::Ask(ticket, question) => {
                tokio::spawn(async move {
                    let answer = questions::answer(&services, question).await;
                    let _ = news.send(News(Item::Answer(ticket, answer))).await;
                });
            }
            Order::Regroup(id, details) => services.site.note_regroup(id, details),
        }
    }
}

/// Follows regroups and reloads, and tells the control thread whose documents may have changed.
async fn tell_of_changes(services: Arc<Services>, news: mpsc::Sender<News>) {
    let mut reloads = services.environment.clone();
    loop {
        let site = services.site.clone();
        let _ = wait_for(move || site.take_up_regroups()).await;
        while let Some(users) = services.site.take_changed() {
            let _ = news.send(News(Item::Changed(users))).await;
        }
        tokio::select! {
            () = services.site.stirred() => {}
            Ok(()) = reloads.changed() => services.site.note_everyone(),
        }
    }
}
