//! DNS, on a thread of its own, so that no lookup holds up SIP.

use hickory_resolver::TokioResolver;
use hickory_resolver::config::LookupIpStrategy;
use hickory_resolver::proto::rr::RData;
use std::cmp::Reverse;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use talkplane_signalling::{Lookup, Resolution};
use talkplane_sip::Protocol;
use tokio::sync::mpsc;

/// How long one query may take.
const QUERY_TIMEOUT: Duration = Duration::from_secs(2);
/// The most SRV records of a name that are followed.
const MAX_SERVERS: usize = 16;

/// The resolver's thread, which starts with the first lookup. The signalling bounds how many are under way.
pub(super) struct Resolver {
    lookups: Option<mpsc::UnboundedSender<Lookup>>,
    answer: mpsc::UnboundedSender<(Lookup, Resolution)>,
    answers: mpsc::UnboundedReceiver<(Lookup, Resolution)>,
}

impl Resolver {
    pub(super) fn new() -> Self {
        let (answer, answers) = mpsc::unbounded_channel();
        Self { lookups: None, answer, answers }
    }

    /// Begins a lookup. It always gets an answer.
    pub(super) fn ask(&mut self, lookup: Lookup) {
        let sent = match self.lookups.take().map_or_else(|| start(self.answer.clone()), Ok) {
            Ok(lookups) => {
                self.lookups.insert(lookups).send(lookup.clone()).map_err(|own| own.to_string())
            }
            Err(cause) => Err(cause),
        };
        if let Err(cause) = sent {
            let _ = self.answer.send((lookup, Err(cause)));
        }
    }

    /// The next answer.
    pub(super) async fn answered(&mut self) -> Option<(Lookup, Resolution)> {
        self.answers.recv().await
    }
}

fn start(
    answer: mpsc::UnboundedSender<(Lookup, Resolution)>,
) -> Result<mpsc::UnboundedSender<Lookup>, String> {
    let (ask, mut lookups) = mpsc::unbounded_channel::<Lookup>();
    let serve = async move {
        let mut resolver = Err(String::new());
        while let Some(lookup) = lookups.recv().await {
            resolver = resolver.or_else(|_| system_resolver());
            let (resolver, answer) = (resolver.clone(), answer.clone());
            tokio::spawn(async move {
                let resolution = async { resolve(&resolver?, &lookup).await }.await;
                let _ = answer.send((lookup, resolution));
            });
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let thread = std::thread::Builder::new().name("dns".into());
    let started = runtime.and_then(|runtime| thread.spawn(move || runtime.block_on(serve)));
    started.map(|_| ask).map_err(|error| format!("cannot start a thread: {error}"))
}

/// A resolver that goes by `/etc/resolv.conf` and `/etc/hosts`, or by the second alone if the first names no server.
fn system_resolver() -> Result<TokioResolver, String> {
    let without_servers =
        |_| TokioResolver::builder_with_config(Default::default(), Default::default());
    let mut builder = TokioResolver::builder_tokio().unwrap_or_else(without_servers);
    let options = builder.options_mut();
    (options.ip_strategy, options.timeout) = (LookupIpStrategy::Ipv4AndIpv6, QUERY_TIMEOUT / 3);
    builder.build().map_err(|error| error.to_string())
}

async fn resolve(resolver: &TokioResolver, lookup: &Lookup) -> Resolution {
    match lookup {
        Lookup::Host(name, port) => host(resolver, name, *port).await,
        Lookup::Servers(name, protocol) => match servers(resolver, name, *protocol).await {
            Some(found) => found,
            None => host(resolver, name, protocol.default_port()).await,
        },
        Lookup::Core(name) => {
            let (own, udp, tcp, tls) = tokio::join!(
                host(resolver, name, 0),
                servers(resolver, name, Protocol::Udp),
                servers(resolver, name, Protocol::Tcp),
                servers(resolver, name, Protocol::Tls),
            );
            merge([Some(own), udp, tcp, tls].into_iter().flatten().collect())
        }
    }
}

async fn host(resolver: &TokioResolver, name: &str, port: u16) -> Resolution {
    let found = tokio::time::timeout(QUERY_TIMEOUT, resolver.lookup_ip(name)).await;
    let found = found.or(Err("DNS did not answer in time"))?.map_err(|error| error.to_string())?;
    let mut addresses = Vec::from_iter(found.iter().map(|host| SocketAddr::new(host, port)));
    // Servers hand them out in turns, which would look like a change each time.
    addresses.sort();
    Ok((addresses, found.valid_until().saturating_duration_since(Instant::now())))
}

/// The addresses in a domain's SRV records, by priority and then by weight. `None` if it has no such records.
async fn servers(resolver: &TokioResolver, domain: &str, protocol: Protocol) -> Option<Resolution> {
    let service = match protocol {
        Protocol::Udp => "_sip._udp",
        Protocol::Tcp => "_sip._tcp",
        _ => "_sips._tcp",
    };
    let query = resolver.srv_lookup(format!("{service}.{domain}"));
    let found = tokio::time::timeout(QUERY_TIMEOUT, query).await.ok()?.ok()?;
    let mut records = Vec::from_iter(found.answers().iter().filter_map(|record| {
        let RData::SRV(own) = &record.data else { return None };
        Some((own.priority, Reverse(own.weight), own.target.to_ascii(), own.port))
    }));
    records.sort();
    let time_to_live = found.valid_until().saturating_duration_since(Instant::now());
    let mut all = Vec::new();
    for (.., target, port) in records.into_iter().take(MAX_SERVERS) {
        let found = host(resolver, &target, port).await;
        all.push(found.map(|(addresses, own)| (addresses, own.min(time_to_live))));
    }
    (!all.is_empty()).then(|| merge(all))
}

/// The addresses of those lookups that have found any, or else the first one's failure.
fn merge(all: Vec<Resolution>) -> Resolution {
    let merged = all.into_iter().reduce(|first, next| match (first, next) {
        (Ok((first, one)), Ok((next, other))) => Ok(([first, next].concat(), one.min(other))),
        (Ok(found), Err(_)) | (Err(_), Ok(found)) => Ok(found),
        (Err(cause), Err(_)) => Err(cause),
    });
    merged.unwrap_or(Err("it has no address".into()))
}
