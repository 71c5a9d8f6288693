//! The addresses and the names that bearers get, and those that they must not have.

use super::CHAT;
use crate::lab::*;
use serde_json::{Value, json};

fn bearer_of(lab: &Lab, group: &str) -> Value {
    let mut alice = Peer::registered("alice");
    alice.call(group);
    lab.call(group).unwrap()["bearer"].take()
}

#[test]
fn a_tmgi_and_an_address_from_the_pool_outlast_a_restart_with_other_groups() {
    let more = "[multicast]\npool = '239.9.0.0/16'\nport = 6000\nplmn = '262-07'";
    let mut lab =
        Lab::start(Setup::SOCKETS, Site { chat: "multicast = 'pool'", more, ..Site::default() });
    let before = bearer_of(&lab, "chat");
    let [address, tmgi] = ["address", "tmgi"].map(|key| before[key].as_str().unwrap());
    assert!(
        address.starts_with("239.9.") && address.ends_with(":6000") && tmgi.ends_with("62F270"),
        "{before}"
    );

    lab.edit_site(
        "[[group]]",
        &format!("{}\n[[group]]", group("earlier", &["alice"], "multicast = 'pool'")),
    );
    lab.restart_without_calls();
    assert_eq!(bearer_of(&lab, "chat"), before);
}

#[test]
fn check_and_the_api_name_a_reserved_address_and_ports_that_overlap() {
    let lab = Lab::start(Setup::SOCKETS, Site { chat: CHAT, ..Site::default() });
    let site = std::fs::read_to_string(lab.path("site.toml")).unwrap();
    for (address, cause) in [
        ("224.0.0.1:5004", "224.0.0.1 is reserved"),
        ("[ff02::1]:5004", "ff02::1 is reserved"),
        ("239.255.255.250:1900", "239.255.255.250 is reserved"),
        ("239.1.1.1:5008", "sip:chat@example.org"),
        ("239.1.1.1:5000", "sip:chat@example.org"),
        ("pool", "the server has no pool"),
    ] {
        let new = json!({"id": id("new"), "members": [id("alice")], "multicast": address});
        let reply = lab.api().send("PUT groups/sip:new@example.org", new.to_string());
        assert_holds(&reply.text(), &[cause, "multicast"]);
        assert_eq!(lab.api().refusal("GET groups/sip:new@example.org", ""), "404");

        let new = group("new", &["alice"], &format!("multicast = '{address}'"));
        std::fs::write(lab.path("bad.toml"), format!("{site}\n{new}")).unwrap();
        let error =
            fails(talkplane().args(["check", "--config", "bad.toml"]).current_dir(&lab.folder));
        assert_holds(&error, &[cause, "multicast"]);
    }
}
