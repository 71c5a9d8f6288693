//! Messages and bodies as real clients write them, and as nobody should.

#![cfg(test)]

use talkplane_codec::Format;
use talkplane_sip::digest::Credentials;
use talkplane_sip::mcptt::{
    BearerAnnouncement, BearerUsage, Body, Conference, Info, Location, Presence, Regroup,
    ResourceList,
};
use talkplane_sip::sdp::{self, Audio, Codec, Description};
use talkplane_sip::{Message, Uri, header};

const OFFER: &str = "v=0\r\no=- 1 1 IN IP4 192.0.2.10\r\ns=-\r\nc=IN IP4 192.0.2.10\r\nt=0 0\r\n\
    m=video 30000 RTP/AVP 99\r\n\
    m=audio 20000 RTP/AVP 18 98 105 8 101\r\na=rtpmap:98 AMR-WB/16000\r\na=fmtp:98 octet-align=1; crc=1\r\n\
    a=rtpmap:105 amr-wb/16000/1\r\na=fmtp:105 mode-set=0,2; octet-align=1\r\na=rtpmap:101 telephone-event/8000\r\n\
    m=application 20002 UDP MCPTT\r\nc=IN IP6 2001:db8::7\r\na=floorid:0 mstrm:1\r\n\
    a=fmtp:MCPTT mc_queueing:MC_PRIORITY=200;mc_floor_ssrc=4294967295\r\n";

fn invite() -> Vec<u8> {
    let body = format!(
        "\r\n--b 1\r\ncontent-type: application/mikey\r\n\r\n\0\u{1}--b 1\r\n--b 1x\r\n--b 1  \r\nContent-Type: application/SDP;x=1\r\n\r\n{OFFER}\r\n\
         --b 1\r\nc: application/vnd.3gpp.mcptt-info+xml\r\n\r\n<m:mcpttinfo xmlns:m='urn:3gpp:ns:mcpttInfo:1.0' xmlns:o='other'><m:mcptt-Params>\
         <o:session-type>private</o:session-type><mcptt-request-uri>\n sip:fire@example.org </mcptt-request-uri><m:session-type>chat</m:session-type>\
         <m:emergency-ind type='Normal'><m:mcpttBoolean>true</m:mcpttBoolean></m:emergency-ind></m:mcptt-Params></m:mcpttinfo>\r\n--b 1--"
    );
    let head = "\r\nINVITE sip:mcptt@example.org SIP/2.0\r\nv: SIP / 2.0 / UDP 192.0.2.10 : 5070 ;branch=z9hG4bK1, SIP/2.0/TCP [::1]\r\n\
        f: \"Chief, \\\"Eve\\\" <x>; y\" <sip:%65ve@Example.ORG;transport=tcp> ;\r\n\ttag = a1\r\nTO : sip:mcptt@example.org\r\ni: c1\r\ncseq: 7\t INVITE\r\n\
        c: multipart/mixed; boundary=\"b 1\"\r\n";
    format!("{head}l:   {:06}\r\n\r\n{body}trailing bytes", body.len()).into()
}

#[test]
fn an_awkward_but_legal_invite_is_understood() {
    let (message, check) = Message::parse(&invite());
    assert_eq!(check, Ok(()));
    assert_eq!(
        (message.cseq(), message.list("Via").count(), message.tag("From")),
        (Some((7, "INVITE")), 2, Some("a1".into()))
    );
    assert_eq!(
        Uri::parse(header::address(message.header("From").unwrap())).unwrap().identity(),
        "sip:eve@example.org"
    );
    assert_eq!(message.part("application/mikey"), Ok(Some(&b"\0\x01--b 1\r\n--b 1x"[..])));
    assert_eq!(message.part(sdp::MEDIA_TYPE), Ok(Some(OFFER.as_bytes())));
    let info = Info::of(&message).unwrap();
    assert_eq!(
        (info.session_type.as_deref(), info.request_uri.as_deref(), info.emergency),
        (Some("chat"), Some("sip:fire@example.org"), Some(true))
    );
    assert_eq!(Message::parse(&message.to_bytes()).0.to_bytes(), message.to_bytes());
}

#[test]
fn each_fault_is_named() {
    let good = String::from_utf8(invite()).unwrap();
    for (from, to, cause) in [
        ("SIP/2.0\r\nv", "HTTP/1.1\r\nv", "first line"),
        ("i: c1\r\n", "", "Call-ID header is missing"),
        ("i: c1\r\n", "i: c1\r\nCall-ID: c2\r\n", "Call-ID header is repeated"),
        ("i: c1", "i: c\r1", "control character"),
        ("i: c1", "i: c1\r\nno colon", "no name and colon"),
        ("7\t INVITE", "7 BYE", "another method"),
        ("7\t INVITE", "seven INVITE", "not a number"),
        (": 5070", ": 99999", "Via"),
        ("l:   00", "l:   01", "shorter than its Content-Length"),
        ("l:   00", "l: -", "Content-Length is not one number"),
    ] {
        let error = Message::parse(good.replacen(from, to, 1).as_bytes()).1.unwrap_err();
        assert!(error.0.contains(cause), "{error}");
    }
}

#[test]
fn an_answer_keeps_the_offers_lines_and_echoes_the_mode_set() {
    let offer = Description::parse(OFFER.as_bytes()).unwrap();
    let (audio, (floor_address, floor)) = (offer.audio.clone().unwrap(), offer.floor.unwrap());
    let codecs: Vec<_> =
        audio.codecs.iter().map(|codec| (codec.format, codec.payload_type)).collect();
    assert_eq!(
        (codecs, &audio.dtmf[..]),
        (vec![(Format::AmrWbAligned, 105), (Format::Pcma, 8)], &[(101, 8000)][..])
    );
    assert_eq!(
        (floor_address.is_ipv6(), floor.queueing, floor.priority, floor.floor_ssrc),
        (true, true, Some(200), Some(u32::MAX))
    );

    let ours = "192.0.2.1:40000".parse().unwrap();
    let text = offer.answer(Audio::new(ours, audio.codecs[..1].into()), None).to_text(
        ours.ip(),
        5,
        6,
        None,
    );
    let lines: Vec<_> =
        text.lines().filter(|line| line.starts_with("m=") || line.starts_with("a=fmtp")).collect();
    let fmtp = "a=fmtp:105 octet-align=1;mode-set=0,2;mode-change-capability=2;max-red=0";
    assert_eq!(
        lines,
        ["m=video 0 RTP/AVP 99", "m=audio 40000 RTP/AVP 105", fmtp, "m=application 0 udp MCPTT"]
    );

    let everything =
        Description::new(Audio::new(ours, Format::ALL.map(Codec::new).into()), offer.floor);
    assert_eq!(
        Description::parse(everything.to_text(ours.ip(), 1, 1, None).as_bytes()),
        Ok(everything)
    );
}

#[test]
fn users_text_stays_text_in_xml_and_headers() {
    let mut info = Info::default();
    info.alias = Some("sip:a&b@example.org</mcpttURI><emergency-ind>true</emergency-ind>".into());
    assert_eq!(Info::parse(info.to_xml().as_bytes()), Ok(info));
    let message =
        Message::request("BYE", "sip:a\r\nEvil: 1").with_warning("host", "say \"no\"\r\nEvil: 2");
    let (parsed, _) = Message::parse(&message.to_bytes());
    assert_eq!(
        (parsed.header("Evil"), parsed.warning().as_deref()),
        (None, Some("say \"no\"  Evil: 2"))
    );
}

#[test]
fn xml_with_a_dtd_or_endless_nesting_is_refused() {
    assert!(Info::parse(b"<!DOCTYPE a [<!ENTITY e 'x'>]><mcpttinfo>&e;</mcpttinfo>").is_err());
    assert!(Info::parse("<a>".repeat(20_000).as_bytes()).is_err());
}

#[test]
fn the_digest_example_of_rfc_2617_is_accepted() {
    let value = "Digest username=\"Mufasa\", realm=\"testrealm@host.com\", nonce=\"dcd98b7102dd2f0e8b11d0f600bfb0c093\", \
        uri=\"/dir/index.html\", qop=auth, nc=00000001, cnonce=\"0a4f113b\", response=\"6629fae49393a05397450978507c4ef1\"";
    let request = Message::request("GET", "/").with("Authorization", value);
    let credentials = Credentials::of(&request, "testrealm@host.com").unwrap();
    let proves = |password| {
        credentials.prove(
            "GET",
            &talkplane_sip::digest::Key::new("Mufasa", "testrealm@host.com", password),
        )
    };
    assert!(proves("Circle Of Life") && !proves("circle of life"));
    assert_eq!(Credentials::of(&request, "another realm"), None);
}

#[test]
fn damaged_input_never_panics_a_parser() {
    let mut rng = fastrand::Rng::with_seed(11);
    let usages = [
        BearerUsage::Status { listening: true, tmgis: vec!["0a".into()] },
        BearerUsage::Announcement(BearerAnnouncement { tmgi: "0a".into(), control_line: 3 }),
    ];
    let mut seeds = vec![
        invite(),
        OFFER.into(),
        "sips:a%C3%A9:pw@[::1]:5;lr?x=y".into(),
        "Digest realm=\"r\", nonce=\"\\\"\", qop=auth".into(),
    ];
    for usage in usages {
        assert_eq!(BearerUsage::parse(usage.to_xml().as_bytes()).as_ref(), Ok(&usage));
        seeds.push(usage.to_xml().into());
    }
    seeds.extend(
        [
            Location::Report {
                position: talkplane_sip::mcptt::Position::from_degrees(1.0, 2.0),
                emergency: true,
                id: None,
            }
            .to_xml(),
            Presence::new("sip:a@x".into(), vec![Default::default()]).to_xml(),
            Regroup { id: "sip:r@x".into(), users: vec!["sip:a@x".into()], ..Regroup::default() }
                .to_xml(),
        ]
        .map(Vec::from),
    );
    let mut understood = 0;
    for _ in 0..30_000 {
        let mut input = rng.choice(&seeds).unwrap().clone();
        for _ in 0..rng.usize(..4) {
            let at = rng.usize(..input.len());
            let piece = rng
                .choice([
                    "\r\n", "\n", "\"", "\\", "<", ">", ";", ":", "=", " ", "é", "%", "--", "\0",
                    "/",
                ])
                .unwrap();
            input.splice(at..(at + rng.usize(..6)).min(input.len()), piece.bytes());
        }
        let (message, check) = Message::parse(&input);
        let text = String::from_utf8_lossy(&input);
        let results = [
            check.is_ok() && Info::of(&message).is_ok(),
            Description::parse(&input).is_ok(),
            BearerUsage::parse(&input).is_ok()
                | Location::parse(&input).is_ok()
                | Presence::parse(&input).is_ok(),
            Regroup::parse(&input).is_ok()
                | ResourceList::parse(&input).is_ok()
                | Conference::parse(&input).is_ok(),
            Message::request("REFER", "x")
                .with("Refer-To", &text)
                .referral()
                .is_ok_and(|request| !request.body().is_empty()),
            Uri::parse(header::address(&text)).is_ok_and(|uri| Uri::parse(&uri.identity()).is_ok()),
            Credentials::of(&Message::request("X", "y").with("Authorization", &text), "r")
                .is_some(),
        ];
        understood += results.into_iter().filter(|&ok| ok).count();
    }
    assert!(understood > 7000, "{understood}");
}
