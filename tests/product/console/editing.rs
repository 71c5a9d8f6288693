//! Two operators edit at once, and are told of their mistakes in their own words.

use super::operator::Operator;
use super::start;
use crate::lab::browser::{ENTER, ESCAPE};
use crate::lab::*;
use serde_json::json;

const FIRE: &str = "groups/sip:fire@example.org";

/// Sends a request with `If-Match`, which follows the token's header.
fn send_if(request: &str, tag: &str, body: &str) -> Reply {
    let request = request.replacen(' ', " /api/v1/", 1);
    Reply::to(8080, &request, &format!("token\r\nIf-Match: {tag}"), body.as_bytes())
}

fn members(api: &Api) -> Vec<String> {
    api.column(&format!("{FIRE}/members"), "user")
}

#[test]
fn a_second_operator_undoes_nothing_and_sees_the_servers_warnings() {
    let lab = start("");
    let (api, page) = (lab.api(), Operator::signed_in("token"));
    api.ok("POST users", json!({"id": id("josé"), "name": "José Ruiz"}));
    page.press("4");
    page.choose("Edit fire");
    page.shows("dialog", "Edit fire");
    page.fill("name", "Fire brigade");
    api.ok(&format!("DELETE {FIRE}/members/{}", id("erin")), "");
    api.ok(&format!("PATCH {FIRE}"), json!({"initiators": [id("dave")]}));
    page.press(ENTER);
    page.shows(
        "dialog .error",
        "Nothing was saved, because someone else has changed Members, Initiators",
    );
    assert_eq!(api.get(FIRE)["name"], json!(null));
    page.fits_a_phone("changed-by-another");
    page.choose("Save");
    page.shows_no("dialog");
    page.has_focus_on("[aria-label='Edit fire']");
    let fire = api.get(FIRE);
    assert_eq!(
        (&fire["name"], &fire["initiators"]),
        (&json!("Fire brigade"), &json!([id("dave")]))
    );

    page.choose("Members of fire");
    page.shows("h2", "Members of fire");
    page.press(&format!("nsip:outsider@example.org;josé; bob,nobody{ENTER}"));
    page.shows(".field:has([aria-invalid]) .error", "sip:nobody@example.org is not a user");
    page.press(ESCAPE);
    page.shows("td", "José Ruiz");
    page.fits_a_phone("members");
    page.press("/CAR");
    page.shows(".bar", "1 found");
    page.begin("Remove carol from fire?");
    page.choose("Remove carol");
    page.shows(".bar", "0 found");
    page.has_focus_on("main, section");
    assert_eq!(members(&api), ["alice", "bob", "dave", "jos%C3%A9", "outsider", "parked"]);
    assert_eq!(api.get(FIRE)["members"].as_array().unwrap().len(), 6);

    page.press("3");
    page.begin("Delete dave?");
    page.shows(
        "dialog .warning",
        "fire@example.org: initiators: the list is left empty, so nobody may start a call",
    );
    page.fits_a_phone("deleting");
    page.choose("Delete dave");
    page.shows_no("dialog");
    page.press("4");
    page.shows("td", "nobody can start a call");
    page.fits_a_phone("groups");
    page.choose("Edit fire");
    page.shows("option:checked", "nobody: no call can start");
    page.tab_to("Initiators: who or what is allowed");
    page.press("e");
    page.choose("Save");
    page.shows_no("dialog");
    assert_eq!(api.get(FIRE)["initiators"], json!(null));

    page.press("3");
    page.shows("h2", "Users");
    page.press("/JOSÉ");
    page.shows(".bar", "1 found");
    page.choose("Edit josé");
    page.shows("dialog", "Edit josé");
    page.fill("Affiliate", "fire;ghost");
    page.fill("priority", &format!("300{ENTER}"));
    page.sees(
        ".field:has([name=priority]:focus) .error",
        "300 will not do: write a whole number from 0 to 255",
    );
    page.fits_a_phone("mistake");
    page.fill("priority", &format!("30{ENTER}"));
    page.shows("dialog .warning", "sip:ghost@example.org is not a group");
    assert_eq!(page.complaints(), [""; 0]);
}

#[test]
fn a_definition_is_changed_only_over_the_version_that_was_read() {
    let lab = start("");
    let api = lab.api();
    let tag_of = |path: &str| api.send(&format!("GET {path}"), "").head.header("etag").to_string();
    let bob = "users/sip:bob@example.org";
    for (path, patch) in [(FIRE, r#"{"priority": 1}"#), (bob, r#"{"password": "new"}"#)] {
        let old = tag_of(path);
        let changed = send_if(&format!("PATCH {path}"), &format!("\"other\", {old}"), patch);
        assert_eq!((changed.status, changed.head.header("etag")), (200, &*tag_of(path)));
        for method in ["PATCH", "PUT", "DELETE"] {
            assert_eq!(
                send_if(&format!("{method} {path}"), &old, "{}").status,
                412,
                "{method} {path}"
            );
        }
        assert_eq!(
            send_if(&format!("PATCH {path}"), &format!("W/{}", tag_of(path)), "{}").status,
            412
        );
    }
    assert_eq!(send_if("PUT users/sip:new@example.org", "*", "{}").status, 412);

    let ctl = |arguments: &str| lab.ctl(&arguments.replace('@', "@example.org"));
    let tag = run(&mut ctl("groups show sip:fire@ --etag"));
    let change = format!("groups change sip:fire@ initiators=sip:bob@ --if-match {}", tag.trim());
    run(&mut ctl(&change));
    assert_holds(&fails(&mut ctl(&change)), &["changed since it was read", "412"]);
    assert_holds(
        &run(&mut ctl("users delete sip:bob@ --dry-run")),
        &["sip:chat@", "nobody may start a call"],
    );
    let deleted = send_if(&format!("DELETE {bob}"), &tag_of(bob), "");
    assert_holds(deleted.head.header("warning"), &["sip:fire@", "nobody may start a call"]);

    // None of these puts back a member that another has removed.
    let remove =
        |name| Process::spawn(&mut ctl(&format!("groups change sip:fire@ members-=sip:{name}@")));
    for mut process in ["alice", "carol", "dave", "erin"].map(remove) {
        assert_eq!(process.finish(), Some(0));
    }
    run(&mut ctl("users create sip:josé@"));
    run(&mut ctl("members add sip:fire@ sip:josé@"));
    run(&mut ctl("members remove sip:fire@ sip:parked@"));
    assert_eq!(
        run(&mut ctl("members list sip:fire@")),
        "USER                  NAME  NEEDS AFFILIATION\nsip:josé@example.org        true\n"
    );
    run(&mut ctl("groups change sip:fire@ members-=sip:josé@ members+=sip:dave@;sip:erin@"));
    assert_eq!(members(&api), ["dave", "erin"]);
}

#[test]
fn ids_neither_vanish_behind_a_semicolon_nor_repeat() {
    let lab = start("");
    let (api, joined) = (lab.api(), format!("{};{}", id("alice"), id("bob")));
    assert_eq!(
        api.refusal(&format!("PATCH {FIRE}"), json!({"members": [joined]})),
        "422 members[0]"
    );
    assert_eq!(api.refusal(&format!("PUT {FIRE}/members/{joined}"), ""), "422 members");
    assert_eq!(api.refusal("POST calls", json!({"users": [joined]})), "422 users[0]");

    let twice = json!({"members": [id("bob"), id("alice"), "sip:bob@EXAMPLE.org;user=phone"]});
    let reply = api.send(&format!("PATCH {FIRE}"), twice.to_string());
    assert_eq!(reply.json()["members"], json!([id("bob"), id("alice")]));
    assert_holds(reply.head.header("warning"), &["sip:bob@example.org was listed more than once"]);
    api.ok("POST csv/groups", format!("id,members\n{},{1} {1}\n", id("fire"), id("dave")));
    assert_eq!(api.get(FIRE)["members"], json!([id("dave")]));
}
