//! baresip as Dave's phone, behind a NAT.

use crate::lab::*;
use crate::peers::{baresip, key_in, voices_recorded_by_phone};
use talkplane_codec::Format;

/// Each codec as baresip names it, and as we do.
const CODECS: [(&str, &str); 6] = [
    ("AMR-WB/16000/1", "amr-wb"),
    ("opus/48000/2", "opus"),
    ("G722/16000/1", "g722"),
    ("PCMA", "pcma"),
    ("PCMU", "pcmu"),
    ("AMR/8000/1", "amr-nb"),
];

fn talks_to(listener: &Peer, codec: &str) {
    key_in("*");
    listener.until("Taken dave");
    hum(&mut [], 20);
    key_in("#");
    listener.until("Idle");
    assert_eq!(listener.voices_heard(), ["dave"], "in {codec}");
}

/// Has a member talk, and returns how many packets the phone was sent.
fn says_to_phone(lab: &Lab, member: &mut Peer, frames: u32) -> u64 {
    hum(&mut [], 0);
    let before = lab.metric("talkplane_voice_copies");
    member.press();
    member.until("Granted");
    hum(&mut [member], frames);
    member.release();
    lab.metric("talkplane_voice_copies") - before
}

fn talks_and_listens_through_a_hold(dials: bool) {
    for (codec, name) in CODECS {
        let users = [("dave", "affiliate = ['sip:fire@example.org']")];
        let lab = Lab::start(Setup::SOCKETS, Site { users: &users, ..Site::default() });
        translate("198.51.100.10", "40000-40099");
        let mut phone = baresip(&lab, codec, "");
        let mut bob = Peer::registered("bob").using(Format::Opus);
        if dials {
            key_in("/dial sip:fire@example.org\n");
            bob.answer();
        } else {
            bob.call("fire");
        }
        phone.wait_for("Call established");
        let legs = || lab.call("fire").unwrap()["legs"].to_string();
        eventually("the NAT's address", || legs().contains("198.51.100.15:").then_some(()));
        assert_holds(&legs(), &[&format!("\"codec\":\"{name}")]);
        talks_to(&bob, codec);
        says_to_phone(&lab, &mut bob, 40);

        key_in("/hold\n");
        hum(&mut [], 0);
        assert_eq!(says_to_phone(&lab, &mut bob, 5), 0, "in {codec}");
        key_in("/resume\n");
        hum(&mut [], 0);
        // baresip 1.0 records nothing after a hold.
        assert!(says_to_phone(&lab, &mut bob, 5) >= 5, "in {codec}");
        talks_to(&bob, codec);

        phone.terminate();
        phone.finish();
        assert!(voices_recorded_by_phone(&lab).contains(&"bob"), "in {codec}");
    }
}

#[test]
fn it_dials_in_with_each_codec() {
    talks_and_listens_through_a_hold(true);
}

#[test]
fn it_is_invited_with_each_codec() {
    talks_and_listens_through_a_hold(false);
}
