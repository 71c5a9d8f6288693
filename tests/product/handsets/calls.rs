//! Each kind of call between handsets.

use super::*;
use talkplane_client::{Callee, Error, Format, Invitees, Members, Notice, Urgency};
use talkplane_codec::Encoder;

everywhere!(a_group_hears_what_the_wire_does_not_show);

/// Whether the capture holds the first frame of a user's tone as its encoder made it.
fn is_on_the_wire(lab: &Lab, name: &str) -> bool {
    let frame =
        Encoder::new(Format::AmrWb).encode(&tone(pitch(name), 1).try_into().unwrap()).to_vec();
    std::fs::read(lab.path("capture")).unwrap().windows(frame.len()).any(|own| own == frame)
}

fn a_group_hears_what_the_wire_does_not_show(setup: Setup) {
    let lab = Lab::start(setup, site());
    let _capture = lab.capture("any");
    play(async {
        let (alice, bob) = (sign_in("alice").await, sign_in("bob").await);
        let calls = [join(&alice, "fire").await, bob.answer().await.unwrap()];
        assert!(calls.iter().all(Call::is_end_to_end));
        is_heard("alice", &calls[0], &[&calls[1]]).await;

        // Dave enters in the middle of a sentence.
        let dave = sign_in("dave").await;
        until(&calls[1], Event::Idle).await;
        calls[1].take_floor().await.unwrap();
        let latecomer = async {
            dave.affiliate(&[&id("fire")]).await.unwrap();
            let call = dave.answer().await.unwrap();
            while loud_frames(&call.recording(), "bob") < FRAMES {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        tokio::select! {
            outcome = calls[1].speak(tone(pitch("bob"), 1400)) => panic!("dave never heard bob: {outcome:?}"),
            () = latecomer => {}
        }

        let (carol, erin) = (sign_in("carol").await, sign_in("erin").await);
        let plain = [join(&carol, "other").await, join(&erin, "other").await];
        assert!(!plain[0].is_end_to_end());
        is_heard("erin", &plain[1], &[&plain[0]]).await;
    });
    eventually("the plain group's voice", || is_on_the_wire(&lab, "erin").then_some(()));
    assert!(!is_on_the_wire(&lab, "alice") && !is_on_the_wire(&lab, "bob"));
    // Neither floor control nor a SIP body names a talker or its group.
    let readable = "(udp.port in {20000..20039} && frame contains \"sip:bob\") || (tcp.port == 5060 && frame contains \">sip:fire@\")";
    assert_eq!(lab.dissect(readable, &["frame.number"]), [""; 0]);
}

#[test]
fn private_calls_have_a_key_of_their_own() {
    let users = ["alice", "bob", "carol"].map(|name| (name, "allow = ['private-call']"));
    let lab = Lab::start(Setup::DPDK, Site { users: &users, ..site() });
    let _capture = lab.capture("any");
    play(async {
        let (alice, bob) = (sign_in("alice").await, sign_in("bob").await);
        let (to_bob, to_dave) = (id("bob"), id("dave"));
        for (callee, full_duplex) in [
            (Callee::User(&to_bob), false),
            (Callee::User(&to_bob), true),
            (Callee::FirstToAnswer(&[&to_bob, &to_dave]), false),
        ] {
            let mut options = CallOptions::default();
            options.full_duplex = full_duplex;
            let pick_up = async {
                while let Ok(notice) = bob.next_notice().await {
                    if matches!(notice, Notice::PrivateRinging { .. }) {
                        bob.pick_up(true).await.unwrap();
                    }
                }
            };
            let (ours, theirs) = tokio::select! {
                calls = async { tokio::try_join!(alice.call_private(callee, options), bob.answer()) } => calls.unwrap(),
                () = pick_up => unreachable!(),
            };
            assert!(ours.is_end_to_end() && theirs.is_end_to_end());
            is_heard("alice", &ours, &[&theirs]).await;
            if !full_duplex {
                until(&ours, Event::Idle).await;
            }
            is_heard("bob", &theirs, &[&ours]).await;
            ours.hang_up().await;
            while theirs.next_event().await.is_some() {}
        }

        // A client without keys is not called in the clear unless the caller says so.
        let carol =
            Client::register(Options::new(SIP.parse().unwrap(), &id("carol"), "carol-secret"))
                .await
                .unwrap();
        let mut options = CallOptions::default();
        options.manual_answer = Some(false);
        let refused = alice.call_private(Callee::User(&id("carol")), options.clone()).await;
        assert!(matches!(refused, Err(Error::Refused { .. })));
        options.clear_voice = true;
        let ours = alice.call_private(Callee::User(&id("carol")), options).await.unwrap();
        is_heard("carol", &carol.answer().await.unwrap(), &[&ours]).await;
    });
    eventually("the plain call's voice", || is_on_the_wire(&lab, "carol").then_some(()));
    assert!(!is_on_the_wire(&lab, "alice") && !is_on_the_wire(&lab, "bob"));
}

#[test]
fn a_protected_group_is_heard_on_its_multicast_bearer() {
    let chat = format!("{PROTECTED}\nmulticast = '239.1.1.1:5004'");
    let lab = Lab::start(Setup::DPDK, Site { chat: &chat, ..site() });
    let _capture = lab.capture("tp1");
    play(async {
        let (alice, bob) =
            (sign_in("alice").await, sign_in_with("bob", |options| options.multicast = true).await);
        let calls = [join(&alice, "chat").await, join(&bob, "chat").await];
        let talk = async {
            loop {
                is_heard("alice", &calls[0], &[&calls[1]]).await;
            }
        };
        // From the Map on, both floor control and voice come only over the bearer.
        let listen = async {
            for event in
                [Event::OnMulticast, Event::Idle, Event::Taken(Some(id("alice"))), Event::Idle]
            {
                until(&calls[1], event).await;
            }
        };
        tokio::select! {
            never = talk => never,
            () = listen => {}
        }
    });
    let on_bearer = |filter: &str| {
        lab.dissect(&format!("ip.dst == 239.1.1.1 && {filter}"), &["frame.number"]).len()
    };
    eventually("the bearer's packets", || {
        (on_bearer("udp.dstport == 5004") >= FRAMES / 2 && on_bearer("udp.dstport == 5006") > 0)
            .then_some(())
    });
    assert_eq!(on_bearer("frame contains \"sip:\""), 0);
    assert!(!is_on_the_wire(&lab, "alice"));
}

#[test]
fn regroups_and_ad_hoc_calls_use_their_templates_key() {
    let members = ["alice", "bob"].map(id);
    let more = format!(
        "{SERVICES}[adhoc]\ntemplate = 'sip:pattern@example.org'\n\
         [[group]]\nid = 'sip:pattern@example.org'\ntemplate = true\nmembers = {members:?}\n{PROTECTED}"
    );
    let users = [("alice", "allow = ['adhoc', 'regroup']")];
    let _lab = Lab::start(Setup::SOCKETS, Site { users: &users, more: &more, ..site() });
    play(async {
        let (alice, bob) = (sign_in("alice").await, sign_in("bob").await);
        let invitees = Invitees::Listed { users: &[&members[1]], required: &[] };
        let calls = [
            alice.call_ad_hoc(invitees, CallOptions::default()).await.unwrap(),
            bob.answer().await.unwrap(),
        ];
        assert!(calls.iter().all(Call::is_end_to_end));
        is_heard("alice", &calls[0], &[&calls[1]]).await;
        calls[0].end().await;

        alice
            .regroup(&id("pair"), &id("pattern"), Members::Users(&[&members[0], &members[1]]))
            .await
            .unwrap();
        while !matches!(bob.next_notice().await.unwrap(), Notice::Regrouped(_)) {}
        let calls = [join(&bob, "pair").await, alice.answer().await.unwrap()];
        assert!(calls.iter().all(Call::is_end_to_end));
        is_heard("bob", &calls[0], &[&calls[1]]).await;
    });
}

#[test]
fn the_other_procedures_work_under_protected_xml() {
    let users = [("alice", "allow = ['emergency']")];
    let _lab = Lab::start(Setup::SOCKETS, Site { users: &users, ..site() });
    play(async {
        let (alice, bob) = (sign_in("alice").await, sign_in("bob").await);
        tokio::try_join!(alice.pre_establish(), bob.pre_establish()).unwrap();
        let plain = [join(&alice, "other").await, join(&bob, "other").await];
        is_heard("alice", &plain[0], &[&plain[1]]).await;
        tokio::join!(plain[0].hang_up(), plain[1].hang_up());

        let calls = [join(&alice, "fire").await, bob.answer().await.unwrap()];
        calls[0].upgrade(&[Urgency::Emergency]).await.unwrap();
        while !matches!(bob.next_notice().await.unwrap(), Notice::Urgency { active: true, .. }) {}
        is_heard("alice", &calls[0], &[&calls[1]]).await;
        alice.set_manual_answer(true).await.unwrap();
        assert_eq!(alice.affiliate(&[&id("chat")]).await.unwrap().groups, [id("chat")]);
        alice.log_off().await.unwrap();
        alice.close().await.unwrap();
    });
}
