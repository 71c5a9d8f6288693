//! Systems that are no partners, say what they may not, stall or die.

use super::*;

const QUICK: &str = "keep_alive = '400ms'";

/// Speaks to the first system under another system's name, from this host.
fn system(name: &'static str, host: u8) -> Peer {
    Peer::at("alice", [198, 51, 100, host].into(), false).with(|peer| peer.name = name)
}

fn call_as(system: &mut Peer, password: &str, user: &str, group: &str) -> String {
    let elements = format!(
        "<mcptt-calling-user-id>{}</mcptt-calling-user-id><mcptt-request-uri>{}</mcptt-request-uri>",
        id(user),
        id(group)
    );
    system.headers.clear();
    system.begin_dialog(SERVER, SERVER);
    system.offer_with(&elements, &[]);
    let mut response = system.sip.final_response();
    if response.status() == Some(401) {
        system.headers = system.credentials(&response, "INVITE", password);
        system.offer_with(&elements, &[]);
        response = system.sip.final_response();
    }
    response.verdict()
}

#[test]
fn only_a_configured_partner_gets_in_and_only_for_its_own_users() {
    let open = group("open", &["alice", "mcptt@police", "mcptt@ems"], "model = 'chat'");
    let (fire, _police) =
        two_systems("", &(partner("ems", "").replace("198.51.100.4", "198.51.100.2") + &open));
    assert_eq!(
        call_as(&mut system("mcptt@stranger", 3), "shared", "x@stranger", "open"),
        "403 100"
    );
    assert_eq!(call_as(&mut system("mcptt@police", 12), "shared", "pat@police", "open"), "403 100");
    let mut police = system("mcptt@police", 3);
    assert!(["401", "403"].contains(&&call_as(&mut police, "guess", "pat@police", "open")[..3]));
    for user in ["alice", "emma@ems"] {
        assert_eq!(call_as(&mut police, "shared", user, "open"), "403 100");
    }
    assert_eq!(call_as(&mut police, "shared", "petra@police", "joint"), "403 116");
    fire.has_no(&["legs"]);

    // The address of `ems` leads back to this very system, and the request ends there.
    assert_ne!(Peer::registered("alice").refusal("ward@ems").status(), Some(200));
    assert_eq!(call_as(&mut police, "shared", "pat@police", "open"), "200 ");
}

#[test]
fn when_a_partner_dies_its_floor_comes_free_and_it_is_taken_back_after_a_restart() {
    let (fire, mut police) = two_systems(QUICK, "");
    let [mut alice, mut bob, mut pat] =
        ["alice", "bob", POLICE[0]].map(|name| visitor(name, &["joint"]));
    alice.gathers("joint", &mut [&mut bob, &mut pat]);
    pat.is_heard_by(&[&alice, &bob]);
    bob.press();
    police.server.signal(Signal::SIGKILL);
    bob.until("Granted");
    bob.release();
    alice.until("Idle");
    alice.talks_to(&[&bob]);
    assert_eq!([fire.metric("talkplane_partners_down "), fire.metric("talkplane_legs ")], [1, 2]);
    assert_eq!(Peer::registered("carol").refusal("square@police").verdict(), "504 142");

    police.restart();
    let mut pat = Peer::affiliated(POLICE[0], &["joint"]);
    pat.answer();
    until_legs(&fire, "joint", 3);
    pat.talks_to(&[&alice, &bob]);
}

#[test]
fn members_keep_talking_while_their_groups_home_is_stalled() {
    let (fire, police) = two_systems(QUICK, "");
    let [mut alice, mut bob, mut pat] = ["alice", "bob", POLICE[0]].map(Peer::registered);
    [&mut alice, &mut bob, &mut pat].into_iter().for_each(|peer| _ = peer.call("square@police"));
    pat.is_heard_by(&[&alice, &bob]);
    police.server.signal(Signal::SIGSTOP);
    alice.talks_to(&[&bob]);
    until_legs(&fire, "square@police", 2);

    police.server.signal(Signal::SIGCONT);
    until_legs(&fire, "square@police", 3);
    pat.release();
    pat.until("Idle");
    bob.talks_to(&[&pat, &alice]);
    [&mut alice, &mut bob, &mut pat].into_iter().for_each(Peer::hang_up);
    are_at_rest(&[&fire, &police]);
}
