//! A leg's SRTP and SRTCP state, and the control side's record of it.

use crate::table::{Protection, VoiceProtection};
use std::collections::HashMap;
use std::sync::Arc;
use talkplane_srtp::{Keys, Kind, Master, Receiver, Sender};

pub(crate) struct SrtpPair {
    pub(crate) sender: Arc<Sender>,
    pub(crate) receiver: Arc<Receiver>,
}

/// A leg's SRTP and SRTCP state. Only a leg that has keys has one.
pub(crate) struct SrtpContext {
    pub(crate) floor: Option<SrtpPair>,
    /// The state of hop-by-hop voice, with the receiver of its RTCP.
    pub(crate) voice: Option<(SrtpPair, Arc<Receiver>)>,
    /// The state that a trunk to another worker has in place of `voice`.
    pub(crate) tunnel: Option<SrtpPair>,
}

impl SrtpContext {
    pub(crate) const NONE: &Self = &Self { floor: None, voice: None, tunnel: None };
}

/// The SRTP state of every key in use, which the control side keeps. A key outlasts a leg when
/// calls merge, or a pre-established session goes from call to call. Its counters must go with it,
/// or nonces would repeat and old packets could be replayed.
#[derive(Default)]
pub(crate) struct KeyRing {
    senders: HashMap<(Master, Kind), Arc<Sender>>,
    receivers: HashMap<(Master, Kind), Arc<Receiver>>,
    /// How many receivers were in use at the last sweep.
    kept: usize,
}

impl KeyRing {
    pub(crate) fn context(&mut self, protection: &Protection) -> Option<Box<SrtpContext>> {
        let (voice, tunnel) = match &protection.voice {
            VoiceProtection::Hop(keys) => {
                (Some((self.pair(keys, Kind::Rtp), self.receiver(keys, Kind::Rtcp))), None)
            }
            VoiceProtection::Tunnel(keys) => (None, Some(self.pair(keys, Kind::Tunnel))),
            _ => (None, None),
        };
        let floor = protection.floor.as_ref().map(|keys| self.pair(keys, Kind::Rtcp));
        let has_keys = floor.is_some() || voice.is_some() || tunnel.is_some();
        has_keys.then(|| Box::new(SrtpContext { floor, voice, tunnel }))
    }

    fn pair(&mut self, keys: &Keys, kind: Kind) -> SrtpPair {
        let sender = self
            .senders
            .entry((keys.send, kind))
            .or_insert_with(|| Arc::new(Sender::new(&keys.send, kind)))
            .clone();
        SrtpPair { sender, receiver: self.receiver(keys, kind) }
    }

    fn receiver(&mut self, keys: &Keys, kind: Kind) -> Arc<Receiver> {
        self.receivers
            .entry((keys.receive, kind))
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
