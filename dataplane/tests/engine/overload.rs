//! A worker with more to send than it can, and one that is paused. Each frame sent takes virtual time.

use crate::rig::*;
use talkplane_dataplane::table::*;
use talkplane_dataplane::{Count, Reason, Time};
use talkplane_wire::app::floor::Kind;

/// How long a frame takes to send, in nanoseconds. A worker then serves 1,000 listeners.
const COST: u64 = 20_000;

/// A rig whose calls each have a talker, who is the client of the call's number, and listeners.
struct Site {
    rig: Rig,
    /// How many listen in each call, from call 1 on.
    sizes: Vec<u16>,
    frames: u16,
}

fn listener(call: u8, index: u16) -> std::net::IpAddr {
    [11, call, (index >> 8) as u8, index as u8].into()
}

impl Site {
    fn new(calls: &[(Tier, u16)]) -> Self {
        let rig = Rig::new(|settings| {
            (settings.max_calls, settings.max_legs) = (256, 40_000);
            settings.gateways = vec![host(0)];
        });
        let mut site = Self { rig, sizes: Vec::new(), frames: 0 };
        for (call, &(tier, size)) in (1..).zip(calls) {
            site.rig.call = CallId(call.into());
            site.rig.open(|spec| (spec.tier, spec.expected_legs) = (tier, size.into()));
            site.rig.join(call, |_| {});
            (0..size).for_each(|index| site.listen(call, index, |_| {}));
            site.sizes.push(size);
            site.rig.press(call, 0);
            site.rig.sent.clear();
        }
        site
    }

    fn listen(&mut self, call: u8, index: u16, adjust: impl FnOnce(&mut LegSpec)) {
        self.rig.call = CallId(call.into());
        self.rig.join(call, |leg| {
            let host = listener(call, index);
            let floor = Some(FloorStream { address: (host, FLOOR).into(), ssrc: None });
            leg.id = LegId(u64::from(call) << 16 | u64::from(index));
            leg.remote = Remote { audio: (host, AUDIO).into(), floor, signalling: host };
            adjust(leg);
        });
    }

    /// Has every talker talk for `frames` of 20 ms, with `beside` called before each. A packet holds the time at which it came.
    fn talk(&mut self, frames: u16, mut beside: impl FnMut(&mut Rig)) {
        let start = self.rig.now;
        for frame in 0..frames {
            let due = start + Millis(20 * u32::from(frame));
            beside(&mut self.rig);
            self.frames += 1;
            let packet = rtp_packet(97, self.frames, 0, &due.0.to_be_bytes());
            for call in 1..=self.sizes.len() as u8 {
                assert!(self.rig.link.send(&udp_frame((host(call), AUDIO).into(), PORT, &packet)));
            }
            self.work_until(due + Millis(20));
        }
    }

    fn work_until(&mut self, end: Time) {
        while self.rig.now < end {
            let before = self.rig.sent.len();
            if !self.rig.turn() {
                self.rig.now = end.min(self.rig.now + Millis(10));
            }
            self.rig.now.0 += COST * (self.rig.sent.len() - before) as u64;
        }
    }

    /// Has every talker talk for a second, and lets the worker finish.
    fn talk_and_finish(&mut self, beside: impl FnMut(&mut Rig)) {
        self.talk(50, beside);
        self.work_until(self.rig.now + Millis(500));
    }

    /// The delay of each packet that a listener got, in milliseconds.
    fn delays(&self, call: u8, index: u16) -> Vec<u64> {
        let to = (listener(call, index), AUDIO).into();
        self.rig.sent.iter().filter(|sent| sent.to == to).map(delay).collect()
    }

    #[track_caller]
    fn assert_hears_all(&self, call: u8, index: u16, within: u64) {
        let delays = self.delays(call, index);
        assert_eq!(delays.len(), usize::from(self.frames), "call {call}");
        assert!(delays.iter().all(|&delay| delay <= within), "call {call}: {delays:?}");
    }

    /// Every copy that was due has been sent in time, or else counted.
    #[track_caller]
    fn assert_all_accounted_for(&self) {
        let copies = || self.rig.sent.iter().filter(|sent| sent.to.port() == AUDIO);
        assert!(copies().all(|copy| delay(copy) <= 220), "{:?}", copies().map(delay).max());
        let counted = self.rig.dropped(Reason::StaleVoice) + self.rig.dropped(Reason::Overload);
        let listeners: u64 = self.sizes.iter().copied().map(u64::from).sum();
        assert!(counted > 0, "the worker was not overloaded");
        assert_eq!(copies().count() as u64 + counted, listeners * u64::from(self.frames));
    }
}

fn delay(copy: &Sent) -> u64 {
    (copy.at.0 - u64::from_be_bytes(*copy.payload.last_chunk().unwrap())) / 1_000_000
}

#[test]
fn a_small_call_does_not_pay_for_two_huge_ones_and_they_share_the_rest() {
    let mut site = Site::new(&[(Tier::Normal, 1200), (Tier::Normal, 1200), (Tier::Normal, 2)]);
    site.talk_and_finish(|_| {});
    site.assert_hears_all(3, 1, 25);
    site.assert_all_accounted_for();
    let heard =
        [(1, 0), (1, 1199), (2, 0), (2, 1199)].map(|(call, at)| site.delays(call, at).len());
    assert!(heard.iter().all(|count| (19..=26).contains(count)), "{heard:?}");
}

#[test]
fn an_emergency_goes_before_imminent_peril_and_that_before_the_rest() {
    let calls = [(Tier::Normal, 600), (Tier::ImminentPeril, 600), (Tier::Emergency, 600)];
    let mut site = Site::new(&calls);
    site.talk_and_finish(|_| {});
    site.assert_hears_all(3, 599, 25);
    site.assert_all_accounted_for();
    let [routine, peril] = [1, 2].map(|call| site.delays(call, 599).len());
    assert!(routine <= 5 && (30..45).contains(&peril), "{routine} {peril}");
}

#[test]
fn a_small_emergency_does_not_pay_for_a_huge_one() {
    let mut site = Site::new(&[(Tier::Emergency, 2000), (Tier::Emergency, 2)]);
    site.talk_and_finish(|_| {});
    site.assert_hears_all(2, 1, 25);
    site.assert_all_accounted_for();
}

#[test]
fn a_worker_tells_that_it_is_full_then_overloaded_and_by_which_call() {
    let load = |site: &Site| site.rig.parts.monitor.loads().workers[1];
    let mut site = Site::new(&[(Tier::Normal, 20), (Tier::Normal, 900)]);
    site.talk(60, |_| {});
    assert!(load(&site).is_full && !load(&site).is_overloaded, "{:?}", load(&site));
    assert!((90..=95).contains(&load(&site).busy_percent), "{:?}", load(&site));

    (900..1500).for_each(|index| site.listen(2, index, |_| {}));
    site.talk(75, |_| {});
    // The huge call falls silent, and keeps the blame.
    site.sizes.pop();
    site.talk(100, |_| {});
    assert!(load(&site).is_overloaded && load(&site).costliest_percent > 95, "{:?}", load(&site));
    assert_eq!(load(&site).costliest, Some(CallId(2)));
    site.talk(200, |_| {});
    assert!(!load(&site).is_full && !load(&site).is_overloaded, "{:?}", load(&site));
}

#[test]
fn a_call_that_becomes_an_emergency_takes_what_it_has_waiting_along() {
    let mut site = Site::new(&[(Tier::ImminentPeril, 2000), (Tier::Normal, 2)]);
    site.talk(3, |_| {});
    let mut spec = CallSpec::new(1, CALL_SSRC);
    spec.tier = Tier::Emergency;
    site.rig.command(Change::Open(spec));
    site.talk_and_finish(|_| {});
    site.assert_hears_all(2, 1, 85);
}

#[test]
fn an_emergency_finds_room_when_many_routine_calls_have_filled_the_queue() {
    let mut calls = vec![(Tier::Normal, 30); 250];
    calls.push((Tier::Emergency, 2));
    let mut site = Site::new(&calls);
    // Each routine talker sends three times as much as it should.
    site.talk(15, |rig| {
        let packet = rtp_packet(97, 0, 0, &rig.now.0.to_be_bytes());
        for call in (1..=250).cycle().take(500) {
            assert!(rig.link.send(&udp_frame((host(call), AUDIO).into(), PORT, &packet)));
        }
    });
    site.work_until(site.rig.now + Millis(100));
    assert!(site.rig.dropped(Reason::Overload) > 0);
    site.assert_hears_all(251, 1, 40);
}

#[test]
fn every_lane_of_an_overloaded_call_gets_its_share() {
    let mut site = Site::new(&[(Tier::Normal, 1500)]);
    site.listen(1, 1499, |leg| leg.remote.floor = None);
    site.talk_and_finish(|_| {});
    site.assert_all_accounted_for();
    let [client, phone] = [0, 1499].map(|index| site.delays(1, index).len());
    assert!(client > 15 && phone + 5 >= client, "{client} {phone}");
}

#[test]
fn an_overloaded_worker_keeps_up_with_its_port() {
    let mut site = Site::new(&[(Tier::Normal, 2000), (Tier::Emergency, 2)]);
    let junk = udp_frame((host(99), AUDIO).into(), PORT, b"junk");
    site.talk_and_finish(|rig| assert!((0..300).all(|_| rig.link.send(&junk))));
    site.assert_hears_all(2, 1, 40);
}

#[test]
fn a_huge_calls_floor_messages_do_not_hold_up_other_voice() {
    let mut site = Site::new(&[(Tier::Normal, 2000), (Tier::Normal, 2)]);
    site.rig.call = CallId(3);
    site.rig.open(|spec| spec.floor.mode = FloorMode::MultiTalker(2));
    [3, 4].into_iter().for_each(|client| site.rig.join(client, |_| {}));
    (0..2000).for_each(|index| site.listen(3, index, |_| {}));
    site.rig.press(4, 0);
    site.talk(100, |rig| {
        for kind in [Kind::Request, Kind::Release].repeat(5) {
            rig.link.send(&udp_frame((host(3), FLOOR).into(), PORT + 1, &message(kind, &[])));
        }
    });
    site.assert_hears_all(2, 1, 25);
    site.rig.release(4);
    site.work_until(site.rig.now + Millis(3000));
    let told = site.rig.take((listener(3, 1999), FLOOR));
    assert_eq!(summary(&told.last().unwrap().message()), "Idle");
}

#[test]
fn after_a_pause_stale_voice_is_shed_and_live_voice_passes() {
    // The first worker reads the port. It owns one of these ports, and hands the other over.
    for (worker, port) in [(0, PORT - 2), (1, PORT)] {
        let mut rig = Rig::new(|settings| settings.limits_rates = true);
        rig.open(|spec| spec.worker = worker);
        for client in [2, 1] {
            rig.join(client, |leg| (leg.local_port, leg.implicit_request) = (port, client == 1));
        }
        let voice = |sequence, text: &[u8]| {
            udp_frame((host(1), AUDIO).into(), port, &rtp_packet(97, sequence, 0, text))
        };
        rig.frame(&voice(0, b"live"));
        assert!((1..=250).all(|sequence| rig.link.send(&voice(sequence, b"stale"))));
        rig.now = rig.now + Millis(5000);
        rig.run();
        for sequence in 251..300 {
            rig.wait(20);
            rig.frame(&voice(sequence, b"live"));
        }
        let heard = rig.take((host(2), AUDIO));
        assert!(heard.len() == 50 && heard.iter().all(|copy| copy.rtp().1 == b"live"));
        let drops = [Reason::StaleArrival, Reason::TooFast, Reason::NoFloor];
        assert_eq!(drops.map(|reason| rig.dropped(reason)), [250, 0, 0]);
        assert_eq!(rig.parts.engines[worker].counters().count(Count::Voice), 50);
    }
}

#[test]
fn a_floor_request_that_came_during_a_pause_is_granted_and_timers_run_again() {
    let mut rig = Rig::with_call(2, |_| {});
    rig.now = rig.now + Millis(5000);
    rig.press(1, 0);
    assert_eq!(rig.told(2), "Taken 1");
    for _ in 0..5 {
        rig.now = rig.now + Millis(1000);
        rig.run();
    }
    assert_eq!(rig.told(2), "Idle");
}

#[test]
fn a_flood_cannot_keep_voice_out_for_long_after_a_pause() {
    let mut rig = Rig::with_call(2, |_| {});
    rig.press(1, 0);
    rig.now = rig.now + Millis(3000);
    let junk = udp_frame((host(99), AUDIO).into(), PORT, b"junk");
    for sequence in 0..100 {
        rig.link.send(&udp_frame(
            (host(1), AUDIO).into(),
            PORT,
            &rtp_packet(97, sequence, 0, b"x"),
        ));
        assert!((0..63).all(|_| rig.link.send(&junk)));
        rig.turn();
        rig.now = rig.now + Millis(20);
    }
    assert_eq!(rig.take((host(2), AUDIO)).len(), 50);
}
