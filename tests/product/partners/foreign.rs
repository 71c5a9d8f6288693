//! Another vendor's system, which makes one INVITE for each user and knows neither our trunk nor our epoch header.

use super::*;
use crate::peers::sipp_over;
use std::mem::swap;

const HOST: [u8; 4] = [198, 51, 100, 16];

/// `joint` is ours, and has both officers as members. `patrol@police` is theirs.
fn beside_foreign(more: &str) -> Lab {
    let tables = format!(
        "[[partner]]\ndomain = 'police'\naddress = 'udp:198.51.100.16:5070'\ntrunk = false\npriority = 9\n\
         identity = 'sip:mcptt-as@ims.police'\n{more}\n{}",
        group("joint", &["alice", "bob", POLICE[0], POLICE[1]], "")
            + &group("pair", &["alice", POLICE[0]], "")
    );
    let users = [("alice", ALLOWED)];
    Lab::start(Setup::DPDK, Site { users: &users, more: &tables, ..Site::default() })
}

/// The partner's server, whose one socket carries the SIP of all its legs.
struct Foreign(Connection);

impl Foreign {
    fn new() -> Self {
        Self(Connection::bound_to((HOST, 5070).into(), SIP.parse().unwrap()))
    }

    /// The partner's end of one leg, with media ports of its own.
    fn leg(name: &'static str) -> Peer {
        Peer::at("alice", HOST.into(), false).with(|leg| leg.name = name)
    }

    fn on<T>(&mut self, leg: &mut Peer, act: impl FnOnce(&mut Peer) -> T) -> T {
        swap(&mut self.0, &mut leg.sip);
        let result = act(leg);
        swap(&mut self.0, &mut leg.sip);
        result
    }

    /// Accepts the INVITE in which an element names this user.
    fn answers(&mut self, leg: &mut Peer, element: &str, user: &str) -> Text {
        let invite = self.0.receive(|own| own.0.starts_with("INVITE") && own.says(element) == user);
        self.0.backlog.push_front(invite);
        self.on(leg, Peer::answer)
    }

    fn invites(&mut self, leg: &mut Peer, elements: &str) {
        self.on(leg, |leg| {
            leg.begin_dialog(SERVER, SERVER);
            leg.offer_with(elements, &[]);
        });
    }

    /// Publishes that an officer has entered or left our group.
    fn publishes(&mut self, leg: &mut Peer, expires: &str) -> String {
        let status = format!("<m:affiliation client=\"{}\"/>", leg.client_id());
        let parts =
            [about("joint", &from(leg.name)), pidf("", "joint", &id(leg.name), &status, "")];
        let headers = format!("Event: presence\n{expires}");
        self.on(leg, |leg| leg.ask("PUBLISH", SERVER, &headers, &parts).verdict())
    }
}

fn element(name: &str, user: &str) -> String {
    format!("<{name} type=\"Normal\"><mcpttURI>{}</mcpttURI></{name}>", id(user))
}

fn from(user: &str) -> String {
    element("mcptt-calling-user-id", user)
}

fn to(user: &str) -> String {
    element("mcptt-request-uri", user)
}

/// Floor Taken, as a controlling function of Release 13 sends it.
fn announce(leg: &Peer, talker: &str) {
    let talker = id(talker);
    let padding = "00".repeat((4 - (2 + talker.len()) % 4) % 4);
    leg.signal(2, &format!("04{:02x}{}{padding}", talker.len(), hex::encode(talker)));
}

#[test]
fn each_of_its_users_is_invited_to_our_group_and_shares_the_floor() {
    let fire = beside_foreign("allow = ['emergency']");
    let mut police = Foreign::new();
    let [mut pat, mut paul] = POLICE.map(Foreign::leg);
    let mut alice = visitor("alice", &["joint"]);
    alice.invite("joint");
    for officer in [&mut pat, &mut paul] {
        let invite = police.answers(officer, "mcptt-request-uri", officer.name);
        assert_eq!(invite.first_line(), "INVITE sip:mcptt-as@ims.police SIP/2.0");
        assert_eq!(invite.says("mcptt-calling-user-id mcptt-calling-group-id"), "alice joint");
        assert_holds(invite.header("Contact"), &["isfocus"]);
    }
    alice.connected();
    until_legs(&fire, "joint", 3);
    alice.talks_to(&[&pat, &paul]);
    pat.is_heard_by(&[&alice, &paul]);
    paul.press();
    paul.until("Queued 1");
    pat.release();
    paul.until("Granted");
    paul.release();

    let raised = police.on(&mut pat, |pat| pat.signals("joint", EMERGENCY));
    assert_eq!(raised.status(), Some(200));
    assert_eq!(alice.answer().says("emergency-ind mcptt-calling-user-id"), "true pat@police");
    assert_eq!(police.on(&mut paul, Peer::answer).says("emergency-ind"), "true");
    police.on(&mut paul, Peer::hang_up);
    pat.talks_to(&[&alice]);
}

#[test]
fn its_users_call_our_group_one_by_one_if_they_are_members() {
    let fire = beside_foreign("");
    let mut police = Foreign::new();
    let [mut pat, mut paul, mut petra] = [POLICE[0], POLICE[1], "petra@police"].map(Foreign::leg);
    let mut alice = visitor("alice", &["joint"]);
    assert_eq!(police.publishes(&mut pat, FOREVER), "200 ");
    assert_eq!(police.publishes(&mut petra, FOREVER), "403 116");
    for (caller, verdict) in [("petra@police", "403 116"), ("bob", "403 100")] {
        police.invites(&mut petra, &(from(caller) + &to("joint")));
        assert_eq!(police.0.final_response().verdict(), verdict);
    }

    // Paul has not affiliated, and so is invited only once he has.
    police.invites(&mut pat, &(from(POLICE[0]) + &to("joint")));
    assert_eq!(alice.answer().says("mcptt-calling-user-id"), "pat@police");
    police.on(&mut pat, Peer::connected);
    pat.talks_to(&[&alice]);
    assert!(!police.0.backlog.iter().any(|own| own.0.starts_with("INVITE")));
    assert_eq!(police.publishes(&mut paul, FOREVER), "200 ");
    police.answers(&mut paul, "mcptt-request-uri", POLICE[1]);
    until_legs(&fire, "joint", 3);
    paul.talks_to(&[&alice, &pat]);

    assert_eq!(police.publishes(&mut paul, "Expires: 0"), "200 ");
    assert_holds(police.on(&mut paul, |paul| paul.receives("BYE")).header("To"), &["paul@police"]);
    police.on(&mut pat, Peer::hang_up);
    alice.is_released();
    are_at_rest(&[&fire]);
}

#[test]
fn each_of_our_users_has_a_leg_of_its_own_to_its_group() {
    let fire = beside_foreign("");
    let mut police = Foreign::new();
    let [mut for_alice, mut for_bob] = ["mcptt-as@ims.police"; 2].map(Foreign::leg);
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| {
        let member = visitor(name, &["patrol@police"]);
        let published = police.on(&mut for_alice, |leg| leg.receives("PUBLISH"));
        let said = published.says("mcptt-request-uri mcptt-calling-user-id");
        assert_eq!(said, format!("patrol@police {name}"));
        member
    });

    // Its controlling function answers the caller, and invites the other member back through us.
    alice.invite("patrol@police");
    let invite = police.answers(&mut for_alice, "mcptt-calling-user-id", "alice");
    assert_eq!(invite.says("mcptt-request-uri session-type"), "patrol@police prearranged");
    assert!(!invite.header("Contact").contains("isfocus"));
    alice.connected();
    bob.is_left_alone();
    let group = element("mcptt-calling-group-id", "patrol@police");
    police.invites(&mut for_bob, &(from("alice") + &to("bob") + &group));
    let said = bob.answer().says("mcptt-calling-user-id mcptt-calling-group-id");
    assert_eq!(said, "alice patrol@police");
    police.on(&mut for_bob, Peer::connected);

    // The floor is the partner's alone, and voice takes the way through it.
    alice.press();
    let request = for_alice.until("Request alice");
    assert!(!format!("{:?}", Vec::from_iter(request.message().floor_fields())).contains("Track"));
    for_alice.signal(1, "0102001e");
    announce(&for_bob, "alice");
    alice.until("Granted");
    bob.until("Taken alice");
    alice.say("on my way");
    for_alice.hears("on my way");
    for_bob.say("through the partner");
    bob.hears("through the partner");
    bob.press();
    for_bob.until("Request bob");
    for_bob.signal(3, "02020001");
    bob.until("Deny 1");
    for_alice.signal(6, "02020004");
    alice.until("Revoke 4");
    alice.release();
    for_alice.until("Release");
    announce(&for_alice, "pat@police");
    alice.until("Taken pat@police");
    for_alice.say("copy");
    alice.hears("copy");

    // An emergency of ours goes to the group, and one of theirs reaches our user.
    assert_eq!(alice.signals("patrol@police", EMERGENCY).status(), Some(200));
    let said = police.on(&mut for_alice, Peer::answer).says("emergency-ind mcptt-request-uri");
    assert_eq!(said, "true patrol@police");
    let elements = from("alice") + &to("bob") + &group + EMERGENCY;
    assert_eq!(police.on(&mut for_bob, |leg| leg.changes(&elements, &[])).status(), Some(200));
    assert_eq!(bob.answer().says("emergency-ind mcptt-calling-user-id"), "true alice");

    let alert = [info(&(from("carol") + &to("bob") + &group + "<alert-ind>true</alert-ind>"))];
    assert_eq!(police.on(&mut for_bob, |leg| leg.message(&alert)), "200");
    assert_eq!(bob.receives("MESSAGE").says("alert-ind mcptt-calling-user-id"), "true carol");
    let ended = element("originated-by", "carol") + "<alert-ind>false</alert-ind>";
    let ended = [info(&(from(POLICE[0]) + &to("bob") + &group + &ended))];
    assert_eq!(police.on(&mut for_bob, |leg| leg.message(&ended)), "200");
    assert_eq!(bob.receives("MESSAGE").says("alert-ind originated-by"), "false carol");

    police.on(&mut for_bob, Peer::hang_up);
    bob.is_released();
    alice.hang_up();
    police.on(&mut for_alice, Peer::is_released);
    are_at_rest(&[&fire]);
}

#[test]
fn its_refusals_and_ours_reach_the_caller() {
    let fire = beside_foreign("allow = []");
    let (mut police, mut leg) = (Foreign::new(), Foreign::leg("mcptt-as@ims.police"));
    let mut alice = visitor("alice", &["patrol@police"]);
    alice.invite("patrol@police");
    let invite = police.0.request("INVITE");
    let refusal = "403 Forbidden\nWarning: 399 police \"116 user is not part of the MCPTT group\"";
    police.on(&mut leg, |leg| leg.respond(&invite, refusal, ""));
    assert_eq!(alice.sip.final_response().verdict(), "403 116");

    let _carol = Peer::registered("carol");
    let group = element("mcptt-calling-group-id", "patrol@police");
    for (invitee, status) in [("bob", 404), ("carol", 403), ("nobody", 404)] {
        police.invites(&mut leg, &(from(POLICE[0]) + &to(invitee) + &group));
        assert_eq!(police.0.final_response().status(), Some(status), "{invitee}");
    }
    are_at_rest(&[&fire]);
}

#[test]
fn its_emergency_that_our_user_declines_is_refused_and_marks_no_later_call() {
    let fire = beside_foreign("");
    let (mut police, mut leg) = (Foreign::new(), Foreign::leg("mcptt-as@ims.police"));
    let mut alice = visitor("alice", &["patrol@police"]);
    let call = from(POLICE[0]) + &to("alice") + &element("mcptt-calling-group-id", "patrol@police");
    police.invites(&mut leg, &(call.clone() + EMERGENCY));
    let invite = alice.sip.request("INVITE");
    alice.respond(&invite, "486 Busy Here", "");
    alice.sip.request("ACK");
    assert_eq!(police.0.final_response().status(), Some(480));
    are_at_rest(&[&fire]);
    police.invites(&mut leg, &call);
    assert_eq!(alice.answer().says("emergency-ind"), "-");
}

#[test]
fn a_user_that_keeps_changing_its_groups_has_few_publications_under_way() {
    let _fire = beside_foreign("");
    let mut police = Foreign::new();
    let mut alice = Peer::registered("alice");
    for round in 0..5 {
        let groups = Vec::from_iter((0..60).map(|number| format!("g{round}-{number}@police")));
        assert_eq!(alice.affiliate(&Vec::from_iter(groups.iter().map(String::as_str))), "200");
    }
    assert_eq!(alice.affiliate(&["patrol@police"]), "200");
    eventually("the affiliation", || (alice.groups() == ["patrol@police"]).then_some(()));

    // The 32 that went out are taken back, and the other 268 are never sent.
    let mut leg = Foreign::leg("mcptt-as@ims.police");
    let published = std::iter::repeat_with(|| police.on(&mut leg, |leg| leg.receives("PUBLISH")));
    assert_eq!(
        published.take_while(|own| own.says("mcptt-request-uri") != "patrol@police").count(),
        64
    );
}

#[test]
fn a_user_is_in_only_so_many_of_its_groups() {
    let mut fire = beside_foreign("");
    fire.edit_site(
        "password = 'alice-secret'",
        "password = 'alice-secret'\nmax_affiliations = 300",
    );
    fire.restart();
    let groups = Vec::from_iter((0..300).map(|number| format!("g{number}@police")));
    let mut alice = visitor("alice", &Vec::from_iter(groups.iter().map(String::as_str)));
    assert_eq!(alice.groups().len(), 256);
    fire.server.wait_for("affiliated to only 256");
}

#[test]
fn all_its_users_share_its_quota() {
    let fire = beside_foreign("");
    let (mut police, mut pat) = (Foreign::new(), Foreign::leg(POLICE[0]));
    let mut alice = visitor("alice", &["pair"]);
    police.invites(&mut pat, &(from(POLICE[0]) + &to("pair")));
    alice.answer();
    police.on(&mut pat, Peer::connected);
    // Each response is kept for 32 s, with the request's long Via.
    let padding = format!("Via: SIP/2.0/UDP x;branch={}", "b".repeat(55_000));
    let refusal = (0..4000).find_map(|_| {
        let response = police.on(&mut pat, |pat| {
            pat.send("INFO", &padding, "");
            pat.sip.final_response()
        });
        (response.status() != Some(200)).then_some(response)
    });
    assert_eq!(refusal.unwrap().status(), Some(503));
    police.invites(&mut Foreign::leg(POLICE[1]), &(from(POLICE[1]) + &to("joint")));
    assert_eq!(police.0.final_response().status(), Some(503));
    assert_holds(&fire.api().get("status").to_string(), &["sip:mcptt@police"]);
}

#[test]
fn sipp_plays_it_in_both_directions() {
    let fire = beside_foreign("");
    let sipp = |user: &str, scenario: &str, calls: &str| {
        let process =
            sipp_over("u1", user, "198.51.100.16", &["-sf", scenario, "-m", calls, "-aa"]);
        eventually("SIPp to listen", || shell("ss -Hlnu").contains("100.16:5070").then_some(()));
        process
    };
    let mut alice = visitor("alice", &["joint", "pair"]);

    // We call: it gets one INVITE for each of its members.
    let mut partner = sipp("police", "partner-answer.xml", "2");
    alice.call("joint");
    until_legs(&fire, "joint", 3);
    run(&mut fire.ctl(&format!("calls end {}", fire.call("joint").unwrap()["id"])));
    alice.is_released();
    assert_eq!(partner.finish(), Some(0), "{}", partner.output());

    // It calls our group for one of its users, and then one of our users for its own group.
    for (target, group) in [("pair", "pair"), ("alice", "patrol@police")] {
        let arguments = ["-sf", "partner-call.xml", "-aa", "-key", "group", &id(group)];
        let mut partner = sipp_over("u1", target, "198.51.100.16", &arguments);
        let said = alice.answer().says("mcptt-calling-user-id mcptt-calling-group-id");
        assert_eq!(said, format!("pat@police {group}"));
        if group == "pair" {
            alice.until("Taken pat@police");
            Packet::next(&alice.audio);
        }
        assert_eq!(partner.finish(), Some(0), "{}", partner.output());
        alice.is_released();
    }
}
