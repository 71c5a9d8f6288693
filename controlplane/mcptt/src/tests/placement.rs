//! Pre-emption, which is planned before anything ends.

use super::*;
use talkplane_dataplane::table::Tier;

/// A system of one worker with room for two calls, of which `chat` has one.
///
/// The worker's six ports are all taken for host 1: one by that call, and five by pre-established sessions.
fn crowded_host() -> (Rig, ClientKey, CallId) {
    let mut rig = Rig::new(2, 20);
    rig.capacity.ports = PortPlan::new(100..=111, 1).unwrap();
    assert!(rig.system.remove_node(NodeId::OWN));
    rig.add_node(NodeId::OWN);
    let ([caller, other], chat) = (rig.sign_in(), rig.group("chat").unwrap());
    (0..5).for_each(|_| _ = rig.system.pre_establish(other, media(1)).unwrap());
    rig.system.call_group(&rig.call_request(other, chat, 1)).unwrap();
    rig.effects();
    let call = rig.system.view().call_of(chat).unwrap();
    (rig, caller, call)
}

fn emergency_from(rig: &Rig, caller: ClientKey, host: u8) -> GroupCallRequest {
    let mut request = rig.call_request(caller, rig.group("fire").unwrap(), host);
    request.call.indicators = Indicators::of(Tier::Emergency, true);
    request
}

#[test]
fn an_emergency_call_that_finds_no_port_has_pre_empted_nothing() {
    let (mut rig, caller, routine) = crowded_host();
    // The routine call moves to another host, and a sixth session takes the port that it had.
    let (_, leg) = rig.system.0.calls[routine].legs().next().unwrap();
    rig.system.offered(leg, offer(2, Indicators::default())).unwrap();
    rig.system.pre_establish(rig.client(1, 0), media(1)).unwrap();
    rig.effects();

    assert_eq!(rig.system.call_group(&emergency_from(&rig, caller, 1)), Err(Refusal::NoPort));
    assert!(!rig.system.has_effects() && rig.system.view().call(routine).is_some());

    rig.system.call_group(&emergency_from(&rig, caller, 3)).unwrap();
    rig.effects();
    assert!(rig.system.view().call(routine).is_none());
}

#[test]
fn a_single_server_gives_a_full_workers_last_seat_to_a_branch() {
    let mut rig = Rig::new(2, 4);
    rig.system.set_segment_size(100);
    let chat = rig.group("chat").unwrap();
    for (host, client) in (1..).zip(rig.sign_in::<USERS>()) {
        rig.system.call_group(&rig.call_request(client, chat, host)).unwrap();
        rig.effects();
    }
    let branches = rig.system.0.placement.branches(rig.system.view().call_of(chat).unwrap());
    assert_eq!(Vec::from_iter(branches.iter().map(|branch| branch.legs())), [2]);
}

#[test]
fn an_emergency_call_takes_the_port_of_the_call_that_it_pre_empts() {
    let (mut rig, caller, routine) = crowded_host();
    rig.system.call_group(&emergency_from(&rig, caller, 1)).unwrap();
    rig.effects();
    assert!(rig.system.view().call(routine).is_none());
}

#[test]
fn an_emergency_from_a_host_without_a_free_port_takes_those_of_its_routine_legs() {
    let mut rig = Rig::new(9, 40);
    rig.capacity.ports = PortPlan::new(100..=111, 1).unwrap();
    assert!(rig.system.remove_node(NodeId::OWN));
    rig.add_node(NodeId::OWN);
    let (chat, caller) = (rig.group("chat").unwrap(), rig.client(0, 0));
    let mut join = |number, host| {
        let client = rig.client(1, number);
        rig.system.sign_in(client, Vec::new(), None);
        rig.system.set_affiliations(client, &[client], &[]).unwrap();
        rig.effects();
        rig.system.call_group(&rig.call_request(client, chat, host)).is_ok()
    };
    assert!(join(0, 2));
    assert_eq!((1..).take_while(|&number| join(number, 1)).count(), 6);

    // The caller and a member whom it invites are both behind that host.
    let host = vec![[192, 0, 2, 1].into()];
    rig.system.sign_in(caller, host.clone(), None);
    rig.system.sign_in(rig.client(2, 0), host, None);
    rig.effects();
    rig.system.call_group(&emergency_from(&rig, caller, 1)).unwrap();
    let is_preempted = |effect: &&Effect| {
        matches!(effect, Effect::Release(_, Refusal::Ended(ReleaseCause::Preempted)))
    };
    assert_eq!(rig.effects().iter().filter(is_preempted).count(), 2);
    let legs = |group| rig.system.0.calls.of_group(group).unwrap().1.legs().len();
    assert_eq!([legs(chat), legs(rig.group("fire").unwrap())], [5, 2]);
}
