//! Who is let into a cluster, and what the others are told.

use super::*;
use std::process::Command;

/// What a node with this site file says before it gives up.
fn refusal(site: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("site.toml"), site).unwrap();
    fails(&mut Lab::command(&folder))
}

#[test]
fn a_node_with_another_authority_domain_name_or_ip_version_is_refused_with_the_reason() {
    let cluster = Cluster::start(Setup::SOCKETS, Site::default());
    let [mut c1, _m1] = cluster.nodes(["c1", "m1"]);
    let (site, own, stranger) =
        (cluster.site("m2"), cluster.authority.path("cluster.example.org"), Authority::new());
    let with_certificate = |path: &str| {
        site.replace(&own, path).replace(
            "etcd.endpoints",
            &format!("etcd.certificate = '{own}.pem'\netcd.key = '{own}.key'\netcd.endpoints"),
        )
    };
    assert_holds(
        &refusal(&with_certificate(&stranger.certify("cluster.example.org"))),
        &["the node c1 refuses this one", "cluster.authorities"],
    );
    c1.server.wait_for("a node at 198.51.100.2 was refused: invalid peer certificate");
    assert_holds(
        &refusal(&with_certificate(&cluster.authority.certify("example.org"))),
        &["cluster.certificate: it is not for cluster.example.org"],
    );
    assert_holds(
        &refusal(&site.replace("node = 'm2'", "node = 'c1'")),
        &["another node is named c1"],
    );
    shell("ip address add 2001:db8::7/64 dev tp1 nodad");
    assert_holds(
        &refusal(&site.replace("198.51.100.7/24", "2001:db8::7")),
        &["the same IP versions"],
    );

    // OpenSSL stands in for a later version, and for peers that no site file would pass.
    let greet = |certificate: Option<&str>, hello: &str| {
        let shown =
            certificate.map(|path| format!("-cert {path}.pem -key {path}.key")).unwrap_or_default();
        let mut link = Connection::through_openssl(
            Cluster::host("m2"),
            "198.51.100.2:7400",
            &format!("-CAfile {} {shown}", cluster.authority.path("root.pem")),
        );
        link.send_raw(
            &[&(hello.len() as u32).to_be_bytes()[..], &[0; 4], hello.as_bytes()].concat(),
        );
        String::from_utf8_lossy(&link.read_raw()).to_string()
    };
    let member =
        r#"{"name":"x","run":1,"version":"9","control":false,"listen":null,"media":false}"#;
    let hello = |domain| {
        format!(r#"{{"protocol":1,"domain":"{domain}","member":{member},"purpose":{{"Sip":[]}}}}"#)
    };
    assert_holds(
        &greet(Some(&own), r#"{"protocol":2}"#),
        &["Refused", "it speaks version 2 of the link"],
    );
    assert_holds(&greet(Some(&own), &hello("police")), &["this cluster serves example.org"]);
    for certificate in [None, Some(&*cluster.authority.path("example.org"))] {
        assert_holds(
            &greet(certificate, &hello("example.org")),
            &["no certificate for cluster.example.org"],
        );
    }
    assert_holds(&greet(Some(&own), &hello("example.org")), &["Owner"]);
}

#[test]
fn etcd_takes_a_node_only_with_its_users_password() {
    let mut cluster = Cluster::start(Setup::SOCKETS, Site::default());
    for command in [
        "user add root:root",
        "user add site:right",
        "role add site",
        "role grant-permission site --prefix readwrite /talkplane/example.org/",
        "user grant-role site site",
        "auth enable",
    ] {
        cluster.etcdctl(command);
    }
    assert_holds(&refusal(&cluster.site("m1")), &["etcd refuses this node", "permission denied"]);
    cluster.keys += "etcd.user = 'site'\netcd.password = 'right'";
    assert_holds(
        &refusal(&cluster.site("m1").replace("'right'", "'wrong'")),
        &["etcd refuses this node", "authentication failed"],
    );
    let [both] = cluster.nodes(["c1+m1"]);
    in_chat("alice", "c1").talks_to(&[&in_chat("bob", "c1")]);
    assert!(!both.server.output().contains("right"));
}

#[test]
fn check_names_what_a_nodes_file_lacks() {
    let cluster = Cluster::start(Setup::SOCKETS, Site::default());
    let (folder, site) = (tempfile::tempdir().unwrap(), cluster.site("c1"));
    let check = |site: &str| {
        std::fs::write(folder.path().join("site.toml"), site).unwrap();
        let mut command = Command::new(BINARY);
        command.args(["check", "--config", "site.toml"]).current_dir(&folder);
        command
    };
    [site.clone(), cluster.site("m1")]
        .iter()
        .for_each(|site| assert_holds(&run(&mut check(site)), &["is valid"]));
    for (old, new, complaint) in [
        (
            "[cluster]",
            "state = 'state.db'\n[cluster]",
            "line 2: state: a cluster's state is in etcd",
        ),
        ("listen = '198.51.100.2:7400'", "", "cluster.listen: a control node needs an address"),
        ("udp:198.51.100.2", "udp:0.0.0.0", "sip.listen: in a cluster"),
        ("node = 'c1'", "node = 'c 1'", "is not a node's name"),
        ("node = 'c1'", "node = 'c1'\nlease = '1s'", "cluster.lease: write whole seconds"),
        ("https://127", "127", "is not a member's URL"),
        ("node = 'c1'", "node = 'c1'\netcd.user = 'x'", "give both user and password"),
    ] {
        assert_holds(&fails(&mut check(&site.replacen(old, new, 1))), &[complaint]);
    }
    assert_holds(
        &fails(&mut check(site.split("[sip]").next().unwrap())),
        &["this node has no role"],
    );
}
