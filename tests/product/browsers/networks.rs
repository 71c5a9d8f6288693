//! The radio page on networks that block, translate and fail, and in a cluster.

use super::*;

/// Drops what is sent to or from the gateway's port, by these protocols.
fn block(protocols: &[&str]) {
    let rules =
        protocols.iter().map(|own| format!("{own} dport 8189 drop; {own} sport 8189 drop;"));
    let rules = String::from_iter(rules);
    shell(&format!(
        "nft flush ruleset; nft 'table inet wall {{ chain in {{ type filter hook input priority 0; {rules} }}; }}'"
    ));
}

#[test]
fn the_floor_goes_with_the_network_and_the_page_comes_back_by_tcp_with_its_emergency() {
    let mut lab = Lab::start(
        Setup::SOCKETS,
        Site { fire: "hang_time = '0s'", ..site(&[("alice", "allow = ['emergency']")]) },
    );
    let (mut page, mut bob) = (Page::radio(8080, "alice"), Console::new(&lab, "bob"));
    let _carol = Console::new(&lab, "carol");
    page.takes_floor();
    bob.does("accept");
    has_talkers(&lab, "fire", &["alice"]);
    block(&["udp", "tcp"]);
    has_talkers(&lab, "fire", &[]);
    page.shows("#talk.revoked", "The connection to the server was lost.");
    page.shows(".troubles .grave", "You hear nothing. Reconnecting");
    page.let_go();

    // It is invited again to the call that has gone on.
    block(&["udp"]);
    page.is_ready();
    page.hears_speech_of(&lab, &mut bob);
    page.takes_floor();
    page.is_heard_by(&lab, &mut bob);
    page.let_go();
    assert_eq!(lab.metric("talkplane_browsers"), 1);

    lab.server.kill();
    page.shows("#talk", "Offline");
    page.choose("#emergency", "Emergency");
    page.shows("#emergency", "NOT sent yet");
    lab.restart();
    page.shows(".urgent", "Emergency: alice");
    assert_eq!(lab.api().column("emergencies", "group"), ["fire"]);
}

/// The NAT passes nothing from inside to its public address, and nothing from outside to a private one.
#[test]
fn behind_one_to_one_nat_a_browser_talks_by_the_public_address() {
    let public = "public_address = '203.0.113.10'";
    let more = "[gateway]\nlisten = '0.0.0.0:8189'";
    let lab = Lab::start(Setup::SOCKETS, Site { sip: public, media: public, more, ..site(&[]) });
    shell(
        "ip route add default dev tp1; nft -f - <<END
        table ip nat { chain out { type nat hook output priority -100;
            ip daddr 203.0.113.10 th dport 8189 dnat to 198.51.100.11
            ip daddr 203.0.113.10 ip saddr 198.51.100.10 dnat to 198.51.100.1
        }; }
        table ip wall { chain out { type filter hook output priority -150; ip daddr != 203.0.113.10 th dport 8189 drop; }; }\nEND",
    );
    let (page, mut bob) = (Page::radio(8080, "alice"), Console::new(&lab, "bob"));
    page.takes_floor();
    has_talkers(&lab, "fire", &["alice"]);
    let legs = lab.api().get("calls")["calls"][0]["legs"].to_string();
    assert!(legs.contains("opus"), "{legs}");
    bob.does("accept");
    eventually("voice from the browser", || {
        let calls = lab.api().get("calls");
        let legs = calls["calls"][0]["legs"].as_array()?;
        legs.iter()
            .any(|leg| leg["user"] == id("alice") && leg["uplink"]["received"].as_u64() > Some(50))
            .then_some(())
    });
}

#[test]
fn in_a_cluster_a_browser_signs_in_at_any_node_and_outlasts_the_leader() {
    let cluster = Cluster::start(
        Setup::SOCKETS,
        Site { more: "[gateway]\nlisten = '127.0.0.1:8443'", ..site(&[]) },
    );
    let [mut leader, standby, _media] = cluster.nodes(["c1", "c2", "m2"]);
    let page = Page::radio(8081, "alice");
    page.choose("option", "other");
    let bob = Cluster::peer("bob", "c2", false)
        .using(talkplane_codec::Format::Opus)
        .with(|bob| _ = bob.call("other"));
    let is_heard = || {
        page.shows("#talk.ready", "other");
        bob.heard();
        page.takes_floor();
        (0..25).for_each(|_| _ = Packet::next(&bob.audio));
        page.let_go();
    };
    is_heard();
    leader.server.kill();
    page.shows("#talk", "Offline");
    is_heard();
    assert_eq!(standby.metric("talkplane_browsers"), 1);
}
