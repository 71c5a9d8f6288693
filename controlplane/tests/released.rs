//! Every public item of the release, commit 7b48c18, by its path and with its type.
//!
//! `cargo semver-checks` cannot follow a re-export into another crate, so this holds the crate to
//! its released items wherever they are defined. It stops compiling when one is removed or changed.

#![cfg(test)]
#![expect(clippy::type_complexity, reason = "each signature is written out as it was released")]

use ipnet::IpNet;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::time::Duration;
use talkplane_controlplane::cluster::{self, EtcdSettings, Node, NodeHandle};
use talkplane_controlplane::directory::{
    AdHoc, Alias, Directory, Domain, Fault, Group, Id, Partner, Place, Secret, Span, Tables, User,
    player_sdp,
};
use talkplane_controlplane::{
    ApiSettings, Handle, Issuer, Retention, Server, ServerError, Settings,
};
use talkplane_dataplane::table::Multicast;
use talkplane_dataplane::{self as dataplane, Controller, Monitor};
use talkplane_sip::Protocol;
use talkplane_sip::digest::Algorithm;
use talkplane_sip::transport::Tls;
use utoipa::ToSchema;

/// Compiles if each type has all the bounds.
macro_rules! implement {
    ([$($kind:ty),+]: $($bounds:tt)+) => {
        const _: () = {
            const fn check<T: $($bounds)+>() {}
            $(check::<$kind>();)+
        };
    };
}

/// Compiles if the struct has these public fields, of exactly these types.
macro_rules! fields {
    ($kind:ty { $($field:ident: $own:ty,)+ }) => {
        $(const _: fn($kind) -> std::marker::PhantomData<$own> = |value| type_of(&value.$field);)+
    };
}

fn type_of<T>(_: &T) -> std::marker::PhantomData<T> {
    std::marker::PhantomData
}

implement!([
    AdHoc, Alias, Directory, Domain, Fault, Group, Id, Partner, Place, Secret, Span, Tables, User,
    ApiSettings, Issuer, Retention, Settings, cluster::Settings, EtcdSettings
]: Clone + Debug + Send + Sync + Unpin + 'static);
implement!([
    AdHoc, Alias, Directory, Domain, Fault, Group, Id, Partner, Place, Secret, Span, Tables, User,
    ApiSettings, Issuer, Retention, EtcdSettings, ServerError
]: UnwindSafe + RefUnwindSafe);
implement!([Handle, NodeHandle]: Clone + Send + Sync + Unpin + 'static);
implement!([Server, Node]: Send + Unpin + 'static);
implement!([Node]: Sync);
implement!([ServerError]: std::error::Error + Send + Sync + Unpin + 'static);
implement!([Alias, Domain, Group, Id, Partner, Place, Secret, Span, User]: Eq + Serialize + DeserializeOwned);
implement!([Alias, Domain, Group, Id, Partner, Secret, Span, User]: ToSchema);
implement!([AdHoc, Retention]: Default + DeserializeOwned);
implement!([Domain, Id, Place]: TryFrom<String, Error = String>);
implement!([Secret]: TryFrom<String, Error = &'static str>);
implement!([Domain, Id, Place]: Display);
implement!([Place, Span, Retention]: Copy);
implement!([AdHoc]: PartialEq);
implement!([Fault]: Eq);
implement!([Id]: Ord + Hash);
implement!([Tables]: Default);

fields!(Settings {
    domain: String,
    listen: Vec<(Protocol, SocketAddr)>,
    trusted: Vec<IpAddr>,
    tls: Option<Tls>,
    digest: Vec<Algorithm>,
    issuers: Vec<Issuer>,
    require_token: bool,
    media_networks: Option<Vec<IpNet>>,
    keep_alive: Option<Duration>,
    session_expires: Duration,
    min_session_expires: Duration,
    resource_priority: [String; 3],
    location_interval: Option<Duration>,
    api: Option<ApiSettings>,
    state: Option<PathBuf>,
    cluster: Option<cluster::Settings>,
    history: Retention,
});
fields!(ApiSettings {
    listen: SocketAddr,
    token: Secret,
    read_token: Option<Secret>,
    tls: bool,
});
fields!(cluster::Settings {
    node: String,
    listen: Option<SocketAddr>,
    tls: Tls,
    lease: Duration,
    spread: usize,
    etcd: EtcdSettings,
});
fields!(EtcdSettings {
    endpoints: Vec<String>,
    prefix: String,
    user: Option<(String, Secret)>,
    tls: Option<[Vec<u8>; 3]>,
});
fields!(Tables {
    users: Vec<User>,
    groups: Vec<Group>,
    aliases: Vec<Alias>,
    partners: Vec<Partner>,
    ad_hoc: AdHoc,
    reach: Option<(Vec<Place>, Vec<IpAddr>)>,
});

// These four can be built from their fields, so they can have no further one.
const _: fn(String) -> Domain = Domain;
const _: fn(Protocol, SocketAddr) -> Place = Place;
const _: fn(Duration) -> Span = Span;
const _: fn(Vec<String>, String) -> Fault = |path, message| Fault { path, message };

const _: fn(String, Vec<(Protocol, SocketAddr)>) -> Settings = Settings::new;
const _: fn(SocketAddr, Secret) -> ApiSettings = ApiSettings::new;
const _: fn(String, Option<String>, &[u8]) -> Result<Issuer, &'static str> = Issuer::new;
const _: fn(&Server) -> (usize, usize) = Server::size;
const _: fn(&Server) -> Handle = Server::handle;

const _: fn(String, Tls, EtcdSettings) -> cluster::Settings = cluster::Settings::new;
const _: fn(&str) -> String = cluster::Settings::certificate_name;
const _: fn(Vec<String>, String) -> EtcdSettings = EtcdSettings::new;
const _: fn(&cluster::Settings, &Path) -> Result<(usize, usize), ServerError> = cluster::migrate;
const _: fn(Settings, Directory, Reload) -> Result<Node, ServerError> = Node::bind;
const _: fn(&Node) -> NodeHandle = Node::handle;
const _: fn(&NodeHandle) = NodeHandle::drain_and_stop;

const _: fn(&Domain, Tables) -> Result<Directory, Vec<Fault>> = Directory::new;
const _: fn(&Directory) -> (usize, usize) = Directory::size;
const _: fn(&Directory) -> Vec<Multicast> = |directory| directory.bearers().collect();
const _: fn(&Multicast, IpAddr) -> String = player_sdp;
const _: fn(&Fault) -> String = Fault::key;
const _: fn(&Id) -> &str = Id::as_str;
const _: fn(&Id) -> &str = Id::domain;
const _: fn(&Id) -> String = Id::name;
const _: fn(&Secret) -> &str = Secret::reveal;

/// A reload with no more bounds than the release asked for.
type Reload = Box<dyn Fn() -> Result<(Settings, Directory), String> + Send + Sync>;
/// A stop signal that is not `Send`, which the release took.
type Stop = std::pin::Pin<Box<dyn Future<Output = ()>>>;

/// Compiles if the future gives this type.
fn gives<T>(_: impl Future<Output = T>) {}

/// Compiles if it can be spawned too.
fn sends<T>(_: impl Future<Output = T> + Send) {}

const _: fn(Settings, Directory, &dataplane::Settings, Reload) =
    |settings, directory, media, reload| {
        sends::<Result<Server, ServerError>>(Server::bind(settings, directory, media, reload));
    };
const _: fn(Server, Controller, Monitor, Stop) = |server, controller, monitor, stop| {
    gives::<Result<(), ServerError>>(server.run(controller, monitor, stop));
};
const _: fn(Node, Option<(&dataplane::Settings, Controller, Monitor)>, Stop) =
    |node, media, stop| gives::<Result<(), ServerError>>(node.run(media, stop));
const _: fn(Server, Controller, Monitor) =
    |server, controller, monitor| sends(server.run(controller, monitor, async {}));
const _: fn(Node) = |node| sends(node.run(None, async {}));
const _: fn(&Handle) = |handle| sends::<Result<(), String>>(handle.reload());
const _: fn(&Handle) = |handle| sends::<()>(handle.drain_and_stop());
const _: fn(&NodeHandle) = |handle| sends::<Result<(), String>>(handle.reload());

#[test]
fn a_directory_is_built_from_the_released_items() {
    let mut tables = Tables::default();
    tables.users = serde_json::from_str(r#"[{"id": "sip:alice@example.org"}]"#).unwrap();
    tables.groups = serde_json::from_str(
        r#"[{"id": "sip:fire@example.org", "members": ["sip:alice@example.org"], "multicast": "239.1.1.1:5004"}]"#,
    )
    .unwrap();
    let domain = Domain("example.org".into());
    let directory = Directory::new(&domain, tables.clone()).unwrap();
    assert_eq!(directory.size(), (1, 1));
    let bearer = directory.bearers().next().unwrap();
    assert!(player_sdp(&bearer, [198, 51, 100, 1].into()).contains("239.1.1.1"));

    tables.users.clear();
    assert_eq!(Directory::new(&domain, tables).unwrap_err()[0].key(), "group[0].members[0]");
}
