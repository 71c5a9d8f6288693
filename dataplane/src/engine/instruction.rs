//! Commands as a worker gets them: checked, numbered, and with their memory already allocated.

use super::{Engine, MAX_TASKS_PER_TURN};
use crate::call::{Admission, Call, MbmsBearer, Seats};
use crate::capture::{Endpoint, Tap};
use crate::floor::{Link, LongerQueue, Participant, Seat};
use crate::port::Port;
use crate::recording::Label;
use crate::srtp_context::SrtpContext;
use crate::table::{BearerUse, Tier};

const MAX_INSTRUCTIONS_PER_TURN: usize = 256;

/// A command as a worker gets it. Each names its call by slot.
pub(crate) enum Instruction {
    Open(Box<Call>),
    Update {
        slot: u32,
        tier: Tier,
        initialising: bool,
        bearer_use: Option<BearerUse>,
        reports_traffic: bool,
    },
    ReplaceBearer(u32, Option<Box<MbmsBearer>>),
    Relabel(u32, Option<Box<Label>>),
    Grow(u32, Seats),
    LengthenQueue(u32, LongerQueue),
    Join(u32, Admission, Participant, Option<Box<SrtpContext>>),
    Leave(u32, Seat),
    /// Makes a trunk of a leg, after its first `Join`.
    Link(u32, Box<Link>),
    /// Takes a trunk's proxies away, before its `Leave`.
    Unlink(u32, Seat, Box<Link>),
    Tell(u32, Seat, Box<[u8]>),
    Revoke(u32, Seat),
    /// Starts the worker's one capture, or ends it.
    Tap(Option<Box<Tap>>),
    Watch(Endpoint, bool),
    /// Takes a leg out of a call that is closing. One at a time, so a large call stalls nothing.
    Evict(u32, Seat),
    Close(u32),
}

/// Memory on its way back to the control side, which frees it.
#[expect(dead_code, reason = "the contents exist only to be dropped on another thread")]
pub(crate) enum Retired {
    Call(Box<Call>),
    Bearer(Box<MbmsBearer>),
    Label(Box<Label>),
    Seats(Seats),
    Queue(LongerQueue),
    Leg(Option<Participant>, Option<Box<SrtpContext>>),
    Message(Box<[u8]>),
    Link(Box<Link>),
    Tap(Box<Tap>),
}

impl<P: Port> Engine<P> {
    #[inline]
    pub(super) fn execute_instructions(&mut self) -> usize {
        let waiting = self.instructions.slots();
        if waiting == 0 {
            return 0;
        }
        // A full ring is worked off faster, since an emergency's instructions may be at its end.
        let (most, mut executed) =
            ((waiting / 4).clamp(MAX_TASKS_PER_TURN, MAX_INSTRUCTIONS_PER_TURN), 0);
        while executed < most
            && !self.retired.is_full()
            && let Ok(instruction) = self.instructions.pop()
        {
            self.make_room_to_announce();
            if let Some(retired) = self.execute(instruction) {
                // There was room a moment ago, and nobody else fills this ring.
                let _ = self.retired.push(retired);
            }
            executed += 1;
        }
        executed
    }

    fn execute(&mut self, instruction: Instruction) -> Option<Retired> {
        let (calls, shared) = (&mut self.calls, &mut self.shared);
        let first_port = || self.ports.pairs_of(self.worker).next().unwrap_or_default();
        match instruction {
            Instruction::Open(mut call) => {
                call.open(first_port(), shared);
                calls.insert(call);
                None
            }
            Instruction::Update { slot, tier, initialising, bearer_use, reports_traffic } => {
                shared.outbox.report_copies(slot, reports_traffic);
                calls.with(slot, |call| {
                    bearer_use.into_iter().for_each(|usage| call.use_bearer(usage, shared));
                    call.update(tier, initialising, shared);
                });
                None
            }
            Instruction::ReplaceBearer(slot, mut bearer) => {
                calls.with(slot, |call| call.replace_bearer(&mut bearer, first_port(), shared));
                bearer.map(Retired::Bearer)
            }
            Instruction::Relabel(slot, mut label) => {
                calls.with(slot, |call| call.relabel(&mut label, shared));
                label.map(Retired::Label)
            }
            Instruction::Grow(slot, mut seats) => {
                calls.with(slot, |call| call.grow(&mut seats));
                Some(Retired::Seats(seats))
            }
            Instruction::LengthenQueue(slot, mut queue) => {
                calls.with(slot, |call| call.lengthen_queue(&mut queue));
                Some(Retired::Queue(queue))
            }
            Instruction::Join(slot, admission, participant, mut srtp) => {
                let join = |call: &mut Call| call.join(&admission, participant, &mut srtp, shared);
                Some(Retired::Leg(calls.reseat(slot, admission.seat, join).flatten(), srtp))
            }
            Instruction::Leave(slot, seat) => {
                let (participant, srtp) =
                    calls.reseat(slot, seat, |call| call.leave(seat, shared))?;
                Some(Retired::Leg(participant, srtp))
            }
            Instruction::Link(slot, mut link) => {
                calls.with(slot, |call| call.link(&mut link, shared));
                Some(Retired::Link(link))
            }
            Instruction::Unlink(slot, seat, mut link) => {
                calls.with(slot, |call| call.unlink(seat, &mut link, shared));
                Some(Retired::Link(link))
            }
            Instruction::Tell(slot, seat, message) => {
                calls.with(slot, |call| call.tell(seat, &message, &mut shared.net));
                Some(Retired::Message(message))
            }
            Instruction::Revoke(slot, seat) => {
                calls.with(slot, |call| call.revoke(seat, shared));
                None
            }
            Instruction::Tap(tap) => {
                std::mem::replace(&mut shared.net.tx.tap, tap).map(Retired::Tap)
            }
            Instruction::Watch(endpoint, watches) => {
                shared.net.tx.tap.as_mut()?.watch(endpoint, watches);
                None
            }
            Instruction::Evict(slot, seat) => {
                let srtp = calls.reseat(slot, seat, |call| call.evict(seat, shared))??;
                Some(Retired::Leg(None, Some(srtp)))
            }
            Instruction::Close(slot) => {
                let mut call = calls.remove(slot)?;
                call.close(shared);
                shared.outbox.clear(slot);
                Some(Retired::Call(call))
            }
        }
    }
}
