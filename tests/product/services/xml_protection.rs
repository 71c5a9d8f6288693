//! XML under a CSK, which xmlsec1 protects and opens.

use super::*;

const SIGNATURES: &str = "application/vnd.3gpp.mcptt-signed+xml";

/// Some parts, and one more with a signature for each that is XML.
fn signed(xmlsec: &Xmlsec, parts: &[Binary]) -> Vec<Binary> {
    let xml = parts.iter().enumerate().filter(|(_, (kind, _))| kind.ends_with("+xml"));
    let each = String::from_iter(
        xml.map(|(index, (_, body))| xmlsec.sign(&format!("{index}@handset"), body)),
    );
    let signatures =
        format!("<signatures xmlns='urn:3gpp:ns:mcpttSignedDoc:1.0'>{each}</signatures>");
    [parts, &[(SIGNATURES, signatures.into())]].concat()
}

fn encrypted(xmlsec: &Xmlsec, (kind, text): Part, element: &str) -> Binary {
    (kind, xmlsec.encrypt(&text.replace("\"Normal\"", "\"Encrypted\""), element).into())
}

/// Verifies each XML body of a message, and returns them decrypted.
fn opened(xmlsec: &Xmlsec, message: &Text) -> Text {
    let boundary = message.after("boundary=", &['\r', ';']).expect(&message.0).trim_matches('"');
    let body = format!("\r\n{}", message.body());
    let parts = Vec::from_iter(
        body.split(&format!("\r\n--{boundary}"))
            .filter_map(|own| Some(Text(own.strip_prefix("\r\n")?.into()))),
    );
    let (signatures, others): (Vec<_>, Vec<_>) =
        parts.iter().partition(|part| part.header("Content-Type") == SIGNATURES);
    let xml =
        others.iter().filter(|part| part.header("Content-Type").ends_with("+xml")).map(|part| {
            xmlsec.verify(
                signatures[0].body(),
                part.header("Content-ID").trim_matches(['<', '>']),
                part.body(),
            );
            xmlsec.decrypt(part.body())
        });
    Text(format!("\r\n\r\n{}", String::from_iter(xml)))
}

/// The parts of a PUBLISH that shares a CSK, and has its token encrypted under that.
fn authorisation(web: &Web, name: &str, csk: &Key) -> [Binary; 3] {
    let web = web.log_in(name);
    [
        encrypted(&csk.xmlsec(name), token_info(&web), "mcptt-access-token"),
        binary(settings("automatic")),
        ("application/mikey", Identity::fetch(&web, name).seal(csk)),
    ]
}

/// A client that has signed in with encrypted and signed XML.
fn protected(web: &Web, name: &'static str) -> (Peer, Xmlsec) {
    let (mut peer, csk) = (connect(name), Key::csk());
    let xmlsec = csk.xmlsec(name);
    peer.publish(&signed(&xmlsec, &authorisation(web, name, &csk))).is(200);
    (peer, xmlsec)
}

#[test]
fn the_server_takes_what_xmlsec1_has_protected_and_xmlsec1_opens_what_it_sends() {
    let Served { lab: _lab, web } = Served::plain();
    let ((mut bob, xmlsec), mut alice) = (protected(&web, "bob"), connect("alice"));
    let invite = alice.gathers("fire", &mut [&mut bob]).remove(0);
    assert!(!invite.body().contains("@example.org"), "{}", invite.0);
    assert_eq!(
        opened(&xmlsec, &invite)
            .says("mcptt-request-uri mcptt-calling-user-id mcptt-calling-group-id"),
        "bob alice fire"
    );

    bob.begin_dialog(SERVER, SERVER);
    let parts = [encrypted(&xmlsec, about("bob", ""), "mcptt-request-uri")];
    bob.send_parts("SUBSCRIBE", "Event: presence", &signed(&xmlsec, &parts)).is(200);
    let presence = opened(&xmlsec, &bob.receives("NOTIFY"));
    assert!(
        presence.0.contains(";alg=128-aes-gcm@") && !presence.0.contains("@example.org"),
        "{}",
        presence.0
    );
}

#[test]
fn xml_that_is_changed_unsigned_or_under_another_key_is_refused() {
    let Served { lab: _lab, web } = Served::plain();
    let ((mut bob, xmlsec), other) = (protected(&web, "bob"), Key::csk().xmlsec("bob"));
    let manual = [binary(settings("manual"))];
    let good = signed(&xmlsec, &manual);
    let hidden =
        |xmlsec| [encrypted(xmlsec, about("bob", ""), "mcptt-request-uri"), manual[0].clone()];
    let nested = ("message/sip", b"REGISTER sip:example.org SIP/2.0\r\n\r\n".into());
    for (what, parts, verdict) in [
        ("changed", vec![binary(settings("automatic")), good[1].clone()], "403 139"),
        ("one more body", [&good[..], &[binary(about("bob", ""))]].concat(), "403 139"),
        ("unsigned", manual.to_vec(), "403 139"),
        ("unsigned, beside a nested request", vec![manual[0].clone(), nested], "403 139"),
        ("signed under another key", signed(&other, &manual), "403 139"),
        ("encrypted under another key", signed(&xmlsec, &hidden(&other)), "403 140"),
        ("good", signed(&xmlsec, &hidden(&xmlsec)), "200 "),
    ] {
        assert_eq!(bob.publish(&parts).verdict(), verdict, "{what}");
    }
    assert_eq!(
        connect("alice").publish(&hidden(&other)).verdict(),
        "403 140",
        "it has shared no key"
    );
}

#[test]
fn a_request_in_a_dialog_does_not_escape_its_signature_by_naming_another_sender() {
    let Served { lab: _lab, web } = Served::plain();
    let ((mut bob, xmlsec), mut alice) = (protected(&web, "bob"), connect("alice"));
    alice.gathers("fire", &mut [&mut bob]);
    let parts = [("application/sdp", bob.sdp().into()), binary(about("fire", ""))];
    for (headers, parts, verdict) in [
        ("", parts.to_vec(), "403 139"),
        ("P-Preferred-Identity: <sip:alice@example.org>", parts.to_vec(), "403 139"),
        ("", signed(&xmlsec, &parts), "200 "),
    ] {
        assert_eq!(bob.send_parts("INVITE", headers, &parts).verdict(), verdict, "{headers}");
        bob.send("ACK", "", "");
    }
}

#[test]
fn a_request_does_not_escape_its_signature_by_naming_the_key_of_a_client_that_does_not_sign() {
    let Served { lab: _lab, web } = Served::plain();
    let ((mut bob, _), mut other, csk) = (protected(&web, "bob"), connect("bob"), Key::csk());
    other.publish(&authorisation(&web, "bob", &csk)).is(200);
    let parts = [
        encrypted(&csk.xmlsec("bob"), about("bob", ""), "mcptt-request-uri"),
        binary(settings("manual")),
    ];
    assert_eq!(
        [&mut bob, &mut other].map(|peer| peer.publish(&parts).verdict()),
        ["403 140", "200 "]
    );
}

#[test]
fn a_site_can_demand_signatures_of_whoever_shares_a_key() {
    let Served { lab: _lab, web } = Served::start(Site::default(), "protect_xml = true");
    assert_eq!(
        web.get(INITIAL).says("integrity-protection-enabled confidentiality-protection-enabled"),
        "true true"
    );
    let (mut bob, csk) = (connect("bob"), Key::csk());
    let parts = authorisation(&web, "bob", &csk);
    assert_eq!(bob.publish(&parts).verdict(), "403 139");
    assert_eq!(bob.publish(&signed(&Key::csk().xmlsec("bob"), &parts)).verdict(), "403 139");
    bob.publish(&signed(&csk.xmlsec("bob"), &parts)).is(200);
}

#[test]
fn a_core_passes_on_a_register_that_has_a_csk_and_protected_xml() {
    let site = Site { sip: "trusted = ['198.51.100.16']", ..Site::default() };
    let Served { lab: _lab, web } = Served::start(site, "");
    let (mut core, csk) = (Peer::new("outsider"), Key::csk());
    core.headers = format!("P-Asserted-Identity: <{}>", id("bob"));
    let [token, _, key] = authorisation(&web, "bob", &csk);
    let mut register = |xmlsec: &Xmlsec| {
        let head = format!(
            "REGISTER sip:example.org SIP/2.0\r\nContact: <sip:bob@10.0.0.2>;+g.3gpp.mcptt\r\nContent-Type: {}\r\n\r\n",
            multipart_type("inner")
        );
        let own =
            [head.into(), multipart_body("inner", &signed(xmlsec, &[token.clone(), key.clone()]))]
                .concat();
        core.begin_dialog("sip:mcptt@example.org", &id("bob"));
        core.send_parts("REGISTER", "Expires: 600", &[("message/sip", own)]).verdict()
    };
    assert_eq!(register(&Key::csk().xmlsec("bob")), "403 139");
    assert_eq!([(); 2].map(|()| register(&csk.xmlsec("bob"))), ["200 "; 2]);
    let invite = connect("alice").gathers("fire", &mut [&mut core]).remove(0);
    assert_eq!(opened(&csk.xmlsec("bob"), &invite).says("mcptt-calling-user-id"), "alice");
}
