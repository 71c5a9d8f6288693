//! A mixer with more frames due than it can make. Each frame takes virtual time.

use crate::rig::*;
use std::sync::atomic::Ordering::Relaxed;
use talkplane_dataplane::table::*;
use talkplane_dataplane::{Reason, Time};

/// Calls whose talkers send G.711 to one listener each, in the other law. A call has two clients for each talker.
struct Site {
    rig: Rig,
    /// Each talker's voice socket and port of ours.
    talkers: Vec<(std::net::SocketAddr, u16)>,
    frames: u16,
}

fn client(call: u16, seat: u8) -> std::net::SocketAddr {
    ([11, (call >> 8) as u8, call as u8, seat], AUDIO).into()
}

impl Site {
    /// Opens a call of each priority and number of talkers. Seat 0 listens.
    fn new(calls: &[(Tier, u8)]) -> Self {
        let mut rig = Rig::new(|settings| {
            (settings.max_calls, settings.max_legs) = (calls.len(), 10_000);
            settings.gateways = vec![host(0)];
        });
        let mut talkers = Vec::new();
        for (call, &(tier, count)) in (0..).zip(calls) {
            rig.call = CallId(call.into());
            rig.open(|spec| (spec.tier, spec.floor.mode) = (tier, FloorMode::MultiTalker(8)));
            for seat in 0..=count {
                let audio = client(call, seat);
                rig.join(seat, |leg| {
                    let floor =
                        Some(FloorStream { address: (audio.ip(), FLOOR).into(), ssrc: None });
                    leg.remote = Remote { audio, floor, signalling: audio.ip() };
                    leg.audio.format = if seat == 0 { Format::Pcmu } else { Format::Pcma };
                    leg.implicit_request = seat > 0;
                });
                talkers.extend((seat > 0).then_some((audio, PORT)));
            }
        }
        rig.mixer_runs = false;
        Self { rig, talkers, frames: 0 }
    }

    fn send_frame(&mut self) {
        self.frames += 1;
        let packet = rtp_packet(97, self.frames, 160 * u32::from(self.frames), &[0x55; 160]);
        self.talkers.iter().for_each(|&(from, port)| self.rig.udp(from, port, &packet));
    }

    /// Talks for `frames`, while the mixer makes `capacity` frames in each 20 ms.
    fn talk(&mut self, frames: u16, capacity: u64) {
        for _ in 0..frames {
            self.send_frame();
            for _ in 0..capacity {
                self.rig.parts.mixers[0].turn(self.rig.now);
                self.rig.now = Time(self.rig.now.0 + 20_000_000 / capacity);
                self.rig.run();
            }
        }
    }

    /// How many packets each of these calls' listeners has had since the last look.
    fn heard<const N: usize>(&mut self, calls: [u16; N]) -> [usize; N] {
        let heard = calls.map(|call| self.rig.take(client(call, 0)).len());
        self.rig.sent.clear();
        heard
    }
}

#[test]
fn an_emergency_is_mixed_before_imminent_peril_and_that_before_the_rest() {
    let mut calls = vec![(Tier::Normal, 1); 40];
    calls.extend([(Tier::ImminentPeril, 1), (Tier::Emergency, 1)]);
    let mut site = Site::new(&calls);
    site.talk(10, 20);
    site.heard([]);
    site.talk(100, 20);
    let [first, last, peril, emergency] = site.heard([0, 39, 40, 41]);
    assert_eq!((peril, emergency), (100, 100));
    assert!([first, last].iter().all(|heard| (43..=47).contains(heard)), "{first} {last}");
    site.talk(50, 1);
    assert_eq!(site.heard([0, 40, 41]), [0, 0, 50]);
}

#[test]
fn a_call_with_one_talker_does_not_pay_for_one_with_eight() {
    let mut site = Site::new(&[(Tier::Normal, 8), (Tier::Normal, 1)]);
    site.talk(10, 4);
    site.heard([]);
    site.talk(100, 4);
    assert_eq!(site.heard([0, 1]), [300, 100]);
    let load = site.rig.parts.monitor.loads().mixers[0];
    assert!(load.is_overloaded && load.is_full && load.busy_percent > 95, "{load:?}");
    assert_eq!(load.costliest, Some(CallId(0)));

    site.talkers.drain(..8);
    site.talk(350, 4);
    let load = site.rig.parts.monitor.loads().mixers[0];
    assert!(!load.is_overloaded && !load.is_full && load.busy_percent <= 25, "{load:?}");
}

#[test]
fn a_starved_call_is_mixed_as_soon_as_it_becomes_an_emergency() {
    let mut site = Site::new(&[(Tier::ImminentPeril, 4), (Tier::Normal, 1)]);
    site.talk(20, 2);
    site.heard([]);
    site.rig.open(|spec| spec.tier = Tier::Emergency);
    site.talk(20, 2);
    assert!(site.heard([1]) >= [20]);
}

#[test]
fn an_emergency_passes_full_rings_and_a_full_table_of_sessions() {
    let mut calls = vec![(Tier::Normal, 1); 2100];
    calls.push((Tier::Emergency, 1));
    let mut site = Site::new(&calls);
    let packet = rtp_packet(97, 0, 0, &[0x55; 160]);
    for &(from, port) in &site.talkers[..2100] {
        site.rig.udp(from, port, &packet);
        site.rig.parts.mixers[0].turn(site.rig.now);
    }
    assert_eq!(site.rig.parts.monitor.mixing().shed.load(Relaxed), 2100 - 2048);
    site.send_frame();
    assert_eq!(site.rig.dropped(Reason::MixerFull), 2100 - 1024);

    // The routine calls' frames wait for the worker, and the emergency's is made after them.
    site.rig.parts.mixers[0].turn(site.rig.now);
    site.rig.now = site.rig.now + Millis(20);
    while site.rig.parts.mixers[0].turn(site.rig.now) {}
    site.rig.now = site.rig.now + Millis(20);
    while site.rig.parts.mixers[0].turn(site.rig.now) {}
    site.rig.turn();
    assert_eq!(site.heard([2100]), [2]);
}

#[test]
fn what_waited_on_either_side_of_a_paused_mixer_is_shed() {
    let mut site = Site::new(&[(Tier::Normal, 1)]);
    site.talk(10, 1);
    site.send_frame();
    site.heard([]);
    site.rig.parts.mixers[0].turn(site.rig.now);
    site.rig.now = site.rig.now + Millis(5000);
    site.rig.run();
    assert_eq!((site.heard([0]), site.rig.dropped(Reason::StaleArrival)), ([0], 1));

    let mut site = Site::new(&[(Tier::Normal, 1)]);
    site.send_frame();
    site.rig.wait(1000);
    site.rig.mixer_runs = true;
    site.rig.wait(1000);
    assert_eq!((site.heard([0]), site.rig.parts.monitor.mixing().shed.load(Relaxed)), ([0], 1));
    assert!(!site.rig.parts.monitor.loads().mixers[0].is_overloaded);
}
