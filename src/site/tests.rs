//! Mistakes in a site file, and the forms in which people save one.

use super::Site;

const EXAMPLE: &str = include_str!("../../docs/example-site.toml");

fn mistakes(text: &str) -> String {
    Site::parse("site.toml", text.as_bytes()).err().unwrap_or_default().join("\n")
}

#[test]
fn each_mistake_is_reported_with_its_line_key_and_remedy() {
    for (right, wrong, key, remedy) in [
        (
            "password = \"secret\"",
            "pasword = \"secret\"",
            "user[0].pasword",
            "did you mean `password`?",
        ),
        ("password = \"secret\"", "password = “secret”", "password", "plain quote"),
        ("priority = 5", "priority = 500", "user[0].priority", "from 0 to 255"),
        ("allow = [\"emergency\"]", "allow = [\"fly\"]", "user[0].allow[0]", "one of `emergency`"),
        (
            "id = \"sip:engine1@example.org\"",
            "id = \"engine1\"",
            "user[0].id",
            "like \"sip:engine1@example.org\"",
        ),
        (
            "id = \"sip:ladder2@example.org\"",
            "id = \"SIP:engine1@EXAMPLE.org\"",
            "user[1].id",
            "already taken",
        ),
        (
            "affiliate = [\"sip:fire@example.org\"]",
            "affiliate = [\"sip:fier@example.org\"]",
            "user[0].affiliate[0]",
            "add a group",
        ),
        (
            "members = [\"sip:engine1@",
            "members = [\"sip:engine9@",
            "group[0].members[0]",
            "add a user",
        ),
        ("floor = \"queue\"", "floor = \"cutin\"", "group[0].floor", "did you mean `cut-in`?"),
        ("floor = \"queue\"", "talkers = 3", "group[0].talkers", "floor = \"multi-talker\""),
        ("floor = \"queue\"", "hang_time = 30", "group[0].hang_time", "such as \"30s\""),
        ("floor = \"queue\"", "timers = { t1 = \"0s\" }", "group[0].timers.t1", "at least"),
        (
            "floor = \"queue\"",
            "multicast = \"10.0.0.1:5004\"",
            "group[0].multicast",
            "like \"239.1.1.1:5004\"",
        ),
        (
            "ports = \"20000-20999\"",
            "ports = \"20999-20000\"",
            "media.ports",
            "the first and the last",
        ),
        ("ports = \"20000-20999\"", "ports = \"20001-20002\"", "media.ports", "widen the range"),
        ("ports = \"20000-20999\"", "cores = [1, 1]", "media.cores", "each once"),
        (
            "address = \"127.0.0.1\"",
            "address = \"0.0.0.0\"",
            "media.address",
            "that clients can send to",
        ),
        ("listen = [\"udp:", "listen = [\"sctp:", "sip.listen[0]", "like \"udp:127.0.0.1:5060\""),
        ("[media]", "[medium]", "medium", "did you mean `media`?"),
    ] {
        let line = 1 + EXAMPLE[..EXAMPLE.find(right).unwrap()].matches('\n').count();
        let report = mistakes(&EXAMPLE.replacen(right, wrong, 1));
        assert!(
            report.contains(&format!("site.toml, line {line}: {key}: ")) && report.contains(remedy),
            "{wrong}: {report}"
        );
    }
    assert_eq!(mistakes(""), "site.toml, line 1: add the missing key `domain`");
}

#[test]
fn mistakes_about_partners_and_ad_hoc_calls_are_named() {
    let partner =
        "[[partner]]\ndomain = 'police'\naddress = 'udp:192.0.2.1:5060'\npassword = 'p'\n";
    assert_eq!(mistakes(&format!("{EXAMPLE}{partner}")), "");
    for (more, expected) in [
        (partner.repeat(2), "partner[1].domain: this system or another partner has that domain"),
        (partner.replace("192.0.2.1", "[2001:db8::1]"), "partner[0].address: add a udp address"),
        (
            format!("{partner}[[user]]\nid = 'sip:pat@police'"),
            "partner[0].domain: sip:pat@police is defined here",
        ),
        (
            "[[user]]\nid = 'sip:a@b'\ntags = ['two words']".into(),
            "user[2].tags[0]: \"two words\" is not a tag",
        ),
        ("[adhoc]\ntemplate = 'sip:a@b'".into(), "adhoc.template: sip:a@b is not a group"),
        ("[adhoc]\nmax_participants = 0".into(), "adhoc.max_participants: "),
    ] {
        let report = mistakes(&format!("{EXAMPLE}{more}"));
        assert!(report.contains(expected), "{report}");
    }
}

#[test]
fn byte_order_marks_utf_16_and_crlf_read_alike_and_a_code_page_is_named() {
    let windows = EXAMPLE.replace('\n', "\r\n");
    let little_endian: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [
        [b"\xef\xbb\xbf", windows.as_bytes()].concat(),
        [&b"\xff\xfe"[..], &little_endian].concat(),
        little_endian,
    ] {
        assert_eq!(Site::parse("site.toml", &bytes).unwrap().directory.size(), (2, 1));
    }
    let report = Site::parse("site.toml", b"domain = \"a\"\n# caf\xe9\n").err().unwrap();
    assert_eq!(report, ["site.toml, line 2: this line is not valid UTF-8; save the file as UTF-8"]);
}

#[test]
fn damaged_files_are_accepted_or_explained() {
    let mut rng = fastrand::Rng::with_seed(12);
    for _ in 0..3000 {
        let mut bytes = EXAMPLE.as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len() - 8);
            bytes.splice(
                at..at + rng.usize(..8),
                rng.choice(["", "\"", "[", "]", "\n", "=", "é", "0", "-"]).unwrap().bytes(),
            );
        }
        if let Err(mistakes) = Site::parse("site.toml", &bytes) {
            assert!(
                !mistakes.is_empty()
                    && mistakes.iter().all(|mistake| mistake.starts_with("site.toml, line ")),
                "{mistakes:?}"
            );
        }
    }
}
