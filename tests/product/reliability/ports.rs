//! An address whose legs have taken every media port.

use crate::lab::*;

#[test]
fn one_users_many_emergencies_leave_a_port_for_its_neighbours() {
    let names = Vec::from_iter((0..20).map(|number| format!("chat{number}")));
    let more = names.iter().map(|name| group(name, &["bob"], "model = 'chat'")).collect::<String>();
    let users = ["alice", "bob"].map(|name| (name, "allow = ['emergency']"));
    let lab = Lab::start(Setup::SOCKETS, Site { users: &users, more: &more, ..Site::default() });
    let mut bob = Peer::registered("bob").with(|bob| bob.info = EMERGENCY);
    names.iter().for_each(|name| _ = bob.call(name));

    let mut alice = Peer::at("alice", bob.sdp_host, false).with(Peer::register);
    assert_holds(&alice.refusal("chat").0, &["503", "every media port"]);
    assert_holds(
        &lab.api().get("status").to_string(),
        &["198.51.100.11 has a leg on every media port"],
    );
    alice.info = EMERGENCY;
    alice.call("other");
    assert_holds(&bob.is_released(), &["emergency"]);
}
