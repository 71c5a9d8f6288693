//! Private calls whose messages cross, and their timers.

use super::*;
use talkplane_sip::mcptt::ResourceList;

/// An INVITE for a private call, or with several callees for a first-to-answer call.
pub(super) fn private(client: usize, callees: &[usize]) -> Message {
    let kind = if callees.len() > 1 { Info::FIRST_TO_ANSWER } else { Info::PRIVATE };
    let entries = callees.iter().map(|&callee| format!("<entry uri='sip:{}@x'/>", NAMES[callee]));
    let list = format!(
        "<resource-lists xmlns='urn:ietf:params:xml:ns:resource-lists'><list>{}</list></resource-lists>",
        String::from_iter(entries)
    );
    request(client, "INVITE", "mcptt").with_parts([
        (sdp::MEDIA_TYPE, description(&flow(client).remote.ip().to_string())),
        Info::with(|info| info.session_type = Some(kind.into())).part(),
        (ResourceList::MEDIA_TYPE, list),
    ])
}

impl Rig {
    /// Makes a private call that rings. Returns the caller's INVITE and the callee's.
    fn ring(&mut self, caller: usize, callee: usize) -> (Message, Message) {
        let invite = private(caller, &[callee]);
        let mut sent = self.send(caller, &invite);
        assert_eq!(names(&sent), ["100", "INVITE"]);
        let invitation = sent.remove(1);
        assert_eq!(names(&self.send(callee, &invitation.response(180).with_to_tag("t"))), ["180"]);
        (invite, invitation)
    }

    /// How many calls and legs there are.
    fn size(&self) -> (usize, usize) {
        self.service.system().view().size()
    }
}

#[test]
fn two_users_who_call_each_other_end_up_in_one_call() {
    let mut rig = Rig::new(9);
    let (_, invitation) = rig.ring(0, 1);
    assert_eq!(names(&rig.send(1, &private(1, &[0]))), ["CANCEL", "200", "200"]);
    assert_eq!(names(&rig.accept(1, &invitation, "192.0.2.11")), ["ACK", "BYE"]);
    assert_eq!(rig.size(), (1, 2));
    rig.assert_nothing_is_left();
}

#[test]
fn of_two_who_answer_at_once_the_second_is_released() {
    let mut rig = Rig::new(9);
    let sent = rig.send(0, &private(0, &[1, 2]));
    assert_eq!(names(&sent), ["100", "INVITE", "INVITE"]);
    assert_eq!(names(&rig.send(1, &sent[1].response(180))), ["183"]);
    assert_eq!(names(&rig.send(2, &sent[2].response(180))), [""; 0]);
    let won = rig.accept(2, &sent[2], "192.0.2.12");
    assert_eq!(names(&won), ["ACK", "CANCEL", "200"]);
    assert_eq!(Info::of(&won[2]).unwrap().called_party.as_deref(), Some("sip:c@x"));
    let lost = rig.accept(1, &sent[1], "192.0.2.11");
    assert_eq!(names(&lost), ["ACK", "BYE"]);
    assert_eq!(Info::of(&lost[1]).unwrap().release_reason.as_deref(), Some(Info::NOT_SELECTED));
    assert_eq!(rig.size(), (1, 2));
    rig.assert_nothing_is_left();
}

#[test]
fn a_cancel_that_beats_the_answer_ends_both_legs() {
    let mut rig = Rig::new(9);
    let (invite, invitation) = rig.ring(0, 1);
    let mut sent = names(&rig.send(0, &following(&invite, &invite, "CANCEL", 1)));
    sent.sort();
    assert_eq!(sent, ["200", "487", "CANCEL"]);
    assert_eq!(names(&rig.accept(1, &invitation, "192.0.2.11")), ["ACK", "BYE"]);
    assert_eq!(rig.size(), (0, 0));
    rig.assert_nothing_is_left();
}

#[test]
fn a_cancel_that_comes_after_the_answer_changes_nothing() {
    let mut rig = Rig::new(9);
    let (invite, invitation) = rig.ring(0, 1);
    let sent = rig.accept(1, &invitation, "192.0.2.11");
    assert_eq!(names(&sent), ["ACK", "200"]);
    rig.send(0, &following(&invite, &invite, "CANCEL", 1));
    rig.send(0, &following(&invite, &sent[1], "ACK", 1));
    assert_eq!(rig.size(), (1, 2));
    assert_eq!(names(&rig.send(0, &following(&invite, &sent[1], "BYE", 2))), ["200", "BYE"]);
    rig.assert_nothing_is_left();
}

#[test]
fn a_private_call_that_rings_for_30_s_is_given_up() {
    let mut rig = Rig::new(9);
    rig.ring(0, 1);
    assert_eq!(names(&rig.wait(29)), [""; 0]);
    assert_eq!(names(&rig.wait(1)), ["CANCEL", "408"]);
    rig.assert_nothing_is_left();
}

#[test]
fn a_private_call_ends_at_its_maximum_duration() {
    let mut rig = Rig::new(9);
    let policy = serde_json::from_value(json!({"max_duration": "2m"})).unwrap();
    rig.service.act(|system| system.set_private_call_policy(policy));
    let (invite, invitation) = rig.ring(0, 1);
    let success = rig.accept(1, &invitation, "192.0.2.11").remove(1);
    rig.send(0, &following(&invite, &success, "ACK", 1));
    assert_eq!(names(&rig.wait(119)), [""; 0]);
    assert_eq!(names(&rig.wait(1)), ["BYE", "BYE"]);
    rig.assert_nothing_is_left();
}

#[test]
fn a_private_call_without_room_for_both_parties_rings_nobody() {
    let mut rig = Rig::new(1);
    assert_eq!(names(&rig.send(0, &private(0, &[1]))), ["503"]);
    assert!(rig.service.poll_command().is_none());
    rig.assert_nothing_is_left();
}
