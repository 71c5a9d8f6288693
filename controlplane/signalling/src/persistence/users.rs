//! A user's registrations and aliases. These are stored formats: a key may be added, and none changed.

use crate::nat;
use crate::quirks::Quirks;
use crate::register::hosts_of;
use crate::state::{Binding, Context, Csk};
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;
use std::time::Duration;
use talkplane_directory::{ClientKey, Place, UserKey};
use talkplane_mcptt::Clocks;
use talkplane_mcptt::stored::{SavedAliases, SavedService};
use talkplane_sip::Flow;

/// How far two nodes' readings of one stored time may differ.
const LEEWAY: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
pub(super) struct SavedUser {
    clients: Vec<SavedClient>,
    aliases: SavedAliases,
    /// The mark of the password that they had, which the site file may change while the server is stopped.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    password_mark: Option<u32>,
}

#[derive(Serialize, Deserialize)]
struct SavedClient {
    number: Option<u64>,
    contact: String,
    instance: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    reg_id: Option<u32>,
    /// How its User-Agent begins, if it has quirks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    agent: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    server_name: Option<Box<str>>,
    client_id: Option<String>,
    path: Vec<String>,
    remote: Place,
    local: SocketAddr,
    listening_port: u16,
    publications: [Option<Box<str>>; 3],
    logged_off: bool,
    expires: String,
    service: Option<SavedService>,
    /// Its CSK, with the number of the server's start in which this was written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    csk: Option<(Box<Csk>, u64)>,
}

/// Whether a client can outlive this run. A single server's gateway ends with it, and its browsers sign in anew.
pub(super) fn outlives_run(cx: &Context, client: ClientKey) -> bool {
    let quirks = cx.registrar.binding(client).and_then(|binding| binding.quirks);
    cx.view().is_clustered() || !quirks.is_some_and(Quirks::is_gateway)
}

/// A user's record, unless it has been deleted or has nothing to store.
pub(super) fn saved(cx: &Context, user: UserKey, start: u64, clocks: Clocks) -> Option<SavedUser> {
    let client = |(client, binding): (ClientKey, &Binding)| {
        let Binding { contact, instance, client_id, path, flow, publications, logged_off, .. } =
            binding.clone();
        Some(SavedClient {
            number: Some(client.number),
            contact,
            instance,
            reg_id: binding.reg_id,
            agent: binding.quirks.map(|quirks| quirks.agent.into()),
            server_name: binding.server_name.clone(),
            client_id,
            path,
            publications,
            logged_off,
            remote: Place(flow.protocol, flow.remote),
            local: flow.local,
            listening_port: flow.listening_port,
            expires: clocks.to_text(cx.registrar.expiry(client)?),
            service: cx.system.snapshots().service(client),
            csk: binding.csk.clone().map(|csk| (csk, start)),
        })
    };
    let lasting = cx.registrar.bindings(user).filter(|(client, _)| outlives_run(cx, *client));
    let clients = Vec::from_iter(lasting.filter_map(client));
    let aliases = cx.system.snapshots().aliases(user);
    let exists = cx.directory().find_user(cx.directory().user(user).id.as_str()) == Some(user);
    let is_empty = clients.is_empty() && aliases == SavedAliases::default();
    let password_mark = cx.directory().user(user).password_mark();
    (exists && !is_empty).then_some(SavedUser { clients, aliases, password_mark })
}

/// Takes up the registrations that another leader has seen more recently than we have.
pub(super) fn merge(cx: &mut Context, id: &str, mut saved: SavedUser, clocks: Clocks) {
    let Some(user) = cx.directory().find_user(id) else { return };
    saved.clients.retain_mut(|theirs| {
        // Each leader has numbered its new clients by itself.
        theirs.number = None;
        let mut ours = cx.registrar.bindings(user).filter(|(_, own)| {
            if own.instance.is_some() {
                own.instance == theirs.instance
            } else {
                own.contact == theirs.contact
            }
        });
        ours.all(|(client, _)| {
            cx.registrar.expiry(client) <= Some(clocks.read(&theirs.expires) + LEEWAY)
        })
    });
    if !saved.clients.is_empty() {
        // No range of its CSKs can be known to be unused.
        restore(cx, id, saved, u64::MAX, clocks);
    }
}

/// Takes a user's record up. False if there is no such user any more, or its sign-ins have been ended.
pub(super) fn restore(
    cx: &mut Context,
    id: &str,
    saved: SavedUser,
    start: u64,
    clocks: Clocks,
) -> bool {
    let Some(user) =
        cx.directory().find_user(id).filter(|&user| !cx.directory().user(user).is_partner)
    else {
        return false;
    };
    let (now, mark) = (cx.directory().user(user), saved.password_mark);
    if now.disabled || mark.is_some() && mark != now.password_mark() {
        return false;
    }
    for saved in saved.clients {
        let mut flow = Flow::new(saved.remote.0, saved.local, saved.remote.1);
        flow.listening_port = saved.listening_port;
        let mut binding = Binding::new(saved.contact, saved.instance, saved.client_id, flow);
        binding.path = saved.path;
        binding.reg_id = saved.reg_id;
        binding.server_name = saved.server_name;
        binding.quirks = saved.agent.as_deref().and_then(Quirks::named);
        binding.publications = saved.publications;
        binding.logged_off = saved.logged_off;
        // A record from a later start than this one has been copied from another store.
        binding.csk = saved
            .csk
            .map(|(csk, written)| csk.after_starts(start.saturating_sub(written).max(1)).into());
        let hosts = hosts_of(cx, &binding);
        if let Some(number) = saved.number {
            cx.registrar.number_next(number);
        }
        // One that has expired meanwhile goes at the next tick, and its record with it.
        let (client, _) = cx.registrar.bind(user, binding, clocks.read(&saved.expires));
        nat::watch(cx, client);
        if let Some(service) = saved.service {
            cx.system.sign_in(client, hosts, None);
            cx.system.restore_service(client, &service);
        }
    }
    cx.system.restore_aliases(user, saved.aliases);
    true
}
