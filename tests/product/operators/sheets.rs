//! A county's own sheets.

use super::*;
use std::os::unix::fs::PermissionsExt;

const STAFF: &str = "Badge,Name,Station,Agency,Talkgroups
0417,\"Engine, Chloe\u{308}\",North,Fire,\"command; north\"
0562,\"Medic, Iñigo\",\"Two
lines\",EMS,command
";
const GROUPS: &str = "id,name,floor,queue_size,talkers
command,Command,queue,12,2
north,North,deny,12,2
wide,Wide,multi-talker,12,2
";

#[test]
fn the_operations_page_takes_a_county_from_its_sheet_to_a_recorded_call() {
    let page = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/operations.md"))
        .unwrap();
    let recording = Vec::from_iter(page.split("\n## Record\n").nth(1).unwrap().split("```"));
    let more = recording[1].replace("toml\n", "").replace("/var/lib/talkplane/", "");
    let lab = Lab::start(Setup::SOCKETS, Site { more: &more, ..Site::default() });
    let part = page.split("## Load the fleet").nth(1).unwrap().split("\n## ").next().unwrap();
    let blocks =
        |kind: &str| Vec::from_iter(part.split("```").filter_map(|block| block.strip_prefix(kind)));
    for (name, text) in ["talkgroups.csv", "staff.csv"].into_iter().zip(blocks("csv\n")) {
        std::fs::write(lab.path(name), text).unwrap();
    }
    let type_in = |lines: &str| {
        let script = format!(
            "talkplane() {{ echo {PASSWORD} | {BINARY} \"$@\" --config site.toml; }}\n{lines}"
        );
        run(Command::new("sh").args(["-ec", &script]).current_dir(&lab.folder))
    };
    type_in(&blocks("sh\n").concat());

    let passwords = std::fs::read_to_string(lab.path("passwords.csv")).unwrap();
    let [mut first, mut second] = ["0417", "0562"].map(|badge| {
        let password = Text(passwords.clone())
            .after(&format!("{badge}@example.org\","), &['\r'])
            .map(String::from);
        Peer::new(badge).with(|peer| {
            assert_eq!(peer.register_with(&password.unwrap(), 600).status(), Some(200))
        })
    });
    first.gathers("fire-dispatch", &mut [&mut second]);
    first.is_heard_by(&[&second]);
    let desk = Desk::holding(&sign_in("fire-desk", PASSWORD).json());
    assert_eq!(desk.ok("GET calls", "")["calls"][0]["names"][id("0417")], "Engine 1, Officer");

    eventually("the burst", || {
        (desk.ok("GET bursts", "")["bursts"][0]["voice"] == "kept").then_some(())
    });
    assert_holds(
        &type_in(&recording[5].replacen("sh\n", "", 1)),
        &["(Engine 1, Officer)", "heard.wav"],
    );
}

#[test]
fn a_personnel_sheet_imports_with_notices_and_its_passwords_are_given_once() {
    let lab = Lab::start(Setup::SOCKETS, Site::default());
    let (api, ctl) = (lab.api(), |arguments: &str| run(&mut lab.ctl(arguments)));
    let report = api.ok("POST csv/groups", GROUPS);
    assert_eq!(
        report["notices"],
        json!([
            "queue_size is left out of row 3, since the floor has no queue",
            "talkers is left out of rows 2, 3, since the floor is not multi-talker",
        ])
    );
    assert_eq!(api.column("groups?search=wide", "talkers"), ["2"]);

    std::fs::write(lab.path("staff.csv"), STAFF).unwrap();
    assert_holds(&fails(&mut lab.ctl("users import staff.csv")), &["must be `id`, or be mapped"]);
    let import = "users import staff.csv --map Badge=id --generate-passwords out.csv";
    assert_holds(
        &ctl(&format!("{import} --dry-run")),
        &[
            "notice: the column \"Talkgroups\" is read as groups",
            "ignored, unless you map them to a key: \"Station\"",
            "sip:command@example.org cannot be called or heard without an affiliation",
            "agencies are new to the site: \"EMS\", \"Fire\"",
            "themselves: sip:0417@example.org, sip:0562@example.org",
            "name: Engine, Chloë; agency: Fire; password: (secret)",
        ],
    );
    assert!(!lab.path("out.csv").exists() && api.get("users")["total"] == 7);
    let printed = ctl(&format!("{import} --affiliate"));
    let passwords = Text(std::fs::read_to_string(lab.path("out.csv")).unwrap());
    let password = passwords.after("0562@example.org\",", &['\r']).unwrap();
    assert_eq!(Peer::new("0562").register_with(password, 600).status(), Some(200));
    assert_eq!(
        api.get("registrations/sip:0562@example.org")["clients"][0]["groups"],
        json!([id("command")])
    );
    assert_eq!(lab.path("out.csv").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let told = [printed, ctl("audit"), ctl("users export"), lab.server.output()].concat();
    assert!(!told.contains(password) && !told.contains("without an affiliation"), "{told}");
    assert_holds(&fails(&mut lab.ctl(import)), &["cannot make the new file out.csv"]);
    let again = api.ok("POST csv/users?map=Badge=id&generate_passwords=true&affiliate=true", STAFF);
    assert_eq!(json!([again["unchanged"], again["passwords"]]), json!([2, []]));

    for (query, sheet, message) in [
        ("Badge=id", STAFF.replace("0417", "417"), "may have dropped its zeros"),
        ("Badge=id", STAFF.replace("0417", "4.17E+11"), "turned it into a rounded number"),
        (
            "Badge=id",
            "Badge,Station,Name\n1,\"North,A\n2,South,B\n".into(),
            "quote that is not closed",
        ),
        ("Badge=id", format!("{STAFF}Total,2,,,\n"), "\"Total\" does not look like an ID"),
        ("Badge=id", STAFF.replace("Medic", "Med\u{1b}ic"), "control character"),
        ("Badge=id,Rank=tags", STAFF.into(), "there is no column \"rank\" to map"),
        ("Badge=number", STAFF.into(), "there is no key \"number\""),
    ] {
        let refusal = api.send(&format!("POST csv/users?map={query}"), sheet).json();
        assert_holds(refusal["error"].as_str().unwrap_or_default(), &[message]);
    }
}

#[test]
fn a_dry_run_lists_who_would_change_and_how_and_who_is_missing() {
    let lab = county("");
    let api = lab.api();
    let sheet = "id,priority,groups\nalice,4,fire chat other parking\nmary@example.org,,tac\n";
    let report = api.ok("POST csv/users?dry_run=true", sheet);
    let each = report["definitions"].as_array().unwrap().iter();
    assert_eq!(
        Value::from_iter(each.map(|own| json!([own["id"], own["created"], own["changes"]]))),
        json!([
            [id("alice"), false, [{"key": "priority", "from": 0, "to": 4}]],
            [id("tac"), false, [{"key": "members", "added": [id("mary")], "removed": [id("alice")]}]],
            [id("mary"), true, []],
        ])
    );
    assert_eq!(
        (&report["missing"][0]["name"], &report["missing_total"]),
        (&json!("José Ladder"), &json!(6))
    );
    assert_eq!(api.get("audit")["audit"], json!([]));

    std::fs::write(lab.path("staff.csv"), sheet).unwrap();
    assert_holds(
        &run(&mut lab.ctl("users import staff.csv")),
        &[
            "priority: 0 → 4",
            "Not in the file",
            "sip:tac@example.org loses members: sip:alice@example.org",
        ],
    );
}

#[test]
fn ctl_takes_bare_ids_and_points_out_a_member_without_an_affiliation() {
    let lab = county("");
    let (api, ctl) = (lab.api(), |arguments: &str| run(&mut lab.ctl(arguments)));
    ctl("users create 007 private_call_to=alice,bob@example.org tags=bob");
    ctl("users change 007 private_call_to-=alice");
    let user = api.get("users/sip:007@example.org");
    assert_eq!(json!([user["private_call_to"], user["tags"]]), json!([[id("bob")], ["bob"]]));
    let added = typed_at(&mut lab.ctl("members add fire 007"), "");
    assert_holds(&added, &["warning", "without an affiliation", "sip:007@example.org"]);
    assert_eq!(typed_at(&mut lab.ctl("members add tac 007"), ""), "");
    assert_eq!(
        api.column("groups/sip:fire@example.org/members?limit=2", "needs_affiliation"),
        ["true", "false"]
    );
    let _bob = Peer::registered("bob");
    ctl("registrations affiliate bob tac");
    assert_holds(&ctl("affiliations tac"), &["sip:bob@"]);
    ctl("regroups form joint other parking");
    ctl("regroups cancel joint");
    ctl("users delete 007");
}
