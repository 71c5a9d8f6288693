//! Packets into a real engine with a running call. Its rig fails on an allocation, a wrong checksum or a lost buffer.
//!
//! An input is a series of steps: a byte that chooses the sender and a pause, a length, and a packet.

use crate::rig::*;
use std::cell::RefCell;
use talkplane_dataplane::table::*;
use talkplane_wire::checksum::Sum;

const MOST_STEPS: usize = 32;

thread_local! {
    /// The engine under test. It is kept, since making one takes far longer than an input does.
    static RIG: RefCell<Rig> = RefCell::new(Rig::new(|_| {}));
}

/// Plays an input into a call. The call mixes two talkers for clients 1 and 2, a phone, a partner
/// and a client with Opus.
fn play(mut input: &[u8], talkers: u8, send: impl Fn(&mut Rig, u8, &[u8])) {
    RIG.with_borrow_mut(|rig| {
        rig.call.0 += 1;
        rig.open(|call| (call.floor.mode, call.mix) = (FloorMode::MultiTalker(2), true));
        (1..=2).for_each(|client| rig.join(client, |leg| leg.rights.queueing = true));
        rig.join(3, |leg| {
            (leg.remote.floor, leg.audio.format, leg.audio.dtmf_payload_type) =
                (None, Format::Pcma, Some(101))
        });
        rig.join(4, |leg| leg.role = Role::Trunk);
        rig.join(5, |leg| leg.audio.format = Format::Opus);
        (1..=talkers).for_each(|client| rig.press(client, 1));
        for _ in 0..MOST_STEPS {
            let [choice, length, rest @ ..] = input else { break };
            let packet;
            (packet, input) = rest.split_at(rest.len().min((*length).into()));
            send(rig, 1 + choice % 8 % 5, packet);
            rig.wait(if choice & 8 == 0 { 0 } else { 20 });
        }
        rig.apply(Change::Close);
        rig.events();
        (rig.sent, rig.other) = Default::default();
        assert!(rig.pool_is_full());
    });
}

/// Feeds the engine whole Ethernet frames. An IPv4 header's checksum is put right, or few would get
/// past it.
pub fn frames(input: &[u8]) {
    play(input, 1, |rig, _, frame| {
        let mut frame = frame.to_vec();
        if let Some([8, 0, header @ ..]) = frame.get_mut(12..34) {
            header[10..12].fill(0);
            let checksum = Sum::of(header).checksum();
            header[10..12].copy_from_slice(&checksum);
        }
        rig.frame(&frame);
    });
}

pub fn rtp(input: &[u8]) {
    play(input, 2, |rig, client, packet| rig.udp((host(client), AUDIO).into(), PORT, packet));
}

pub fn floor(input: &[u8]) {
    play(input, 0, |rig, client, packet| rig.udp((host(client), FLOOR).into(), PORT + 1, packet));
}
