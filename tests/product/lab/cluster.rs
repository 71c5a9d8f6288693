//! A cluster in the lab's network, with one member of etcd.
//!
//! The control nodes `c1` and `c2` are at 198.51.100.2 and .6, and the media nodes `m1` and `m2` at .1 and .7.
//! Services that the site puts on port 8443 are on 8444 at `c2`.

use super::*;
use std::os::unix::process::CommandExt;

const HOSTS: [(&str, u8); 4] = [("c1", 2), ("c2", 6), ("m1", 1), ("m2", 7)];
/// Where the groups begin that the nodes run as.
const FIRST_GROUP: u32 = 60_000;

pub struct Cluster {
    pub etcd: Process,
    pub authority: Authority,
    /// More lines for the `[cluster]` table.
    pub keys: String,
    /// The driver and the workers of `m1`.
    setup: Setup,
    /// The users and the groups.
    fleet: String,
    folder: TempDir,
}

impl Cluster {
    pub fn start(setup: Setup, site: Site) -> Self {
        Self::with_quota(setup, site, 2 << 30)
    }

    /// The same, with an etcd that may use so many bytes.
    pub fn with_quota(setup: Setup, site: Site, quota: u64) -> Self {
        lay_link(setup);
        add_clients();
        shell("ip address add 198.51.100.6/24 dev tp1; ip address add 198.51.100.7/24 dev tp1");
        let (authority, folder, text) =
            (Authority::new(), tempfile::tempdir().unwrap(), site.text(setup));
        let (own, root) = (authority.certify("cluster.example.org"), authority.path("root.pem"));
        let etcd = Process::spawn(Command::new("etcd").current_dir(&folder).args(
            format!(
                "--listen-client-urls https://127.0.0.1:2379 --advertise-client-urls https://127.0.0.1:2379 \
                 --quota-backend-bytes {quota} --client-cert-auth --trusted-ca-file {root} --cert-file {own}.pem --key-file {own}.key"
            )
            .split(' '),
        ));
        let keys =
            format!("certificate = '{own}.pem'\nkey = '{own}.key'\nauthorities = '{root}'\n");
        let mut cluster = Self {
            etcd,
            authority,
            keys,
            setup,
            fleet: text[text.find("[[user]]").unwrap()..].into(),
            folder,
        };
        cluster.etcd.wait_for("ready to serve client requests");
        cluster
    }

    pub fn etcdctl(&self, arguments: &str) -> String {
        let (own, root) =
            (self.authority.path("cluster.example.org"), self.authority.path("root.pem"));
        shell(&format!(
            "cd {}; ETCDCTL_API=3 etcdctl --endpoints https://127.0.0.1:2379 --cacert {root} --cert {own}.pem --key {own}.key {arguments}",
            self.folder.path().display()
        ))
    }

    /// Uses etcd's quota up, a mebibyte at a time.
    pub fn fill_etcd(&self) {
        let filler = self.folder.path().join("filler");
        std::fs::write(&filler, vec![b'x'; 1 << 20]).unwrap();
        eventually("etcd's alarm", || {
            self.etcdctl("put filler <filler 2>&1 || true");
            self.etcdctl("alarm list").contains("NOSPACE").then_some(())
        });
    }

    /// Drops what a node sends to etcd.
    pub fn cut_etcd_from(&self, node: &Lab) {
        drop_packets(node, "tcp dport 2379");
    }

    /// Drops what a node sends to the control nodes of other machines.
    pub fn cut_links_of(&self, node: &Lab) {
        let own = Self::host(["c1", "c2"][usize::from(node.api_port - 8080)]);
        let is_control = std::fs::read_to_string(node.path("site.toml")).unwrap().contains("[sip]");
        let others = if is_control { format!("ip daddr != {own}") } else { String::new() };
        drop_packets(node, &format!("{others} tcp dport 7400"));
    }

    pub fn heal(&self) {
        shell("nft flush ruleset");
    }

    pub fn host(name: &str) -> std::net::IpAddr {
        [198, 51, 100, HOSTS.iter().find(|(own, _)| *own == name).unwrap().1].into()
    }

    /// A node's site file. A name such as `c1+m1` has both roles.
    pub fn site(&self, name: &str) -> String {
        let role = |name: &str| {
            let (host, setup) =
                (Self::host(name), if name == "m1" { self.setup } else { Setup::SOCKETS });
            if name.starts_with('m') {
                return format!(
                    "[media]\naddress = '{host}/24'\nports = '20000-20039'\nmax_legs = 1000\n{}\n",
                    setup.keys()
                );
            }
            format!(
                "listen = '{host}:7400'\n[sip]\nlisten = ['udp:{host}:5060', 'tcp:{host}:5060']
                [api]\nlisten = '127.0.0.1:{}'\ntoken = 'token'\n{}\n",
                api_port(name),
                self.fleet.replace(":8443", &format!(":{}", services_port(name)))
            )
        };
        format!(
            "domain = 'example.org'\n[cluster]\nnode = '{}'\netcd.endpoints = ['https://127.0.0.1:2379']\n{}\n{}",
            &name[..2],
            self.keys,
            name.split('+').map(role).collect::<String>()
        )
    }

    /// Starts a node, without waiting for it to be linked.
    pub fn launch(&self, name: &str) -> Lab {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("site.toml"), self.site(name)).unwrap();
        let mut command = Lab::command(&folder);
        let number = HOSTS.iter().find(|(own, _)| name.starts_with(own)).unwrap().1;
        // It stays root, which is all that its files ask for.
        let mut server = Process::spawn(command.gid(FIRST_GROUP + u32::from(number)));
        server.wait_for("ready sip=");
        Lab { server, folder, api_port: api_port(name), parked: None }
    }

    /// Starts nodes in turn, so that the first is the owner.
    pub fn nodes<const N: usize>(&self, names: [&str; N]) -> [Lab; N] {
        names.map(|name| {
            let lab = self.launch(name);
            eventually("the node to be linked", || {
                let nodes = [8080, 8081]
                    .into_iter()
                    .find_map(|port| Reply::try_to(port, "GET /api/v1/nodes", "token", b""))?
                    .json();
                let node = nodes["nodes"]
                    .as_array()?
                    .iter()
                    .find(|node| node["name"] == name[..2] && node["leased"] == true)?;
                (node["linked"] == true).then_some(())
            });
            lab
        })
    }

    /// A client that has registered through a control node.
    pub fn peer(name: &'static str, node: &str, tcp: bool) -> Peer {
        let mut peer = Peer::new(name);
        peer.sip = Connection::open(peer.sdp_host, tcp, (Self::host(node), 5060).into());
        peer.with(Peer::register)
    }
}

/// Drops some of a node's packets. All nodes share one network, so they are told apart by their group.
fn drop_packets(node: &Lab, which: &str) {
    shell(&format!(
        "nft 'add table ip cut; add chain ip cut out {{ type filter hook output priority 0; }}; \
         add rule ip cut out meta skgid {} {which} drop'",
        node.status("Gid")
    ));
}

fn services_port(name: &str) -> u16 {
    8443 + u16::from(name.starts_with("c2"))
}

fn api_port(name: &str) -> u16 {
    8080 + u16::from(name.starts_with("c2"))
}
