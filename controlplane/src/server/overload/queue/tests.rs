//! Floods against the queue, in virtual time.

use super::*;
use talkplane_directory::{Directory, Domain, Tables, UserKey};
use talkplane_sip::Protocol;

const MICROSECOND: Duration = Duration::from_micros(1);

fn flow(host: u32) -> Flow {
    Flow::new(Protocol::Udp, ([0; 4], 0).into(), (host.to_be_bytes(), 5060).into())
}

fn sender(host: u32, class: Class) -> Sender {
    Sender { account: Account::of_host(flow(host)), class, is_relay: false, is_unproven: false }
}

fn user() -> UserKey {
    let mut tables = Tables::default();
    tables.users = serde_json::from_str(r#"[{"id": "sip:a@x"}]"#).unwrap();
    Directory::new(&Domain("x".into()), tables).unwrap().find_user("sip:a@x").unwrap()
}

/// Messages that come ten times as fast as they can be handled.
#[derive(Clone, Copy, Debug)]
struct Flood {
    class: Class,
    hosts: u32,
    bytes: usize,
    cost: Duration,
}

/// Runs a flood for 4 s, and then offers one message of another host's. Returns how long that waits.
fn wait_behind(flood: Flood, own: Class) -> Option<Duration> {
    let start = Instant::now();
    let (mut queue, mut now, mut sent, mut offered) = (SipQueue::new(start), start, 0, None);
    while now < start + Duration::from_secs(5) {
        for _ in 0..10 {
            sent += 1;
            let host = 1 + sent % flood.hosts;
            let _ = queue.offer(
                flow(host),
                Unparsed::new(vec![0; flood.bytes]),
                sender(host, flood.class),
                now,
            );
        }
        if offered.is_none() && now >= start + Duration::from_secs(4) {
            queue.offer(flow(0), Unparsed::new(vec![0; 1000]), sender(0, own), now).ok()?;
            offered = Some(now);
        }
        let most = if flood.hosts == 1 { LANE_BYTES[0] } else { CLASS_BYTES };
        assert!(queue.bytes.iter().sum::<usize>() < most + 70_000);
        let turn = queue.next(now)?;
        if turn.flow == flow(0) {
            return Some(now - offered?);
        }
        now += flood.cost;
        queue.charge(&turn, Receipt::default(), flood.cost, now);
    }
    None
}

#[test]
fn an_emergency_passes_every_flood_and_a_routine_call_passes_a_few_senders() {
    use Class::*;
    let (cheap, costly) = ((1000, 200 * MICROSECOND), (60_000, 2000 * MICROSECOND));
    for (class, hosts, (bytes, cost), own, most_turns) in [
        (New, 1, cheap, Emergency, 1),
        (New, 100_000, cheap, Emergency, 1),
        (Continuing, 100_000, cheap, Emergency, 1),
        (Unauthenticated, 100_000, costly, Emergency, 1),
        (Unauthenticated, 100_000, cheap, New, 1),
        (Emergency, 1, costly, Emergency, 0),
        (Emergency, 1, costly, New, 0),
        (Emergency, 30, cheap, New, 8),
        (Continuing, 1, costly, New, 0),
        (New, 30, costly, New, 30),
        (Unauthenticated, 3, cheap, Unauthenticated, 3),
    ] {
        let flood = Flood { class, hosts, bytes, cost };
        let wait = wait_behind(flood, own);
        assert!(
            wait.is_some_and(|wait| wait <= cost * most_turns),
            "{own:?}: {wait:?} behind {flood:?}"
        );
    }
}

#[test]
fn only_a_long_backlog_is_refused_for_its_wait() {
    let start = Instant::now();
    let mut queue = SipQueue::new(start);
    let refused = (0..2 * SHORT_BACKLOG as u32).position(|turn| {
        queue
            .offer(flow(1), Unparsed::new(Vec::new()), sender(1, Class::New), start + turn * LATE)
            .is_err()
    });
    assert_eq!(refused, Some(SHORT_BACKLOG + 1));
}

#[test]
fn a_sender_with_little_waiting_is_neither_refused_nor_blamed_for_a_crowds_backlog() {
    let start = Instant::now();
    let mut queue = SipQueue::new(start);
    let mut offer = |host, class, now| {
        queue.offer(flow(host), Unparsed::new(vec![0; 700]), sender(host, class), now)
    };
    for host in (1..=20_000).chain(1..=5000) {
        assert_eq!(offer(host, Class::Continuing, start), Ok(()), "the answers of {host}");
    }
    offer(0, Class::Continuing, start).unwrap();
    let outcomes = Vec::from_iter((0..=FEW).map(|_| offer(0, Class::New, start + 2 * LATE)));
    assert_eq!(outcomes, [vec![Ok(()); FEW], vec![Err(Refused::Server)]].concat());
}

#[test]
fn false_claims_soon_lose_their_place_and_true_ones_do_not() {
    for is_emergency in [false, true] {
        let (now, user) = (Instant::now(), user());
        let mut queue = SipQueue::new(now);
        let claimant = Sender { account: Account::User(user), ..sender(1, Class::Emergency) };
        let receipt = Receipt { sender: Some(user), is_emergency, ..Receipt::default() };
        for _ in 0..11 {
            queue.offer(flow(1), Unparsed::new(Vec::new()), claimant, now).unwrap();
            let turn = queue.next(now).unwrap();
            queue.charge(&turn, receipt, MICROSECOND, now);
        }
        queue
            .offer(flow(2), Unparsed::new(Vec::new()), sender(2, Class::Unauthenticated), now)
            .unwrap();
        queue.offer(flow(1), Unparsed::new(Vec::new()), claimant, now).unwrap();
        assert_eq!(queue.next(now).unwrap().flow == flow(1), is_emergency);
    }
}

#[test]
fn a_users_own_flood_does_not_use_up_its_emergency() {
    let now = Instant::now();
    let mut queue = SipQueue::new(now);
    while queue.offer(flow(1), Unparsed::new(vec![0; 1000]), sender(1, Class::New), now).is_ok() {}
    let offenders = (0..100).filter_map(|_| {
        let turn = queue.next(now)?;
        queue.charge(&turn, Receipt::default(), Duration::from_millis(15), now)
    });
    assert_eq!(offenders.last(), Some(Account::of_host(flow(1))));
    queue.offer(flow(2), Unparsed::new(Vec::new()), sender(2, Class::New), now).unwrap();
    queue.offer(flow(1), Unparsed::new(Vec::new()), sender(1, Class::Emergency), now).unwrap();
    assert_eq!(queue.next(now).unwrap().sender.class, Class::Emergency);
}

#[test]
fn one_senders_messages_keep_their_order_beside_an_emergency() {
    let now = Instant::now();
    let mut queue = SipQueue::new(now);
    let classes = [Class::New, Class::Continuing, Class::Emergency, Class::Continuing];
    queue.offer(flow(2), Unparsed::new(vec![9]), sender(2, Class::New), now).unwrap();
    for (number, class) in (0..).zip(classes) {
        queue.offer(flow(1), Unparsed::new(vec![number]), sender(1, class), now).unwrap();
    }
    let order = std::iter::from_fn(|| queue.next(now)).map(|turn| turn.message.bytes()[0]);
    assert_eq!(Vec::from_iter(order), [0, 1, 2, 9, 3]);
    assert!(queue.is_empty() && queue.lanes.is_empty() && queue.bytes == [0; 4]);
}
