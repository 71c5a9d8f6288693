//! The XML bodies of group and private calls, and the key of a private call.

#![cfg(test)]

use talkplane_sip::Message;
use talkplane_sip::mcptt::*;
use talkplane_sip::sdp::{Description, KeyManagement};

const NASTY: &str = "sip:a&b\"'<x/>]]>é@example.org";

fn survives<B: Body + PartialEq + std::fmt::Debug>(body: B) {
    assert_eq!(B::parse(body.to_xml().as_bytes()), Ok(body));
}

#[test]
fn names_stay_text_in_every_element_and_attribute() {
    let (text, texts) = (|| NASTY.to_string(), || vec![NASTY.to_string(); 2]);
    survives(Info::with(|info| {
        (info.unacknowledged, info.binding_alias, info.alert) = (texts(), Some(text()), Some(false))
    }));
    survives(ResourceList(texts()));
    survives(Regroup {
        id: text(),
        template: Some(text()),
        groups: texts(),
        users: texts(),
        create: true,
    });
    survives(ClientSettings { client: Some(text()), manual_answer: Some(true) });
    survives(Location::Request(text()));
    survives(Location::Configuration(Some(30)));
    survives(Location::Report {
        position: Position::from_degrees(-1.5, -2.5),
        emergency: true,
        id: Some(text()),
    });
    let attendees = vec![
        Attendee { user: text(), alias: Some(text()), present: true },
        Attendee { user: text(), alias: None, present: false },
    ];
    survives(Conference { group: text(), version: 7, full: false, attendees });
    for of_aliases in [false, true] {
        let standings = vec![(text(), Some(text()))];
        let mut presence = Presence::new(
            text(),
            vec![Tuple { client: text(), groups: standings.clone(), aliases: standings }],
        );
        (presence.of_aliases, presence.take_over, presence.publication) =
            (of_aliases, of_aliases, Some(text()));
        survives(presence);
    }
}

#[test]
fn a_body_is_read_whatever_its_prefixes_order_and_wrapping() {
    let info = br#"<x:mcpttinfo xmlns:x="urn:3gpp:ns:mcpttInfo:1.0" xmlns:y="urn:other"><x:mcptt-Params>
        <y:alert-ind>true</y:alert-ind><x:emergency-ind-rcvd>1</x:emergency-ind-rcvd><x:mcptt-request-uri> sip:g@x </x:mcptt-request-uri>
        </x:mcptt-Params><x:anyExt><x:req-type><x:mcpttString>r</x:mcpttString></x:req-type></x:anyExt></x:mcpttinfo>"#;
    let expected = Info::with(|info| {
        (info.emergency_received, info.request_uri, info.new_request_type) =
            (Some(true), Some("sip:g@x".into()), Some("r".into()))
    });
    assert_eq!(Info::parse(info), Ok(expected));
    let bare = Presence::parse(br#"<presence entity="sip:a@x"><tuple id="c"><affiliation group=" sip:g@x"/></tuple><p-id>1</p-id></presence>"#).unwrap();
    assert_eq!(
        (bare.of_aliases, &*bare.tuples[0].groups[0].0, bare.publication.as_deref()),
        (false, "sip:g@x", Some("1"))
    );
}

#[test]
fn positions_are_coded_as_in_ts_23032() {
    for (north, east, bytes) in [
        (45.0, 90.0, "400000400000"),
        (-45.0, -90.0, "c00000c00000"),
        (90.0, 180.0, "7fffff800000"),
        (0.0, -0.00001, "000000ffffff"),
    ] {
        let position = Position::from_degrees(north, east).unwrap();
        assert_eq!(
            (&*hex::encode(position.to_bytes()), Position::from_bytes(position.to_bytes())),
            (bytes, position)
        );
        let (latitude, longitude) = position.degrees();
        assert!((latitude - north).abs() < 1e-4 && (longitude - east).abs() % 360.0 < 1e-4);
    }
    assert_eq!(
        [(90.1, 0.0), (0.0, -181.0), (f64::NAN, 0.0)]
            .map(|(north, east)| Position::from_degrees(north, east)),
        [None; 3]
    );
}

#[test]
fn a_refer_carries_a_whole_request() {
    let info = Info::with(|info| info.alias = Some(NASTY.into()));
    let invite = Message::request("INVITE", "sip:g@x")
        .with("Answer-Mode", "Auto")
        .with_parts([("application/sdp", "v=0".into()), info.part()]);
    let carried = Message::request("REFER", "sip:s@x")
        .with_referral(&invite, &["Answer-Mode"])
        .referral()
        .unwrap();
    assert_eq!(
        (carried.uri(), carried.header("Answer-Mode"), Info::of(&carried)),
        ("sip:g@x", Some("Auto"), Ok(info))
    );
}

#[test]
fn a_private_call_is_written_in_the_order_and_wrapping_of_the_schema() {
    let info = Info::with(|info| {
        info.session_type = Some(Info::FIRST_TO_ANSWER.into());
        info.calling_user = Some("sip:a@x".into());
        info.called_party = Some("sip:b@x".into());
        info.emergency = Some(true);
        info.request_type = Some(Info::CALL_BACK_REQUEST.into());
        info.call_to_alias = Some(true);
        info.called_alias = Some("sip:chief@x".into());
        info.release_reason = Some(Info::NOT_SELECTED.into());
        info.urgency = Some("high".into());
        info.time_of_request = Some("2026-01-02T03:04:05".into());
    });
    let expected = concat!(
        "<mcptt-Params><session-type>first-to-answer</session-type>",
        r#"<mcptt-calling-user-id type="Normal"><mcpttURI>sip:a@x</mcpttURI></mcptt-calling-user-id>"#,
        r#"<mcptt-called-party-id type="Normal"><mcpttURI>sip:b@x</mcpttURI></mcptt-called-party-id>"#,
        r#"<emergency-ind type="Normal"><mcpttBoolean>true</mcpttBoolean></emergency-ind>"#,
        "<anyExt><request-type>private-call-call-back-request</request-type>",
        "<call-to-functional-alias-ind>true</call-to-functional-alias-ind>",
        r#"<called-functional-alias-URI type="Normal"><mcpttURI>sip:chief@x</mcpttURI></called-functional-alias-URI>"#,
        "<release-reason>not selected for call</release-reason><urgency-ind>high</urgency-ind>",
        "<time-of-request>2026-01-02T03:04:05</time-of-request></anyExt></mcptt-Params></mcpttinfo>",
    );
    assert!(info.to_xml().ends_with(expected), "{}", info.to_xml());
    survives(info);
}

fn sdp_with(session: &str, media: &str) -> Description {
    let text = format!(
        "v=0\r\no=- 1 1 IN IP4 10.0.0.1\r\ns=-\r\nc=IN IP4 10.0.0.1\r\nt=0 0\r\n{session}\
         m=audio 4000 RTP/SAVP 0\r\n{media}m=application 4002 udp MCPTT\r\na=fmtp:MCPTT mc_no_floor_ctrl\r\n"
    );
    Description::parse(text.as_bytes()).unwrap()
}

#[test]
fn a_key_management_line_is_passed_on_verbatim_at_its_own_level() {
    let (line, other) = ("a=key-mgmt:MIKEY  AQID/w\r\n", "a=key-mgmt:keyp1 AAAA\r\n");
    for (session, media, at_session_level) in [
        (line, "", true),
        ("", line, false),
        (other, line, false),
        ("", &format!("{other}{line}"), false),
    ] {
        let offer = sdp_with(session, media);
        let key = offer.key_management.as_ref().unwrap();
        assert_eq!(
            (key.mikey(), key.at_session_level),
            (Some(vec![1, 2, 3, 255]), at_session_level)
        );
        let text = offer.to_text([10, 0, 0, 2].into(), 1, 1, None);
        assert_eq!(text.find(line).unwrap() < text.find("m=audio").unwrap(), at_session_level);
        assert_eq!(Description::parse(text.as_bytes()).as_ref(), Ok(&offer));
        assert!(offer.floor.unwrap().1.no_floor_control);
        assert_eq!(offer.answer(offer.audio.clone().unwrap(), None).key_management, None);
    }
    assert_eq!(sdp_with("", other).key_management.unwrap().mikey(), None);
    assert_eq!(sdp_with("", "a=key-mgmt:mikey AQID\x0ba=inactive\r\n").key_management, None);
    assert_eq!(KeyManagement::from_mikey(&[1, 2, 3, 255]).value(), "mikey AQID/w==");
}
