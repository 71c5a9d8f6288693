//! TLS for clients, partners and the API, with OpenSSL and curl at the other end.

use crate::lab::*;
use std::process::Command;

fn over_tls(name: &'static str, host: u8, authority: &Authority, options: &str) -> Peer {
    let (host, root) = ([198, 51, 100, host].into(), authority.path("root.pem"));
    let options = format!("-CAfile {root} -verify_hostname example.org {options}");
    Peer::at("alice", host, false).with(|peer| {
        (peer.name, peer.sip) = (name, Connection::through_openssl(host, SIPS, &options))
    })
}

fn client(lab: &Lab, authority: &Authority) -> Command {
    let mut command = Command::new(BINARY);
    let arguments = format!(
        "client --server {SIPS} --tls {} --user sip:dave@example.org --password dave-secret --do presence",
        authority.path("root.pem")
    );
    command.args(arguments.split(' ')).current_dir(&lab.folder);
    command
}

#[test]
fn clients_call_and_are_called_over_tls() {
    let authority = Authority::new();
    let lab =
        Lab::start(Setup::DPDK, Site { more: &authority.table("example.org"), ..Site::default() });
    let mut alice = over_tls("alice", 10, &authority, "-tls1_2").with(Peer::register);
    let mut bob = over_tls("bob", 11, &authority, "-tls1_3").with(Peer::register);
    let invite = alice.gathers("fire", &mut [&mut bob]).remove(0);
    assert_holds(&invite.0, &["Via: SIP/2.0/TLS", "transport=tls"]);
    bob.talks_to(&[&alice]);
    alice.hang_up();
    bob.receives("BYE");

    let mut old = over_tls("carol", 12, &authority, "-tls1_1 -cipher DEFAULT@SECLEVEL=0");
    assert_eq!(old.sip.read_raw(), b"");
    assert_holds(&run(&mut client(&lab, &authority)), &["registered as"]);
    assert!(!fails(&mut client(&lab, &Authority::new())).contains("registered as"));
}

#[test]
fn our_contact_has_the_certificates_name_and_is_sips_in_a_sips_dialog() {
    let authority = Authority::new();
    let more = authority.table("example.org");
    let _lab = Lab::start(Setup::SOCKETS, Site { more: &more, ..Site::default() });
    let mut alice = over_tls("alice", 10, &authority, "").with(Peer::register);
    let mut bob = over_tls("bob", 11, &authority, "");
    // Bob knows the server by its address alone.
    bob.contact_tags = "\nRoute: <sip:198.51.100.2:5061;transport=tls;lr>";
    bob.register();
    alice.begin_dialog("sips:mcptt@example.org", SERVER);
    alice.offer("fire");
    assert_holds(bob.answer().header("Contact"), &["<sip:", "@198.51.100.2:5061;transport=tls>"]);
    assert_holds(alice.connected().header("Contact"), &["<sips:", "@example.org:5061>"]);
    alice.talks_to(&[&bob]);
    alice.hang_up();
}

#[test]
fn a_reload_takes_up_a_new_certificate_and_keeps_the_connections() {
    let (old, new) = (Authority::new(), Authority::new());
    let table = old.table("example.org");
    let mut lab = Lab::start(Setup::SOCKETS, Site { more: &table, ..Site::default() });
    let mut alice = over_tls("alice", 10, &old, "").joined();
    lab.edit_site(&table, &new.table("example.org"));
    lab.server.signal(Signal::SIGHUP);
    lab.server.wait_for("reloaded");
    alice.talks_to(&[&over_tls("bob", 11, &new, "").joined()]);
    alice.hang_up();
}

#[test]
fn partners_know_each_other_by_certificate_as_well_as_password() {
    let authority = Authority::new();
    let secured = |domain, own| {
        let table = partner(domain, "floor_key = '00000001:000102030405060708090a0b0c0d0e0f'");
        table.replace("udp:", "tls:").replace(":5060", ":5061") + &authority.table(own)
    };
    let joint = group("joint", &["alice", "mcptt@police"], "model = 'chat'");
    let fire = Lab::start(
        Setup::DPDK,
        Site { more: &(secured("police", "example.org") + &joint), ..Site::default() },
    );
    let police = fire.beside("police", &[("pat", "")], &secured("example.org", "police"));
    [&fire, &police].into_iter().for_each(|system| system.has_no(&["partners_down"]));
    let [mut alice, mut pat] = ["alice", "pat@police"].map(Peer::registered);
    [&mut alice, &mut pat].into_iter().for_each(|peer| _ = peer.call("joint"));
    pat.talks_to(&[&alice]);
    alice.talks_to(&[&pat]);

    // These come from the partner's own host. Only the last is even asked for the password.
    let showing = |domain| format!("-cert {0}.pem -key {0}.key", authority.certify(domain));
    let plain =
        Peer::at("alice", [198, 51, 100, 3].into(), true).with(|peer| peer.name = "mcptt@police");
    let callers = [String::new(), showing("ems"), showing("police")]
        .map(|options| over_tls("mcptt@police", 3, &authority, &options));
    let statuses = [plain]
        .into_iter()
        .chain(callers)
        .map(|mut caller| caller.refusal("joint").status().unwrap());
    assert_eq!(statuses.collect::<Vec<_>>(), [403, 403, 403, 401]);
}

#[test]
fn a_server_that_cannot_prove_the_partners_domain_is_sent_nothing() {
    let authority = Authority::new();
    let table = partner("police", "").replace("udp:", "tls:").replace(":5060", ":5061");
    let mut fire = Lab::start(
        Setup::SOCKETS,
        Site { more: &(table + &authority.table("example.org")), ..Site::default() },
    );
    let _impostor = fire.beside("police", &[], &authority.table("ems"));
    fire.restart();
    fire.server.wait_for("TLS failed");
    assert_eq!(fire.metric("talkplane_partners_down "), 1);
}

#[test]
fn the_api_speaks_https() {
    let authority = Authority::new();
    let mut lab = Lab::start(
        Setup::SOCKETS,
        Site { more: &authority.table("example.org"), ..Site::default() },
    );
    lab.edit_site("read_token", "tls = true\nread_token");
    lab.restart();
    let root = authority.path("root.pem");
    let users = shell(&format!(
        "curl -fsS --noproxy '*' --cacert {root} -H 'Authorization: Bearer token' https://127.0.0.1:8080/api/v1/users"
    ));
    assert_holds(&users, &["sip:alice@example.org"]);
    assert!(Reply::try_to(8080, "GET /healthz", "", b"").is_none());
    assert_holds(
        &run(&mut lab.ctl(&format!("--ca {root} users list"))),
        &["sip:alice@example.org"],
    );
    let other = Authority::new();
    assert_holds(
        &fails(&mut lab.ctl(&format!("--ca {} users list", other.path("root.pem")))),
        &["certificate"],
    );
}

#[test]
fn check_warns_of_each_unsafe_setting_and_names_a_key_that_does_not_fit() {
    let (authority, folder) = (Authority::new(), tempfile::tempdir().unwrap());
    let (tls, path) = (authority.table("example.org"), folder.path().join("site.toml"));
    let check = |sip: &str, api: &str, tls: &str| {
        let site = format!(
            "domain = 'example.org'\n[sip]\n{sip}\n[api]\nlisten = '0.0.0.0:8080'\n{api}\n[media]\naddress = '127.0.0.1'\n{tls}"
        );
        std::fs::write(&path, site).unwrap();
        let mut process =
            Process::spawn(Command::new(BINARY).args(["check", "--config"]).arg(&path));
        (process.finish(), process.output())
    };
    let (code, told) = check(
        "listen = ['udp:0.0.0.0:5060']\ntrusted = ['192.0.2.1']\nmedia_networks = ['0.0.0.0/0']",
        "token = 'short'",
        "",
    );
    let dangers = [
        "use tls",
        "forges a core's address",
        "[[issuer]]",
        "at any host",
        "in the clear",
        "short enough to guess",
        "chmod",
    ];
    assert_eq!(code, Some(0));
    assert_holds(&told, &dangers);

    shell(&format!("chmod 600 {}", path.display()));
    let safe = ("listen = ['tls:0.0.0.0:5061']", "tls = true\ntoken = 'long-enough-not-to-guess'");
    let (code, told) = check(safe.0, safe.1, &tls);
    assert!(code == Some(0) && !dangers.iter().any(|danger| told.contains(danger)), "{told}");
    for (tls, cause) in [
        (tls.replace("example.org.key", "root.key"), "does not fit"),
        (String::new(), "needs a [tls] table"),
    ] {
        let (code, told) = check(safe.0, safe.1, &tls);
        assert!(code == Some(1) && told.contains(cause), "{told}");
    }
}
