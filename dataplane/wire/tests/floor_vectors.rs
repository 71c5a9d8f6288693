//! Every message in `floor-vectors.json` parses to its stated meaning and is emitted byte for byte.

#![cfg(test)]

use serde_json::{Value, json};
use talkplane_wire::app::floor::{Field, Indicator, UriList, Uris};
use talkplane_wire::app::{self, Builder, Message, floor, mbms, session};
use talkplane_wire::rtp::Ssrc;
use talkplane_wire::{Writer, floor_field};

fn words(words: &[[u8; 4]]) -> Value {
    words.iter().map(|word| u32::from_be_bytes(*word)).collect()
}

fn floor_meaning(field: Field) -> Value {
    use Field::*;
    let list = |list: Uris| list.iter().collect();
    match field {
        Priority(n) | MessageType(n) => json!(n),
        Duration(n) | Sequence(n) | Source(n) | QueuePurpose(n) => json!(n),
        GrantedParty(uri) | UserId(uri) | Alias(uri) => json!(uri),
        GrantedUsers(uris) | QueuedUsers(uris) => list(uris),
        RejectCause(cause, phrase) => json!({"cause": cause, "phrase": phrase}),
        QueueInfo(position, priority) => json!({"position": position, "priority": priority}),
        PermissionToRequest(may) => json!(u8::from(may)),
        Indicator(bits) => json!(bits.0),
        AudioSsrc(ssrc) => json!(ssrc.0),
        Ssrcs(ssrcs) => words(ssrcs),
        MediaFlow(resume) => json!({"resume": resume}),
        Location(at) => {
            json!({"type": at.as_bytes()[0], "data_hex": hex::encode(&at.as_bytes()[1..])})
        }
        TrackInfo(info) => json!({
            "queueing_capability": u8::from(info.queueing),
            "participant_type": info.participant_type,
            "references": words(info.references),
        }),
        other => panic!("no vector has {other:?}"),
    }
}

fn session_meaning(field: session::Field) -> Value {
    use session::Field::*;
    match field {
        MediaStreams(audio, control) => json!({"audio_mline": audio, "control_mline": control}),
        SessionIdentity(kind, uri) => json!({"session_type": kind, "uri": uri}),
        Group(uri) | InvitingUser(uri) => json!(uri),
        AnswerState(n) | ReasonCode(n) => json!(n),
        other => panic!("no vector has {other:?}"),
    }
}

fn mbms_meaning(field: mbms::Field) -> Value {
    match field {
        mbms::Field::Group(uri) => json!(uri),
        mbms::Field::Tmgi(tmgi) => json!(hex::encode(tmgi)),
        mbms::Field::Subchannel(channel) => json!({
            "audio_mline": channel.audio_line,
            "floor_mline": channel.floor.unwrap().0,
            "floor_port": channel.floor.unwrap().1,
            "ip_version": if channel.address.is_ipv4() { 4 } else { 6 },
            "media_port": channel.audio_port,
            "address": channel.address.to_string(),
        }),
        other => panic!("no vector has {other:?}"),
    }
}

fn meaning(message: &Message, id: u8, value: &[u8]) -> Value {
    let known = match message.name {
        floor::NAME => message.floor_kind().map(|_| Field::parse(id, value).map(floor_meaning)),
        session::NAME => {
            message.session_kind().map(|_| session::Field::parse(id, value).map(session_meaning))
        }
        _ => message.mbms_kind().map(|_| mbms::Field::parse(id, value).map(mbms_meaning)),
    };
    known.expect("the subtype is known").unwrap_or(Value::Null)
}

fn emit_again(message: &Message, out: &mut Writer) {
    use mbms::Field::{Group, Subchannel, Tmgi};
    match (message.mbms_kind(), &message.mbms_fields().collect::<Vec<_>>()[..]) {
        (Some(_), [Group(group), Tmgi(tmgi), Subchannel(channel)]) => {
            mbms::emit_map(message.ssrc, group, tmgi, channel, out);
        }
        (Some(_), [Group(group)]) => mbms::emit_unmap(message.ssrc, group, out),
        _ => {
            let mut builder = Builder::new(
                out,
                message.name,
                message.subtype,
                message.ack_required,
                message.ssrc,
            );
            for (id, value) in message.raw_fields() {
                match Field::parse(id, value) {
                    Ok(field) if message.name == floor::NAME => builder.with(field),
                    _ => builder.raw(id, value),
                };
            }
        }
    }
}

#[test]
fn every_vector_parses_and_is_emitted_unchanged() {
    let file: Value = serde_json::from_str(include_str!("floor-vectors.json")).unwrap();
    let vectors = file["vectors"].as_array().unwrap();
    assert_eq!(vectors.len(), 29);
    for vector in vectors {
        let name = &vector["name"];
        let bytes = hex::decode(vector["hex"].as_str().unwrap()).unwrap();
        let expected = vector["messages"].as_array().unwrap();
        assert_eq!(app::messages(&bytes).count(), expected.len(), "{name}");
        let mut buffer = [0; 512];
        let mut out = Writer::new(&mut buffer);
        for (message, expected) in app::messages(&bytes).zip(expected) {
            assert_eq!(expected["app_name"].as_str().unwrap().as_bytes(), message.name, "{name}");
            assert_eq!(
                expected["subtype"].as_u64().unwrap() & 0x0f,
                u64::from(message.subtype),
                "{name}"
            );
            assert_eq!(expected["ack_required"], message.ack_required, "{name}");
            assert_eq!(expected["ssrc"], message.ssrc.0, "{name}");
            let found: Vec<_> = message
                .raw_fields()
                .map(|(id, value)| json!([id, meaning(&message, id, value), hex::encode(value)]))
                .collect();
            let fields = expected["fields"].as_array().unwrap().iter();
            let stated: Vec<_> =
                fields.map(|f| json!([f["id"], f["value"], f["value_hex"]])).collect();
            assert_eq!(found, stated, "{name}");
            emit_again(&message, &mut out);
        }
        assert_eq!(hex::encode(out.finish().unwrap()), vector["hex"], "{name}");
    }
}

fn with_message(fields: &str, check: impl FnOnce(Option<Message>)) {
    let words = 2 + fields.len() / 8;
    let bytes = hex::decode(format!("80cc{words:04x}111111114d435054{fields}")).unwrap();
    check(app::messages(&bytes).next());
}

#[test]
fn disputed_encodings_are_accepted() {
    // Track Info with MCOP's length, then a field that must still be found.
    with_message("0b050107756e6b6e6f776e00010203040d028000", |message| {
        let message = message.unwrap();
        assert_eq!(floor_field!(message, TrackInfo).unwrap().references, [[1, 2, 3, 4]]);
        assert_eq!(floor_field!(message, Indicator), Some(Indicator::NORMAL));
    });
    // Early Release 13 IDs, and a repeated field of which the first counts.
    with_message("660207007402100000020900", |message| {
        assert_eq!(floor_field!(message.unwrap(), Priority), Some(7));
        assert_eq!(floor_field!(message.unwrap(), Indicator), Some(Indicator::EMERGENCY));
    });
    // Two-octet entry lengths, and two spare octets in the List of SSRCs.
    with_message("16060100036162631007010000a1a2a3a4000000", |message| {
        assert!(floor_field!(message.unwrap(), QueuedUsers).unwrap().iter().eq(["abc"]));
        assert_eq!(floor_field!(message.unwrap(), Ssrcs).unwrap(), [[0xa1, 0xa2, 0xa3, 0xa4]]);
    });
}

#[test]
fn a_field_that_overruns_its_message_drops_the_message() {
    with_message("00020500060a6162", |message| assert_eq!(message, None));
}

#[test]
fn a_list_too_long_for_one_field_is_left_out() {
    let mut buffer = [0; 1024];
    let mut out = Writer::new(&mut buffer);
    let long = "x".repeat(200);
    Builder::floor(&mut out, floor::Kind::Taken, Ssrc(1))
        .with_uris(UriList::GrantedUsers, [&*long, &*long].into_iter())
        .with(Field::Sequence(3));
    let message = app::messages(out.finish().unwrap()).next().unwrap();
    assert!(message.floor_fields().eq([Field::Sequence(3)]));
}
