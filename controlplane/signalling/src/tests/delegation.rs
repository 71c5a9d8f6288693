//! Parsing on the node that has received a message.

use super::*;
use sha2::{Digest, Sha256};

/// An INVITE with something in each part of a report.
const INVITE: &str = "INVITE sip:chat@x SIP/2.0
v: SIP/2.0/UDP 192.0.2.10;branch=z9hG4bK1
From: <sip:a@x>;tag=1
To: <sip:chat@x>
Call-ID: 1
CSeq: 1 INVITE
Authorization: Digest username=a, realm=x, nonce=n, uri=u, response=r, qop=auth, nc=1, cnonce=c
Content-Type: multipart/mixed;boundary=b

--b
Content-Type: application/sdp

v=0
o=- 1 1 IN IP4 192.0.2.10
s=-
c=IN IP4 192.0.2.10
t=0 0
a=key-mgmt:mikey AAAA
m=audio 4000 RTP/SAVP 97
a=rtpmap:97 AMR-WB/16000
a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA
m=application 4002 udp MCPTT
m=video 0 RTP/AVP 31

--b
Content-Type: application/vnd.3gpp.mcptt-info+xml

<mcpttinfo><mcptt-Params><emergency-ind>true</emergency-ind></mcptt-Params></mcpttinfo>
--b--
";

fn parsing(message: &str) -> Parsing {
    let service = Rig::new(9).service;
    service.parsing(flow(0), message.as_bytes(), service.classify(flow(0), message.as_bytes()))
}

#[test]
fn another_node_parses_a_message_as_this_one_would() {
    let parsing = parsing(INVITE);
    let [here, there] =
        [parsing.run(INVITE.as_bytes()), delegate(&parsing, INVITE.as_bytes()).unwrap()];
    let [here_text, there_text] = [&here, &there].map(|own| format!("{:?}", own.parsed));
    assert!(here_text.contains("emergency: Some(true)") && here_text.contains("Crypto {"));
    assert_eq!(here_text, there_text);
    assert_eq!(here.proof.unwrap().credentials, there.proof.unwrap().credentials);
}

#[test]
fn a_malformed_message_or_a_cut_report_is_left_to_the_leader() {
    let malformed = INVITE.replace("Call-ID: 1\n", "");
    assert!(delegate(&parsing(&malformed), malformed.as_bytes()).is_none());
    let (parsing, invite) = (parsing(INVITE), INVITE.as_bytes());
    let report = Parsing::report(&parsing.order(invite).unwrap()).unwrap();
    assert!((0..report.len()).all(|cut| parsing.take_report(invite, &report[..cut]).is_none()));
}

/// If this fails, two builds would misread each other: raise `Parsing::FORMAT` with the new digest.
#[test]
fn the_format_of_orders_and_reports_changes_only_with_its_version() {
    let order = parsing(INVITE).order(INVITE.as_bytes()).unwrap();
    let report = Parsing::report(&order).unwrap();
    type Timeless = (talkplane_sip::Portable, Option<(digest::Credentials, [bool; 2])>);
    let (_, time) = postcard::take_from_bytes::<Timeless>(&report).unwrap();
    let both = Sha256::digest([&order, &report[..report.len() - time.len()]].concat());
    assert_eq!((Parsing::FORMAT, &*hex::encode(&both[..8])), (3, "73aab874d658f42b"));
}
