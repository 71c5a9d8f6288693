//! Temporary groups, formed and torn down by GMOP.

use super::groups::{document, in_tree};
use super::*;

fn form(web: &Web, user: &str, name: &str, groups: &[&str]) -> Text {
    let ids = String::from_iter(groups.iter().map(|own| {
        format!("<g:constituent-MCPTT-group-ID>{}</g:constituent-MCPTT-group-ID>", id(own))
    }));
    let mark = format!(
        "<g:on-network-temporary><g:constituent-MCPTT-group-IDs>{ids}</g:constituent-MCPTT-group-IDs></g:on-network-temporary>"
    );
    web.gmop(
        &in_tree(user, "temporary"),
        &format!("<group-regroup-creation>{}</group-regroup-creation>", document(name, &[], &mark)),
    )
}

fn start(policy: &str) -> Served {
    let more =
        group("north", &["alice", "bob"], policy) + &group("south", &["alice", "carol"], policy);
    Served::start(
        Site { users: &[("alice", "allow = ['regroup']")], more: &more, ..Site::default() },
        "",
    )
}

#[test]
fn a_temporary_group_is_formed_marked_called_and_torn_down() {
    let Served { lab, web } = start("");
    let (alices, bobs, north) = (web.log_in("alice"), web.log_in("bob"), group_path("north"));
    let [mut bob, mut carol] = [("bob", "north"), ("carol", "south")]
        .map(|(name, own)| connect(name).with(|peer| _ = peer.affiliate(&[own])));
    bob.follow(&bobs, &[&north]);
    form(&bobs, "bob", "joint", &["north", "south"]).is(403);
    form(&alices, "alice", "joint", &["north", "nothing"]).is(403);
    form(&alices, "alice", "fire", &["north", "south"]).is(409);

    let formed = form(&alices, "alice", "joint", &["north", "south"]).is(200);
    let own = alices.get(&in_tree("alice", "temporary")).is(200);
    assert_eq!(
        formed.says("temporary-group-document-ETag").replace("&quot;", "\""),
        own.header("etag")
    );
    assert_eq!(
        bobs.get(&group_path("joint")).is(200).says("mcpttgi:constituent-MCPTT-group-ID"),
        "north,south"
    );
    let marked = bobs.get(&north);
    assert_holds(
        marked.body(),
        &["on-network-regrouped temporary-MCPTT-group-ID=\"sip:joint@example.org\""],
    );
    assert_holds(bob.receives("NOTIFY").body(), &[&format!("new-etag={}", marked.header("etag"))]);
    assert_eq!(lab.api().column("regroups", "id"), ["joint"]);
    bob.gathers("joint", &mut [&mut carol]);
    bob.talks_to(&[&carol]);

    bobs.xcap("DELETE", &group_path("joint"), "", "").is(403);
    alices.xcap("DELETE", &in_tree("alice", "temporary"), "", "").is(200);
    bobs.get(&group_path("joint")).is(404);
    assert!(
        !bobs.get(&north).body().contains("regrouped")
            && lab.api().column("regroups", "id").is_empty()
    );
    bob.receives("NOTIFY");
}

#[test]
fn a_temporary_group_of_protected_groups_has_a_key_of_its_own_that_outlasts_a_kill() {
    let Served { mut lab, web } = start(END_TO_END);
    let keys = |name, group| {
        let identity = Identity::fetch(&web.log_in(name), name);
        let notify = connect(name).follow(&web, &[&keys_path(group)]);
        Vec::from_iter(messages_in(&notify).iter().map(|own| identity.open(own, GMS).unwrap().0))
    };
    let alice = web.log_in("alice");
    form(&alice, "alice", "joint", &["north", "south"]).is(200);
    let (bobs, carols) = (keys("bob", "north"), keys("carol", "south"));
    assert!(bobs.len() == 2 && bobs[0] != carols[0] && bobs[1] == carols[1]);

    lab.restart();
    eventually("the temporary group", || {
        (alice.get(&group_path("joint")).status() == Some(200)).then_some(())
    });
    assert_eq!(keys("bob", "north"), bobs);
    alice.xcap("DELETE", &group_path("joint"), "", "").is(200);
    assert_eq!(keys("bob", "north"), bobs[..1]);
    form(&alice, "alice", "joint", &["north", "south"]).is(200);
    assert_ne!(keys("bob", "north")[1], bobs[1]);
}
