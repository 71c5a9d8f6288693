//! Whatever an offer and its answer have agreed is what the server accepts and sends.

use crate::lab::*;
use talkplane_codec::signal::tone_level;
use talkplane_codec::{Decoder, Format};

const PHONE: [(&str, &str); 1] = [("bob", "profile = 'phone'")];

/// Bob's phone, which has answered Alice's call with these payload types and attributes.
fn invited_phone(alice: &mut Peer, numbers: &str, attributes: &str) -> Peer {
    let mut bob = Peer::registered("bob");
    let (host, port) = (bob.sdp_host, bob.audio.local_addr().unwrap().port());
    alice.invite("fire");
    bob.answer_with(&format!(
        "v=0\r\no=- 1 1 IN IP4 {host}\r\ns=-\r\nc=IN IP4 {host}\r\nt=0 0\r\nm=audio {port} RTP/AVP {numbers}\r\n{attributes}"
    ));
    alice.connected();
    alice.is_told(&["Idle"]);
    bob
}

/// Sends one packet of a telephone event: 10 is `*`, and 11 is `#`.
fn key(phone: &mut Peer, payload_type: u8, event: u8) {
    let voice = std::mem::replace(&mut phone.payload_type, payload_type);
    phone.say_after(320, &[event, 10, 0, 160]);
    phone.payload_type = voice;
}

#[test]
fn a_reinvite_without_an_offer_can_end_a_hold() {
    let (_lab, [mut alice, mut bob]) = Lab::chat(Setup::SOCKETS, Site::default());
    for hold in ["a=inactive\r\n", "a=sendonly\r\n"] {
        bob.attributes[0] = hold.into();
        bob.signals("chat", "");
        bob.attributes[0].clear();
        bob.send("INVITE", "", "");
        let offer = bob.sip.final_response();
        assert!(
            !offer.body().contains("a=inactive") && !offer.body().contains("only"),
            "{offer:?}"
        );
        bob.send("ACK", "Content-Type: application/sdp", &bob.sdp());
        bob.is_left_alone();
        alice.talks_to(&[&bob]);
    }
}

#[test]
fn a_client_that_gives_a_name_in_place_of_its_address_gets_media_where_its_sip_came_from() {
    let (_lab, [mut alice]) = Lab::chat(Setup::SOCKETS, Site::default());
    let mut bob = Peer::registered("bob");
    bob.begin_dialog(&id("chat"), &id("chat"));
    let sdp = bob.sdp().replace(&bob.sdp_host.to_string(), "bob.example.org");
    bob.send("INVITE", "Content-Type: application/sdp", &sdp);
    bob.connected();
    alice.talks_to(&[&bob]);
    bob.talks_to(&[&alice]);
}

#[test]
fn a_phone_may_send_its_keys_at_any_clock_rate_and_under_either_sides_number() {
    // Our offer has events at 8 kHz as 99.
    for (answered, sent) in [(99, 99), (101, 99), (101, 101)] {
        let _lab = Lab::start(Setup::SOCKETS, Site { users: &PHONE, ..Site::default() });
        let mut alice = Peer::registered("alice");
        let attributes =
            format!("a=rtpmap:97 AMR-WB/16000\r\na=rtpmap:{answered} telephone-event/8000\r\n");
        let mut bob = invited_phone(&mut alice, &format!("97 {answered}"), &attributes);
        key(&mut bob, sent, 10);
        alice.is_told(&["Taken bob"]);
    }
}

#[test]
fn a_phone_may_send_any_codec_that_it_has_answered_with_and_then_hears_that_one() {
    let _lab = Lab::start(Setup::SOCKETS, Site { users: &PHONE, ..Site::default() });
    let mut alice = Peer::registered("alice");
    let mut bob = invited_phone(&mut alice, "0 8 99", "a=rtpmap:99 telephone-event/8000\r\n");
    for format in [Format::Pcma, Format::Pcmu] {
        bob = bob.using(format);
        key(&mut bob, 99, 10);
        alice.is_told(&["Taken bob"]);
        hum(&mut [&mut bob], 30);
        key(&mut bob, 99, 11);
        alice.is_told(&["Idle"]);
        assert_eq!(alice.voices_heard(), ["bob"]);
        // Its first tone came before it had shown its codec.
        bob.heard();

        alice.takes_floor(&[]);
        hum(&mut [&mut alice], 30);
        alice.release();
        alice.is_told(&["Idle"]);
        assert_eq!(bob.voices_heard(), ["alice"]);
    }
}

#[test]
fn a_key_press_in_a_talk_burst_is_no_loss_to_the_server_or_a_listener() {
    let lab = Lab::start(Setup::SOCKETS, Site { users: &PHONE, ..Site::default() });
    let mut alice = Peer::registered("alice");
    let mut bob = invited_phone(
        &mut alice,
        "97 98",
        "a=rtpmap:97 AMR-WB/16000\r\na=rtpmap:98 telephone-event/16000\r\n",
    );
    key(&mut bob, 98, 10);
    alice.is_told(&["Taken bob"]);
    let mut numbers = Vec::new();
    for packets in [11, 0, 1, 0] {
        bob.say("words");
        numbers.push(alice.hears("words").rtp().0.sequence);
        (0..packets).for_each(|_| key(&mut bob, 98, 5));
    }
    assert!(numbers.windows(2).all(|pair| pair[1] == pair[0] + 1), "{numbers:?}");

    key(&mut bob, 98, 11);
    let quality = eventually("the talk burst's statistics", || {
        let legs = lab.call("fire")?["legs"].as_array()?.clone();
        legs.into_iter().map(|leg| leg["uplink"].clone()).find(|quality| quality["received"] == 4)
    });
    assert_eq!(quality["lost"], 0);
}

#[test]
fn a_phone_may_send_its_keys_by_info() {
    let _lab = Lab::start(Setup::SOCKETS, Site { users: &PHONE, ..Site::default() });
    let mut alice = Peer::registered("alice");
    let mut bob = invited_phone(&mut alice, "97", "a=rtpmap:97 AMR-WB/16000\r\n");
    let keys = [
        ("dtmf-relay", ["Signal=*\r\nDuration=160\r\n", "Signal=#\r\nDuration=160\r\n"]),
        ("dtmf-relay", ["Duration= 250\nsignal= 10", "Signal=11"]),
        ("dtmf", ["*", "#\r\n"]),
    ];
    for (kind, [press, release]) in keys {
        bob.send("INFO", &format!("Content-Type: application/{kind}"), press);
        alice.is_told(&["Taken bob"]);
        bob.say("words");
        alice.hears("words");
        bob.send("INFO", &format!("Content-Type: application/{kind}"), release);
        alice.is_told(&["Idle"]);
    }
}

#[test]
fn the_log_and_the_call_say_why_a_clients_packets_are_all_dropped() {
    let (mut lab, [mut alice, bob]) = Lab::chat(Setup::SOCKETS, Site::default());
    let dropping =
        |lab: &Lab| lab.call("chat").unwrap()["legs"][0]["dropping"].as_str().map(String::from);
    alice.is_heard_by(&[&bob]);
    alice.payload_type = 9;
    (0..25).for_each(|_| alice.say("in a codec that was never agreed"));
    assert_eq!(eventually("the reason", || dropping(&lab)), "unknown_payload_type");
    lab.server
        .wait_for("packets are all being dropped. The packet's payload type was not negotiated.");
    assert_holds(
        &run(&mut lab.ctl(&format!("calls show {}", lab.call("chat").unwrap()["id"]))),
        &["unknown_payload_type"],
    );

    alice.payload_type = 97;
    eventually("the reason to go", || {
        alice.say("words");
        dropping(&lab).is_none().then_some(())
    });
}

#[test]
fn an_offer_that_cannot_be_served_is_told_its_own_fault() {
    let _lab = Lab::start(Setup::SOCKETS, Site { chat: "codecs = ['opus']", ..Site::default() });
    let mut alice = Peer::registered("alice");
    let port = format!("audio {}", alice.audio.local_addr().unwrap().port());
    for (old, new, cause) in [
        ("m=audio", "m=video", "has no audio stream"),
        (&port, "audio 0", "turned off"),
        ("RTP/AVP", "UDP/TLS/RTP/SAVPF", "is UDP/TLS/RTP/SAVPF, and only"),
        ("max-red=0", "crc=1", "without crc"),
        ("", "", "this call's codecs: opus"),
    ] {
        alice.begin_dialog(&id("chat"), &id("chat"));
        alice.send("INVITE", "Content-Type: application/sdp", &alice.sdp().replace(old, new));
        let refusal = alice.sip.final_response();
        assert_holds(&refusal.0, &["SIP/2.0 488", cause]);
    }
}

#[test]
fn an_answer_may_add_a_codec_that_was_not_offered() {
    let (_lab, [mut alice]) = Lab::chat(Setup::SOCKETS, Site::default());
    let mut bob = Peer::new("bob").using(Format::Pcma).joined();
    bob.send("INVITE", "", "");
    bob.sip.final_response();
    let answer = bob.sdp().replace("RTP/AVP 8\r\n", "RTP/AVP 97 8\r\na=rtpmap:97 AMR-WB/16000\r\n");
    bob.send("ACK", "Content-Type: application/sdp", &answer);
    bob.is_left_alone();
    alice.takes_floor(&[&bob]);
    hum(&mut [&mut alice], 30);
    assert_eq!(bob.voices_heard(), ["alice"]);
}

/// Dave's side of a session, which a seeded history changes.
struct History {
    dave: Peer,
    is_held: bool,
    rng: fastrand::Rng,
}

impl History {
    /// Changes what Dave's next SDP says: his ports, his hold, and in an offer of his own his payload type.
    fn change(&mut self, is_offer: bool) {
        let Self { dave, rng, .. } = self;
        if rng.bool() {
            dave.audio = Packet::socket((dave.sdp_host, 0));
        }
        if rng.bool() {
            dave.floor = Packet::socket((dave.sdp_host, 0));
        }
        let direction =
            rng.choice(["", "", "a=sendrecv\r\n", "a=sendonly\r\n", "a=inactive\r\n"]).unwrap();
        (dave.attributes[0], self.is_held) =
            (direction.into(), !["", "a=sendrecv\r\n"].contains(&direction));
        if is_offer {
            dave.payload_type = rng.u8(96..128);
        }
    }

    /// Makes one exchange, in any of the four ways.
    fn step(&mut self) {
        let way = self.rng.u8(..4);
        self.change(way < 2);
        let (dave, headers) = (&mut self.dave, "Content-Type: application/sdp");
        match way {
            0 => assert_eq!(dave.signals("chat", "").status(), Some(200)),
            1 => {
                dave.send("UPDATE", headers, &dave.sdp());
                assert_eq!(dave.sip.final_response().status(), Some(200));
            }
            2 => {
                dave.send("INVITE", "", "");
                assert_eq!(dave.sip.final_response().status(), Some(200));
                dave.send("ACK", headers, &dave.sdp());
            }
            // He registers from a new port, and the server makes the offer.
            _ => {
                dave.sip = Connection::open(dave.sdp_host, false, SIP.parse().unwrap());
                dave.register();
                dave.answer();
            }
        }
        dave.is_left_alone();
    }
}

#[test]
fn voice_flows_as_last_agreed_through_random_offers_answers_holds_and_moves() {
    (0..5).for_each(play_history);
}

/// A history is short, since a client may send only 100 floor messages in a second.
fn play_history(seed: u64) {
    let (_lab, [mut alice, bob]) = Lab::chat(Setup::SOCKETS, Site::default());
    let dave = Peer::new("dave")
        .with(|dave| dave.contact_tags = ";+sip.instance=\"<urn:uuid:1>\"")
        .joined();
    let mut history = History { dave, is_held: false, rng: fastrand::Rng::with_seed(seed) };
    for _ in 0..40 {
        history.step();
        let dave = &mut history.dave;
        if history.is_held {
            alice.talks_to(&[&bob]);
            assert!(dave.heard().is_empty());
        } else {
            alice.talks_to(&[dave, &bob]);
            dave.talks_to(&[&alice, &bob]);
        }
    }
}

#[test]
fn a_listener_is_sent_only_its_modes_and_a_talker_is_asked_for_them() {
    let (_lab, [mut alice]) = Lab::chat(Setup::SOCKETS, Site::default());
    let bob = Peer::new("bob").using(Format::AmrWbAligned);
    let bob = bob.with(|bob| bob.codec.1 = "octet-align=1; mode-set=0, 1, 2").joined();
    alice.takes_floor(&[&bob]);
    hum(&mut [&mut alice], 30);
    let heard = bob.heard();
    assert!(heard.len() >= 30 && heard.iter().all(|packet| packet.rtp().1[1] >> 3 == 2));
    // A request for mode 2, and a frame of the type NO_DATA.
    assert_eq!(Packet::next(&alice.audio).rtp().1, [0x27, 0xc0]);
}

#[test]
fn a_phone_hears_a_tone_when_it_gains_the_floor_unless_the_site_has_none() {
    for media in ["", "tones = false"] {
        let _lab = Lab::start(Setup::SOCKETS, Site { users: &PHONE, media, ..Site::default() });
        let mut alice = Peer::registered("alice");
        let mut bob = invited_phone(&mut alice, "8 99", "a=rtpmap:99 telephone-event/8000\r\n");
        key(&mut bob, 99, 10);
        alice.is_told(&["Taken bob"]);
        hum(&mut [], 0);
        let (mut decoder, mut samples) = (Decoder::new(Format::Pcma), Vec::new());
        bob.heard().iter().for_each(|own| decoder.decode(own.rtp().1, &mut samples).unwrap());
        assert_eq!(!samples.is_empty() && tone_level(&samples, 1200) > 0.1, media.is_empty());
    }
}

#[test]
fn a_phones_rtcp_ping_is_not_taken_for_malformed() {
    let (lab, [alice, _bob]) = Lab::chat(Setup::SOCKETS, Site::default());
    alice
        .floor
        .send_to(b"\x80\xcc\x00\x03\0\0\0\x01PINGPONG", alice.server_floor.unwrap())
        .unwrap();
    alice.takes_floor(&[]);
    assert_eq!(lab.metric("malformed_rtcp"), 0);
}
