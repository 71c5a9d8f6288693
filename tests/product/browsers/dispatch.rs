//! The dispatcher's position.

use super::*;
use crate::lab::browser::{ENTER, TAB};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Command;

const DISPATCHER: (&str, &str) =
    ("erin", "allow = ['private-call', 'adhoc', 'broadcast', 'regroup']\npriority = 9");

fn position() -> Page {
    let page =
        Page::open("http://127.0.0.1:8080/#token=token&user=erin&password=erin-secret", &[ALLOW]);
    page.is_ready();
    page
}

/// The selector of a group's tile.
fn tile(group: &str) -> String {
    format!(".tile[data-key='{}']", id(group))
}

/// Waits until the position is in a group's call.
fn is_in_call(page: &Page, group: &str) {
    page.shows(&tile(group), "Quiet");
}

#[test]
fn two_groups_are_heard_at_once_each_at_its_own_volume_and_one_is_talked_on() {
    let lab = Lab::start(Setup::DPDK, site(&[DISPATCHER, ("bob", "name = 'Engine 1'")]));
    let mut page = Page::open("http://127.0.0.1:8080/#token=reader", &[ALLOW]);
    page.shows("h2", "Calls");
    page.press("0");
    page.tab_to("user");
    page.press(&format!("erin{TAB}erin-secret{ENTER}"));
    page.is_ready();
    ["chat", "other", "parking"].iter().for_each(|group| is_in_call(&page, group));
    // Without them, each talker would be alone while the page is loaded again.
    let _bystanders = [("alice", "chat"), ("parked", "other")]
        .map(|(name, group)| Peer::registered(name).with(|peer| _ = peer.call(group)));
    let _talkers = (
        hum_on(&lab, "bob", "chat", LOW, &[]),
        hum_on(&lab, "carol", "other", HIGH, &["--codec", "pcma"]),
    );
    page.plays(&[LOW, HIGH], 25);
    page.shows(&format!("{} .talker", tile("chat")), "Engine 1");
    page.shows(&format!("{} .talker", tile("other")), "carol");

    page.choose("button", "Mute: chat");
    page.plays_at(&[(LOW, 0.0..0.02), (HIGH, 0.6..1.3)]);
    // Ten steps down are half way, which is a quarter of the level.
    page.tab_to("Volume: other");
    page.press(&"\u{e012}".repeat(10));
    page.plays_at(&[(LOW, 0.0..0.02), (HIGH, 0.15..0.32)]);
    // It is heard in the other views too, and after the page is loaded again.
    page.evaluate("location.hash = 'workers'");
    page.post("/refresh", json!({}));
    page.plays_at(&[(LOW, 0.0..0.02), (HIGH, 0.15..0.32)]);
    page.press("0");

    let mut dave = Console::new(&lab, "dave");
    dave.does("call @parking");
    page.tab_to("Talk on parking");
    page.press(ENTER);
    page.takes_floor();
    has_talkers(&lab, "parking", &["erin"]);
    page.is_heard_by(&lab, &mut dave);
    // Choosing another group must not move a held key there.
    page.choose("button", "Talk on chat");
    has_talkers(&lab, "parking", &[]);
    page.shows("#talk.ready", "chat");
    page.let_go();

    page.choose("#sign-out", "Sign out");
    eventually("Erin to be signed out", || {
        (!lab.api().column("registrations", "user").contains(&"erin".into())).then_some(())
    });
    assert_eq!(page.evaluate("sessionStorage.length"), 0);
    assert_eq!(page.complaints(), [""; 0]);
}

/// Serves empty tiles on port 8081, and passes on the path of each request.
fn serve_tiles() -> std::sync::mpsc::Receiver<String> {
    let (listener, (asked, paths)) =
        (TcpListener::bind("127.0.0.1:8081").unwrap(), std::sync::mpsc::channel());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let head = BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty());
            let Some(request) = Vec::from_iter(head).into_iter().next() else { continue };
            let tile = "<svg xmlns='http://www.w3.org/2000/svg' width='256' height='256'/>";
            let _ = write!(stream, "HTTP/1.0 200 OK\r\nContent-Type: image/svg+xml\r\n\r\n{tile}");
            let _ = asked.send(request);
        }
    });
    paths
}

#[test]
fn an_emergency_sounds_the_alarm_comes_to_the_front_and_is_heard_and_placed() {
    let may = "allow = ['emergency']";
    let named = format!("{may}\nname = 'bob of Engine 1'");
    let lab = Lab::start(Setup::SOCKETS, site(&[DISPATCHER, ("bob", &named), ("carol", may)]));
    let tiles = serve_tiles();
    lab.edit_site("[api]", "[api]\ntiles = 'http://127.0.0.1:8081/{z}/{x}/{y}.svg'");
    lab.api().ok("POST reload", "");
    let (mut page, mut bob) = (position(), Console::new(&lab, "bob"));
    bob.does("locate 51.5074 -0.1278");
    page.shows(".unit text", "bob");
    // The tile of Trafalgar Square.
    while !tiles.recv_timeout(PATIENCE).unwrap().starts_with("GET /16/32744/21792.svg ") {}

    // The dispatcher does not even listen to the group.
    page.choose("button", "Groups");
    page.choose("dialog label", "parking");
    page.choose("dialog button", "Listen");
    page.shows_no(&tile("parking"));
    page.press("2");
    bob.does("alert @parking");
    page.plays(&[tones::ALARM], 30);
    page.shows("#voice", "Alarm: bob of Engine 1 (bob)");
    page.press("0");
    page.shows(".tile.urgent:first-child", "Alert: bob");
    page.shows(".unit.endangered", "bob");
    page.shows("#talk", "chat");
    page.choose("button", "Silence the alarm");
    page.plays_at(&[(tones::ALARM, 0.0..0.01)]);
    page.shows_no("#voice .alarm");

    // A second person sounds it again, and is heard on a muted group.
    page.choose("button", "Mute: other");
    let _carol = hum_on(&lab, "carol", "other", LOW, &["--emergency"]);
    page.plays(&[LOW, tones::ALARM], 10);
    page.shows(&tile("other"), "Emergency: carol");
    lab.api().ok(&format!("DELETE emergencies/{}", id("parking")), "");
    page.shows_no(&tile("parking"));
    assert_eq!(page.complaints(), [""; 0]);
}

#[test]
fn a_dispatcher_calls_privately_and_ad_hoc_broadcasts_and_patches() {
    let lab = Lab::start(Setup::SOCKETS, site(&[DISPATCHER]));
    let (mut page, [mut bob, mut carol]) =
        (position(), ["bob", "carol"].map(|name| Console::new(&lab, name)));
    let talks_to = |page: &Page, listener: &mut Console| {
        page.takes_floor();
        page.is_heard_by(&lab, listener);
        page.let_go();
    };
    page.choose("button", "Talk on fire");
    page.choose("button", "Private call");
    page.press(&format!("nobody{ENTER}"));
    page.shows(".troubles", "nobody: ");
    page.shows("#talk.ready", "fire");
    page.choose("button", "Private call");
    page.press(&format!("bob{ENTER}"));
    bob.does("accept");
    page.shows("#talk.ready", "bob");
    talks_to(&page, &mut bob);
    page.choose("button", "End: bob");
    bob.shows("ended");

    page.choose("button", "Ad hoc call");
    ["bob", "carol"].iter().for_each(|name| page.choose("dialog label", name));
    page.choose("dialog button", "Call");
    _ = (bob.does("accept"), carol.does("accept"));
    page.shows("#talk.ready", "bob, carol");
    talks_to(&page, &mut carol);
    page.choose("button", "End: bob, carol");
    carol.shows("ended");

    page.choose("button", "Talk on fire");
    page.choose("button", "Broadcast");
    page.shows("#talk", "Broadcast to fire");
    page.takes_floor();
    page.shows(&tile("fire"), "broadcast");
    bob.does("accept");
    page.is_heard_by(&lab, &mut bob);
    page.let_go();
    page.shows(&tile("fire"), "No call");

    // Dave talks on one of the groups, and is not cut off.
    carol.does("call @other");
    let _dave = hum_on(&lab, "dave", "chat", LOW, &[]);
    page.plays(&[LOW], 5);
    page.choose("button", "Patch");
    ["fire", "chat", "other"].iter().for_each(|name| page.choose("dialog label", name));
    page.choose("dialog button", "Patch");
    page.shows(".tile:first-child", "chat + other");
    page.shows(".tile:first-child .talker", "dave");
    page.shows_no(&tile("chat"));
    page.forget_sound();
    page.plays(&[LOW], 25);
    carol.shows("regrouped into");
    page.choose("button", "Undo: chat + other");
    page.choose("dialog button", "Undo the patch");
    ["chat", "other"].iter().for_each(|group| is_in_call(&page, group));
    assert_eq!(lab.api().get("regroups")["total"], 0);
    assert_eq!(page.complaints(), [""; 0]);
}

#[test]
fn a_newcomer_hears_the_demo_s_crews_and_is_heard() {
    isolate();
    add_interface();
    let folder = tempfile::tempdir().unwrap();
    let mut demo =
        Process::spawn(Command::new(BINARY).args(["demo", "--stay", "--out"]).arg(folder.path()));
    demo.wait_for("A cut-in group");
    demo.wait_for("Every listener heard");
    demo.wait_for("A radio is at");
    let mut page =
        Page::open(Text(demo.output()).after("The console is at ", &['\n']).unwrap(), &[ALLOW]);
    page.is_ready();
    page.shows(".unit text", "7");
    page.hears_anything();
    page.choose("button", "Talk on Radio check");
    for group in ["North sector", "Triage", "Water supply"] {
        page.choose("button", &format!("Mute: {group}"));
    }
    page.hears_itself_said_back();
    demo.terminate();
    assert_eq!(demo.finish(), Some(0));
}
