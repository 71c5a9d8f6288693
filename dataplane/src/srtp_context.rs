//! A leg's SRTP and SRTCP state, and the control side's record of it.

use crate::table::{LegSpec, Protection, VoiceProtection};
use std::collections::HashMap;
use std::mem::MaybeUninit;
use std::ops::Deref;
use std::sync::Arc;
use talkplane_srtp::{Keys, Kind, Master, Numbering, Receiver, Sender};

/// A sender at the start of a cache line, so that encrypting with GCM reads only that line.
#[repr(align(64))]
pub(crate) struct AlignedSender(Sender);

impl Deref for AlignedSender {
    type Target = Sender;

    #[inline(always)]
    fn deref(&self) -> &Sender {
        &self.0
    }
}

pub(crate) struct SrtpPair {
    pub(crate) sender: Arc<AlignedSender>,
    pub(crate) receiver: Arc<Receiver>,
}

/// A leg's SRTP and SRTCP state. Only a leg that has keys has one.
pub(crate) struct SrtpContext {
    pub(crate) floor: Option<SrtpPair>,
    /// The state of hop-by-hop voice, and of its RTCP.
    pub(crate) voice: Option<(SrtpPair, SrtpPair)>,
    /// The state that a trunk to another worker has in place of `voice`.
    pub(crate) tunnel: Option<SrtpPair>,
}

impl SrtpContext {
    pub(crate) const NONE: &Self = &Self { floor: None, voice: None, tunnel: None };
}

/// A leg's keys, with what keeps its floor control apart from other sessions' if they have the same.
#[derive(Clone, Copy)]
pub(crate) struct LegKeys {
    protection: Protection,
    numbering: Option<Numbering>,
}

impl LegKeys {
    pub(crate) fn of(spec: &LegSpec) -> Self {
        Self { protection: spec.protection, numbering: spec.floor_numbering }
    }

    /// The key that a client's floor control is sent with, or else its voice.
    pub(crate) fn first(&self) -> Option<(Master, Option<Numbering>)> {
        match (self.protection.floor, self.protection.voice) {
            (Some(keys), _) | (None, VoiceProtection::Hop(keys)) => {
                Some((keys.send, self.numbering))
            }
            _ => None,
        }
    }
}

/// The SRTP state of every key in use, which the control side keeps. A key outlasts a leg when
/// calls merge, or a pre-established session goes from call to call. Its counters must go with it,
/// or nonces would repeat and old packets could be replayed.
#[derive(Default)]
pub(crate) struct KeyRing {
    senders: HashMap<(Master, Kind, Option<Numbering>), Arc<AlignedSender>>,
    receivers: HashMap<(Master, Kind, Option<Numbering>), Arc<Receiver>>,
    /// The state that no leg has just now but one will, by its first key, with the order in which it came.
    parked: HashMap<(Master, Option<Numbering>), (usize, Box<SrtpContext>)>,
    times_parked: usize,
    places: SenderPlaces,
    /// How many receivers were in use at the last sweep.
    kept: usize,
}

/// Memory for the next senders, taken many at a time. A call's senders then share a few pages,
/// where among the legs' other allocations each would have its own, and cost fan-out a TLB miss.
#[derive(Default)]
struct SenderPlaces(Vec<Arc<MaybeUninit<AlignedSender>>>);

impl SenderPlaces {
    const AT_ONCE: usize = 128;

    #[allow(unsafe_code)]
    fn fill(&mut self, sender: Sender) -> Arc<AlignedSender> {
        if self.0.is_empty() {
            self.0.resize_with(Self::AT_ONCE, Arc::new_uninit);
            self.0.reverse();
        }
        let mut place = self.0.pop().unwrap_or_else(Arc::new_uninit);
        Arc::get_mut(&mut place)
            .expect("an empty place is never shared")
            .write(AlignedSender(sender));
        // SAFETY: the line above has initialised it.
        unsafe { place.assume_init() }
    }
}

impl KeyRing {
    pub(crate) fn context(&mut self, leg: &LegKeys) -> Option<Box<SrtpContext>> {
        let LegKeys { protection, numbering } = leg;
        if !self.parked.is_empty() {
            leg.first().map(|key| self.parked.remove(&key));
        }
        let (voice, tunnel) = match &protection.voice {
            VoiceProtection::Hop(keys) => {
                (Some((self.pair(keys, Kind::Rtp), self.report_pair(keys))), None)
            }
            VoiceProtection::Tunnel(keys) => (None, Some(self.pair(keys, Kind::Tunnel))),
            _ => (None, None),
        };
        let floor = protection.floor.as_ref().map(|keys| match numbering {
            Some(numbering) => self.numbered_pair(keys, *numbering),
            None => self.pair(keys, Kind::Rtcp),
        });
        let has_keys = floor.is_some() || voice.is_some() || tunnel.is_some();
        has_keys.then(|| Box::new(SrtpContext { floor, voice, tunnel }))
    }

    /// Keeps a leg's state until its keys are next asked for.
    ///
    /// A session may end meanwhile. So the older half goes once there are twice as many as the workers have `seats`.
    pub(crate) fn park(&mut self, leg: &LegKeys, seats: usize) {
        let Some((key, context)) = leg.first().zip(self.context(leg)) else {
            return;
        };
        self.times_parked += 1;
        self.parked.insert(key, (self.times_parked, context));
        if self.parked.len() > 2 * seats {
            self.parked.retain(|_, (order, _)| self.times_parked - *order < seats);
        }
    }

    fn pair(&mut self, keys: &Keys, kind: Kind) -> SrtpPair {
        let sender = self
            .senders
            .entry((keys.send, kind, None))
            .or_insert_with(|| self.places.fill(Sender::new(&keys.send, kind)))
            .clone();
        SrtpPair { sender, receiver: self.receiver(keys, kind) }
    }

    fn numbered_pair(&mut self, keys: &Keys, numbering: Numbering) -> SrtpPair {
        let name = |master| (master, Kind::Rtcp, Some(numbering));
        let sender = self
            .senders
            .entry(name(keys.send))
            .or_insert_with(|| self.places.fill(Sender::numbered(&keys.send, numbering)));
        let receiver = self
            .receivers
            .entry(name(keys.receive))
            .or_insert_with(|| Arc::new(Receiver::opposite(&keys.receive, numbering)));
        SrtpPair { sender: sender.clone(), receiver: receiver.clone() }
    }

    /// The state of a voice stream's RTCP. It is seldom used, so its sender is kept out of the way of the voice's.
    fn report_pair(&mut self, keys: &Keys) -> SrtpPair {
        let new = || Arc::new(AlignedSender(Sender::new(&keys.send, Kind::Rtcp)));
        let sender = self.senders.entry((keys.send, Kind::Rtcp, None)).or_insert_with(new).clone();
        SrtpPair { sender, receiver: self.receiver(keys, Kind::Rtcp) }
    }

    fn receiver(&mut self, keys: &Keys, kind: Kind) -> Arc<Receiver> {
        self.receivers
            .entry((keys.receive, kind, None))
            .or_insert_with(|| Arc::new(Receiver::new(&keys.receive, kind)))
            .clone()
    }

    /// Forgets the keys that no leg has, once there may be enough of them to be worth a search.
    pub(crate) fn sweep(&mut self) {
        if self.receivers.len() > 2 * self.kept + 64 {
            self.senders.retain(|_, sender| Arc::strong_count(sender) > 1);
            self.receivers.retain(|_, receiver| Arc::strong_count(receiver) > 1);
            self.kept = self.receivers.len();
        }
    }
}
