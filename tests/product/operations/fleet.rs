//! Import and export as CSV.

use super::start;
use crate::lab::*;
use serde_json::json;

const CLEAN: &str = "id,password,priority,allow,tags,private,groups
sip:zoe@example.org,zoe-secret,5,emergency adhoc,münchen,true,sip:chat@example.org
sip:yan@example.org,\"a,b;c\",,,,,
";

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let lab = start();
    let api = lab.api();
    assert_eq!(api.ok("POST csv/users?dry_run=true", CLEAN)["created"], 2);
    assert_eq!(api.get("users")["total"], 7);
    api.ok("POST csv/users", CLEAN);
    let zoe = api.get("users/sip:zoe@example.org");
    assert_eq!(
        json!([zoe["priority"], zoe["allow"], zoe["tags"], zoe["private"]]),
        json!([5, ["emergency", "adhoc"], ["münchen"], true])
    );
    Peer::new("zoe").joined();
    assert_eq!(Peer::new("yan").register_with("a,b;c", 600).status(), Some(200));

    let parted_by =
        |separator| CLEAN.replace(',', separator).replace(&format!("a{separator}b"), "a,b");
    let wide =
        |text: String, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let variants: [Vec<u8>; _] = [
        format!("\u{feff}{CLEAN}").into(),
        wide(format!("\u{feff}{}", parted_by("\t")), u16::to_le_bytes),
        wide(CLEAN.into(), u16::to_be_bytes),
        CLEAN.chars().map(|c| c as u8).collect(),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        format!("sep=;\n{}", parted_by(";")).into(),
        CLEAN.replace("id,password,priority", " ID , Password,PRIORITY ").into(),
        format!("Radios of station 4,,,\n\n{}", CLEAN.replace('\n', ",\n,,,\n\n")).into(),
        CLEAN
            .replace(",5,", ", 5.0 ,")
            .replace("true", "WAHR")
            .replace("emergency adhoc", "\"Emergency, adhoc\"")
            .into(),
    ];
    for variant in variants {
        let report = api.send("POST csv/users", &variant).json();
        let counts = json!([report["unchanged"], report["groups_changed"]]);
        assert_eq!(counts, json!([2, 0]), "{report}: {}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn a_doubtful_file_is_refused_whole_with_its_row() {
    let lab = start();
    let api = lab.api();
    let russian = b"id,tags\nsip:zoe@example.org,\xef\xee\xe6\xe0\xf0\xed\xfb\xe5\n";
    let with = |old: &str, new: &str| CLEAN.replace(old, new).into_bytes();
    for (file, message) in [
        (with(";c\",,", ";c\",high,"), "row 3: priority: \"high\" is not a whole number"),
        (with("yan", "zoe"), "row 3: id: row 2 has sip:zoe@example.org too"),
        (with("yan", "fire"), "is already taken"),
        (with("sip:chat", "sip:chit"), "row 2: groups: sip:chit@example.org is not a group"),
        (with("zoe-secret", "1.23457E+11"), "row 2: password: a spreadsheet has turned it"),
        (with("zoe-secret", "\"zoe-secret"), "row 2: password: it runs over several lines"),
        (with("sip:chat@example.org", ",more"), "row 2: cell 8 has no heading"),
        (with("tags", "Priority"), "row 1: there are two columns \"priority\""),
        (with("id,", "user,"), "one of them must be `id`"),
        (b"PK\x03\x04".into(), "save it as CSV"),
        (russian.into(), "row 2: the file is not all UTF-8"),
    ] {
        assert_holds(
            api.send("POST csv/users", file).json()["error"].as_str().unwrap_or_default(),
            &[message],
        );
    }
    assert_eq!(api.get("users")["total"], 7);
    api.send("POST csv/users?encoding=windows-1251", russian);
    assert_eq!(api.get("users/sip:zoe@example.org")["tags"], json!(["пожарные"]));
}

#[test]
fn an_export_holds_no_password_or_formula_and_imports_unchanged() {
    let lab = start();
    let api = lab.api();
    let odd = "sip:o'hara')--=1+1@example.org";
    api.ok("POST users", json!({"id": odd, "tags": ["-2-A1", "é"], "password": "hidden"}));
    api.ok("POST groups", json!({"id": id("odd"), "members": [odd], "initiators": [odd], "timers": {"t2": "1m"}, "codecs": ["opus"], "multicast": "239.1.1.1:5004"}));
    for (kind, count) in [("users", 8), ("groups", 5)] {
        let sheet = run(&mut lab.ctl(&format!("{kind} export")));
        assert!(
            !["password", "secret", "hidden", ",-"].iter().any(|text| sheet.contains(text)),
            "{sheet}"
        );
        assert_eq!(api.ok(&format!("POST csv/{kind}"), &sheet)["unchanged"], count);
    }
    assert_holds(&api.send("GET csv/users", "").text(), &["\u{feff}id,", ",'-2-A1 é,", odd]);
}
