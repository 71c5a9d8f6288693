//! The cluster under test: three members of etcd, two control nodes and two media nodes, all with TLS.

use super::network::{CORE, CROWDS_NETWORK, Host, address, isolate, shell};
use super::phone;
use super::spread::{self, LEGS_ON_A_WORKER};
use crate::http::{Http, TOKEN};
use anyhow::{Context, Result, bail};
use serde_json::Value;
use std::net::Ipv4Addr;
use std::path::Path;
use std::time::{Duration, Instant};
use talkplane_client::{Client, Options};
use tempfile::TempDir;

pub(super) const USERS: [&str; 3] = ["alice", "bob", "carol"];
/// One chat group for each fault.
const GROUPS: [&str; 5] = ["control", "media", "partition", "pause", "outage"];
/// How long the drill waits for any one step. None should take nearly this long.
pub(super) const STEP_TIMEOUT: Duration = Duration::from_secs(40);
const RECORDS: &str = "/talkplane/example.org/data/record/";
const ETCD_FILES: &str = "--cacert ca.pem --cert node.pem --key node.key";

pub(super) struct Cluster {
    pub(super) lease: Duration,
    pub(super) etcd: Vec<Host>,
    pub(super) controls: Vec<Host>,
    pub(super) media: Vec<Host>,
    pub(super) phone: Option<Host>,
    /// The nodes' files. It is declared last, so that it is removed after the processes have ended.
    pub(super) folder: TempDir,
}

pub(super) fn id(name: &str) -> String {
    format!("sip:{name}@example.org")
}

/// Where a group's voice is multicast.
pub(super) fn multicast_of(group: &str) -> Ipv4Addr {
    Ipv4Addr::new(239, 1, 1, GROUPS.iter().take_while(|own| **own != group).count() as u8 + 1)
}

fn hosts(kind: &str, first: u8, count: u8) -> Result<Vec<Host>> {
    (1..=count).map(|number| Host::new(&format!("{kind}-{number}"), first + number)).collect()
}

pub(super) fn words(line: &str) -> Vec<String> {
    line.split_whitespace().map(Into::into).collect()
}

/// Repeats an attempt until it succeeds, or until [`STEP_TIMEOUT`].
pub(super) async fn eventually<T>(
    what: &str,
    mut attempt: impl AsyncFnMut() -> Result<T>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt().await {
            Err(_) if start.elapsed() < STEP_TIMEOUT => {
                tokio::time::sleep(Duration::from_millis(50)).await
            }
            outcome => return outcome.with_context(|| format!("gave up waiting for {what}")),
        }
    }
}

/// Makes a request to a control node's API. The clients go on talking meanwhile.
pub(super) async fn ask(
    node: &Host,
    method: &'static str,
    path: &str,
    body: String,
) -> Result<Value> {
    let (http, path) = (Http((node.address, 8080).into()), format!("/api/v1/{path}"));
    tokio::task::spawn_blocking(move || http.json(method, &path, &body)).await?
}

pub(super) async fn list(node: &Host, what: &str) -> Result<Vec<Value>> {
    Ok(serde_json::from_value(ask(node, "GET", what, String::new()).await?[what].take())?)
}

impl Cluster {
    /// Starts every process. `load_tables` are the site file's users and groups for a load of `legs`.
    pub(super) fn start(lease: u64, driver: &str, legs: usize, load_tables: &str) -> Result<Self> {
        isolate()?;
        let (etcd, controls, media) =
            (hosts("etcd", 20, 3)?, hosts("control", 10, 2)?, hosts("media", 30, 2)?);
        let mut cluster = Self {
            lease: Duration::from_secs(lease),
            etcd,
            controls,
            media,
            phone: phone::host()?,
            folder: tempfile::tempdir()?,
        };
        cluster.certify()?;
        let urls = |port| {
            Vec::from_iter(
                cluster.etcd.iter().map(|host| format!("https://{}:{port}", host.address)),
            )
        };
        let (clients, peers) = (urls(2379), urls(2380));
        let members: Vec<_> = cluster
            .etcd
            .iter()
            .zip(&peers)
            .map(|(host, url)| format!("{}={url}", host.name))
            .collect();
        for ((host, client), peer) in cluster.etcd.iter_mut().zip(&clients).zip(&peers) {
            host.program = words(&format!(
                "etcd --name {} --listen-client-urls {client} --advertise-client-urls {client} --listen-peer-urls {peer}
                 --initial-advertise-peer-urls {peer} --initial-cluster {} --peer-auto-tls --pre-vote
                 --client-cert-auth --trusted-ca-file ca.pem --cert-file node.pem --key-file node.key",
                host.name,
                members.join(",")
            ));
        }
        let (binary, folder) =
            (std::env::current_exe()?.display().to_string(), cluster.folder.path());
        let controls = cluster
            .controls
            .iter_mut()
            .map(|host| (control_tables(host) + &spread::tables() + load_tables, host));
        let media =
            cluster.media.iter_mut().map(|host| Ok((host.media_table(driver, legs + 1000)?, host)));
        let media = media.collect::<Result<Vec<_>>>()?;
        for (tables, host) in controls.chain(media) {
            let Host { name, address, .. } = &host;
            let site = format!(
                "domain = 'example.org'\n[cluster]\nnode = '{name}'\nlisten = '{address}:7400'\nlease = '{lease}s'\n\
                 spread = {LEGS_ON_A_WORKER}\n\
                 certificate = 'node.pem'\nkey = 'node.key'\nauthorities = 'ca.pem'\netcd.endpoints = {clients:?}\n{tables}"
            );
            std::fs::write(folder.join(format!("{name}.toml")), site)?;
            host.program =
                [vec![binary.clone()], words(&format!("serve --config {name}.toml"))].concat();
        }
        for host in cluster.etcd.iter_mut().chain(&mut cluster.controls).chain(&mut cluster.media) {
            host.start(folder)?;
        }
        Ok(cluster)
    }

    /// Makes the one certificate that serves every node and every member of etcd.
    fn certify(&self) -> Result<()> {
        let new = crate::NEW_CERTIFICATE;
        let members: String =
            self.etcd.iter().map(|host| format!(",IP:{}", host.address)).collect();
        self.shell(&format!(
            "etcd --version; nft --version
            {new} -subj /CN=drill -keyout ca.key -out ca.pem
            {new} -subj /CN=node -keyout node.key -out node.pem -CA ca.pem -CAkey ca.key \
            -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:cluster.example.org{members}"
        ))
        .map(drop)
    }

    fn shell(&self, script: &str) -> Result<String> {
        shell(&format!("cd '{}'\n{script}", self.folder.path().display()))
    }

    fn etcdctl(&self, arguments: &str) -> Result<String> {
        let urls: Vec<_> =
            self.etcd.iter().map(|host| format!("https://{}:2379", host.address)).collect();
        self.shell(&format!(
            "ETCDCTL_API=3 etcdctl {ETCD_FILES} --endpoints {} {arguments}",
            urls.join(",")
        ))
    }

    /// How many records of a kind etcd has.
    pub(super) fn count(&self, table: &str) -> Result<usize> {
        let answer = self.etcdctl(&format!("get --prefix {RECORDS}{table}/ --limit 1 -w json"))?;
        Ok(serde_json::from_str::<Value>(&answer)?["count"].as_u64().unwrap_or(0) as usize)
    }

    /// The length of the keys and values of etcd's records of a kind.
    pub(super) fn bytes(&self, table: &str) -> Result<usize> {
        Ok(self.etcdctl(&format!("get --prefix {RECORDS}{table}/"))?.lines().map(str::len).sum())
    }

    /// Which member leads etcd, once all three answer.
    pub(super) async fn etcd_leader(&self) -> Result<usize> {
        eventually("etcd's leader", async || {
            let members: Vec<Value> =
                serde_json::from_str(&self.etcdctl("endpoint status -w json")?)?;
            let leads = |member: &Value| {
                member["Status"]["leader"] == member["Status"]["header"]["member_id"]
            };
            members.iter().position(leads).context("there is none")
        })
        .await
    }

    /// Waits until each node is linked. Returns the indexes of the leader and of the other control
    /// node.
    pub(super) async fn whole(&self) -> Result<[usize; 2]> {
        eventually("every node", async || {
            let nodes = list(&self.controls[0], "nodes").await?;
            if nodes.len() != 4
                || nodes.iter().any(|node| node["linked"] != true || node["leased"] != true)
            {
                bail!("there are {nodes:?}");
            }
            Ok(if nodes[0]["owner"] == true { [0, 1] } else { [1, 0] })
        })
        .await
    }

    /// Registers a user through a control node. It knows the other one too.
    pub(super) async fn client(&self, user: usize, through: usize) -> Result<Client> {
        self.client_named(USERS[user], user, through).await
    }

    /// Does the same for any user, from the clients' address with this index.
    pub(super) async fn client_named(
        &self,
        name: &str,
        host: usize,
        through: usize,
    ) -> Result<Client> {
        let sip = |node: usize| (self.controls[node].address, 5060).into();
        let mut options = Options::new(sip(through), &id(name), name);
        options.other_servers.push(sip(1 - through));
        options.local_address = Some(address(super::network::CLIENTS.start + host as u8).into());
        Ok(Client::register(options).await?)
    }

    /// A node by its name in the API, and the folder that it runs in.
    pub(super) fn node_named(&mut self, name: &Value) -> Result<(&mut Host, &Path)> {
        let node = self.controls.iter_mut().chain(&mut self.media).find(|host| *name == host.name);
        Ok((node.with_context(|| format!("there is no node {name}"))?, self.folder.path()))
    }

    /// The end of each node's log, and of each etcd member's.
    pub(super) fn logs(&self) -> String {
        self.shell("tail -n 25 etcd-*.log control-*.log media-*.log").unwrap_or_default()
    }
}

pub(super) fn control_tables(host: &Host) -> String {
    let names = [&USERS[..], &[phone::USER]].concat();
    let members = Vec::from_iter(names.iter().copied().map(id));
    let user = |name| {
        format!(
            "[[user]]\nid = '{}'\npassword = '{name}'\nallow = ['emergency', 'cancel-emergency']\n",
            id(name)
        )
    };
    let group = |name| {
        format!(
            "[[group]]\nid = '{}'\nmodel = 'chat'\nmembers = {:?}\ntimers = {{ t2 = '10m' }}\nmulticast = '{}:30000'\n",
            id(name),
            members,
            multicast_of(name)
        )
    };
    format!(
        "[sip]\nlisten = ['udp:{0}:5060', 'tcp:{0}:5060']\ntrusted = ['{1}']\nmedia_networks = ['{CROWDS_NETWORK}']\n\
         [api]\nlisten = '{0}:8080'\ntoken = '{TOKEN}'\n{2}{3}",
        host.address,
        address(CORE),
        String::from_iter(names.iter().copied().map(user)),
        GROUPS.map(group).concat()
    )
}
