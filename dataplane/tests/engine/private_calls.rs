//! Full-duplex calls, and the Connect and Disconnect of a private call.

use crate::mixing::{assert_continuous, mixer_inputs, speak, voices_in};
use crate::protection::{keys, protect};
use crate::rig::*;
use talkplane_dataplane::table::*;
use talkplane_dataplane::{CommandError, Reason};
use talkplane_srtp::{self as srtp, Receiver, Sender, Suite};
use talkplane_wire::app::session::{self, Field};

fn full_duplex(adjust: impl Fn(u8, &mut LegSpec)) -> Rig {
    let mut rig = Rig::with_call(0, |call| call.full_duplex = true);
    for client in [1, 2] {
        rig.join(client, |leg| {
            leg.remote.floor = None;
            adjust(client, leg);
        });
    }
    rig
}

fn refusal(rig: &mut Rig, change: Change) -> CommandError {
    let generation = rig.parts.controller.generation() + 1;
    rig.parts.controller.apply(&Command { generation, call: rig.call, change }).unwrap_err()
}

#[test]
fn both_legs_hear_each_other_at_once_in_every_pair_of_formats() {
    for (index, one) in Format::ALL.into_iter().enumerate() {
        for two in Format::ALL.into_iter().skip(index) {
            let formats = [one, two];
            let mut rig =
                full_duplex(|client, leg| leg.audio.format = formats[usize::from(client) - 1]);
            speak(&mut rig, &[(1, one), (2, two)], 30, |_, _| {});
            for (listener, format, talker) in [(1, one, 2), (2, two, 1)] {
                let packets = rig.take((host(listener), AUDIO));
                assert_eq!(voices_in(&packets, format), [talker], "{formats:?}");
                assert_continuous(&packets);
            }
            let is_one_codec = one == two || formats.iter().all(|each| each.packing().is_some());
            assert_eq!(mixer_inputs(&rig) == 0, is_one_codec, "{formats:?}");
            assert_eq!(rig.dropped(Reason::LateVoice), 0);
        }
    }
}

#[test]
fn no_floor_message_is_sent_and_no_floor_timer_runs_whatever_the_legs_are() {
    for role in [Role::Member, Role::Trunk, Role::Uplink] {
        let mut rig = full_duplex(|client, spec| {
            spec.remote = leg(client).remote;
            spec.implicit_request = true;
            spec.role = if client == 2 { role } else { Role::Member };
        });
        rig.open(|call| call.tier = Tier::Emergency);
        rig.press(1, 9);
        rig.release(2);
        rig.apply(Change::Revoke(LegId(1)));
        // Longer than T1, T2 and T4, in talk and then in silence.
        for pause in [1000; 40].into_iter().chain([40_000, 10]) {
            assert_eq!([rig.talk(1), rig.talk(2)], [[2], [1]]);
            rig.wait(pause);
        }
        rig.leave(2);
        assert!(rig.talk(1).is_empty());
        rig.wait(40_000);
        assert!(rig.sent.is_empty(), "{:?}", rig.sent);
        assert_eq!(rig.dropped(Reason::UnexpectedMessage), 2);
        let events = rig.events();
        assert!(events.len() > 80, "each leg is reported as heard");
        assert!(events.iter().all(|event| matches!(event, Happening::Heard(..))), "{events:?}");
    }
}

#[test]
fn the_keys_of_a_phone_do_not_touch_its_voice() {
    let mut rig = full_duplex(|_, leg| leg.audio.dtmf_payload_type = Some(101));
    for (timestamp, star_or_hash) in [(100_000, 10), (200_000, 11)] {
        let key = rtp_packet(101, 0, timestamp, &[star_or_hash, 10, 0, 160]);
        rig.udp((host(1), AUDIO).into(), PORT, &key);
        assert!(rig.sent.is_empty());
        assert_eq!([rig.talk(1), rig.talk(2)], [[2], [1]]);
    }
    assert!(rig.events().iter().all(|event| matches!(event, Happening::Heard(..))));
}

#[test]
fn a_leg_on_hold_hears_nothing_and_one_that_only_receives_is_not_heard() {
    let mut rig = full_duplex(|client, leg| leg.held = client == 2);
    assert_eq!([rig.talk(1), rig.talk(2)], [vec![], vec![1]]);
    rig.join(2, |leg| leg.rights.receive_only = true);
    assert_eq!([rig.talk(1), rig.talk(2)], [vec![2], vec![]]);
    rig.join(2, |_| {});
    assert_eq!([rig.talk(1), rig.talk(2)], [[2], [1]]);
}

#[test]
fn hop_srtp_ends_at_the_server_in_each_direction() {
    let keys = keys(Suite::AeadAes128Gcm);
    let mut rig = full_duplex(|client, leg| {
        if client == 1 {
            leg.protection.voice = VoiceProtection::Hop(keys);
        }
    });
    let sender = Sender::new(&keys.receive, srtp::Kind::Rtp);
    let receiver = Receiver::new(&keys.send, srtp::Kind::Rtp);
    for index in 0..5 {
        let packet = |words| rtp_packet(97, index, 320 * u32::from(index), words);
        rig.udp((host(1), AUDIO).into(), PORT, &protect(&sender, packet(b"one")));
        rig.udp((host(2), AUDIO).into(), PORT, &packet(b"two"));
        let [mut one, two] = [1, 2].map(|client| rig.take((host(client), AUDIO)));
        assert!(receiver.unprotect(&mut one[0].payload).unwrap().ends_with(b"two"));
        assert_eq!(two[0].rtp().1, b"one");
        rig.wait(20);
    }
}

#[test]
fn end_to_end_srtp_passes_untouched_and_never_meets_a_clear_leg() {
    let mut rig = full_duplex(|_, leg| leg.protection.voice = VoiceProtection::EndToEnd);
    for (talker, listener) in [(1, 2), (2, 1)] {
        let packet = rtp_packet(97, 7, 12_345, &[talker; 40]);
        rig.udp((host(talker), AUDIO).into(), PORT, &packet);
        assert_eq!(rig.take((host(listener), AUDIO))[0].payload, packet);
    }
    rig.join(2, |_| {});
    assert!(rig.talk(1).is_empty() && rig.talk(2).is_empty());
}

#[test]
fn a_full_duplex_call_has_two_legs_at_most() {
    let mut rig = full_duplex(|_, _| {});
    assert!(matches!(refusal(&mut rig, Change::Join(leg(3))), CommandError::Full(_)));
    rig.leave(1);
    let mut tunnel = leg(3);
    tunnel.role = Role::Trunk;
    tunnel.protection.voice = VoiceProtection::Tunnel(keys(Suite::AeadAes128Gcm));
    assert!(matches!(refusal(&mut rig, Change::Join(tunnel)), CommandError::Invalid(_)));
    rig.join(3, |_| {});
    assert_eq!([rig.talk(2), rig.talk(3)], [[3], [2]]);
}

fn connect(identity: &str, caller: &str) -> SessionMessage {
    let step =
        SessionStep::Connect { group: String::new(), caller: Some(caller.into()), warning: None };
    SessionMessage { identity: identity.into(), chat: false, step }
}

#[test]
fn a_private_connect_names_the_caller_and_carries_the_key() {
    let mut rig = full_duplex(|client, spec| {
        spec.remote = leg(client).remote;
        spec.protection.floor = (client == 2).then(|| keys(Suite::AeadAes128Gcm));
    });
    let (name, key) = ("n".repeat(254), vec![7; PrivateSession::MAX_PCK_MESSAGE]);
    let mut private = PrivateSession::default();
    private.pck_message = Some(key.clone());
    for (full_duplex, floor_line) in [(false, 2), (true, 0)] {
        private.full_duplex = full_duplex;
        for client in [1, 2] {
            rig.apply(Change::TellPrivate(LegId(client), connect(&name, &name), private.clone()));
        }
        assert_eq!(
            rig.take((host(1), FLOOR))[0].message().session_fields().collect::<Vec<_>>(),
            [
                Field::SessionIdentity(1, &name),
                Field::MediaStreams(1, floor_line),
                Field::AnswerState(1),
                Field::InvitingUser(&name),
                Field::PckMessage(&key),
            ]
        );
        assert!(rig.take((host(2), FLOOR))[0].payload.len() > key.len(), "it fits with SRTCP too");
    }
    let accept = [Field::ReasonCode(0)];
    let ack = emitted(|out| session::emit(session::Kind::Acknowledge, Ssrc(1), accept, out));
    rig.udp((host(1), FLOOR).into(), PORT + 1, &ack);
    assert!(rig.events().contains(&Happening::Acknowledged(LegId(1), 0)));

    let disconnect = SessionMessage { step: SessionStep::Disconnect(Some(8)), ..connect("id", "") };
    rig.apply(Change::TellPrivate(LegId(1), disconnect, private.clone()));
    assert_eq!(
        rig.take((host(1), FLOOR))[0].message().session_fields().collect::<Vec<_>>(),
        [Field::SessionIdentity(1, "id"), Field::ReasonCause(8)]
    );

    private.pck_message = Some(vec![7; 70_000]);
    let oversize = Change::TellPrivate(LegId(1), connect("id", "a"), private);
    assert!(matches!(refusal(&mut rig, oversize), CommandError::Invalid(_)));
}

#[test]
fn a_node_without_private_calls_can_read_their_commands() {
    #[derive(Debug, PartialEq, serde::Deserialize)]
    enum Earlier {
        Tell(LegId, SessionMessage),
    }
    let message = connect("id", "a");
    let mut private = PrivateSession::default();
    private.pck_message = Some(vec![1, 2]);
    let plain = Change::Tell(LegId(1), message.clone());
    for change in [plain, Change::TellPrivate(LegId(1), message.clone(), private)] {
        let json = serde_json::to_string(&change).unwrap();
        assert_eq!(json.contains("private"), matches!(change, Change::TellPrivate(..)));
        assert_eq!(serde_json::from_str::<Change>(&json).unwrap(), change);
        let earlier: Earlier = serde_json::from_str(&json).unwrap();
        assert_eq!(earlier, Earlier::Tell(LegId(1), message.clone()));
    }
    let mut call = CallSpec::new(0, CALL_SSRC);
    for full_duplex in [false, true] {
        call.full_duplex = full_duplex;
        let json = serde_json::to_string(&Change::Open(call.clone())).unwrap();
        assert_eq!(json.contains("full_duplex"), full_duplex);
        assert_eq!(serde_json::from_str::<Change>(&json).unwrap(), Change::Open(call.clone()));
    }
}
