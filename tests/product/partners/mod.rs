//! Two and three servers as partner systems. `example.org` runs on DPDK, and the others on sockets.

mod ad_hoc;
mod faults;
mod foreign;
mod groups;
mod private_calls;
mod regroups;

use crate::lab::*;

const ALLOWED: &str = "allow = ['emergency', 'cancel-emergency', 'broadcast', 'regroup', 'adhoc']";
const IN_PATROL: &str = "affiliate = ['sip:patrol@police']";
const POLICE: [&str; 2] = ["pat@police", "paul@police"];

fn until_linked(systems: &[&Lab]) {
    systems.iter().for_each(|system| system.has_no(&["partners_down"]));
}

/// `joint` is homed at the first and has both officers as members. `patrol` is the police's own.
fn two_systems(partnership: &str, more: &str) -> (Lab, Lab) {
    let ours = [
        partner("police", partnership),
        group("joint", &["alice", "bob", "pat@police", "paul@police"], ""),
        group("pattern", &[], "template = true"),
        group("herald", &[], "template = true\nbroadcast = true"),
        more.into(),
    ];
    let fire = Lab::start(
        Setup::DPDK,
        Site { users: &[("alice", ALLOWED)], more: &ours.concat(), ..Site::default() },
    );
    let theirs = [
        partner("example.org", partnership),
        group("patrol@police", &POLICE, ""),
        group("pattern@police", &[], "template = true"),
        group("square@police", &["pat@police", "mcptt@example.org"], "model = 'chat'"),
    ];
    let police = fire.beside(
        "police",
        &[("pat", &format!("{ALLOWED}\n{IN_PATROL}")), ("paul", IN_PATROL), ("petra", "")],
        &theirs.concat(),
    );
    until_linked(&[&fire, &police]);
    (fire, police)
}

/// Affiliates a user to these groups, and waits until their homes have agreed.
fn visitor(name: &'static str, groups: &[&str]) -> Peer {
    let mut peer = Peer::affiliated(name, groups);
    eventually("the affiliation", || {
        peer.groups().iter().all(|group| !group.contains("affiliating")).then_some(())
    });
    peer
}

/// Waits until a system's call has this many legs with media.
fn until_legs(system: &Lab, group: &str, count: usize) -> Vec<serde_json::Value> {
    eventually("the call's legs", || {
        system.call(group)?["legs"].as_array().filter(|legs| legs.len() == count).cloned()
    })
}

fn are_at_rest(systems: &[&Lab]) {
    systems.iter().for_each(|system| system.has_no(&["calls", "legs", "ad_hoc_groups"]));
}
