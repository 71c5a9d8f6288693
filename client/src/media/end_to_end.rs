//! The protection of voice from end to end, under a group's key or a private call's (TS 33.180 7.4, 7.5).

use crate::handset::Keyring;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;
use talkplane_mikey::Key;
use talkplane_srtp::{CountedCipher, Kind, OVERHEAD, Receiver, Sender};
use talkplane_wire::rtp;

/// What ends a group's packet: the GMK-ID, the talker's GUK-ID and the rollover counter.
const TRAILER: usize = 12;
/// How many talkers' streams are told from their replays.
const MAX_STREAMS: usize = 64;
/// How far apart the indices of one stream can be. A talker who comes back begins anywhere.
const SAME_STREAM: u64 = 1 << 24;

/// Why a packet cannot be heard.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Unheard {
    NoKey,
    /// It is forged or replayed.
    Refused,
}

/// One call's protection.
pub(crate) enum EndToEnd {
    Group(Box<GroupVoice>),
    Private(Box<(Sender, Receiver)>),
}

impl EndToEnd {
    pub(crate) fn group(keyring: Arc<Keyring>, group: String) -> Self {
        // A member's key is the same in each call and on each of its handsets, so only a random start keeps nonces apart.
        let rollovers = rand::random::<u32>() >> 1;
        Self::Group(
            GroupVoice { keyring, group, rollovers, sending: None, streams: VecDeque::new() }
                .into(),
        )
    }

    pub(crate) fn private(key: &Key, is_caller: bool) -> Self {
        let (send, receive) = (key.private_voice(is_caller), key.private_voice(!is_caller));
        Self::Private((Sender::new(&send, Kind::Rtp), Receiver::new(&receive, Kind::Rtp)).into())
    }

    /// Protects our next packet, whose sequence number follows the last one's. `None` without a key.
    pub(super) fn protect(&mut self, packet: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Group(group) => group.protect(packet),
            Self::Private(pair) => pair
                .0
                .protect(&mut [packet, &[0; OVERHEAD]].concat(), packet.len(), 1)
                .map(Into::into),
        }
    }

    /// Decrypts a packet where it is, and returns its length.
    pub(super) fn unprotect(&mut self, packet: &mut [u8]) -> Result<usize, Unheard> {
        match self {
            Self::Group(group) => group.unprotect(packet),
            Self::Private(pair) => {
                pair.1.unprotect(packet).map(<[u8]>::len).or(Err(Unheard::Refused))
            }
        }
    }
}

/// One talker's packets, from when it entered the call.
struct Stream {
    /// The MKI and the SSRC.
    name: [u32; 3],
    /// The index of the first packet that was heard.
    first: u64,
}

pub(crate) struct GroupVoice {
    keyring: Arc<Keyring>,
    group: String,
    rollovers: u32,
    /// The MKI that we last talked under, with its cipher.
    sending: Option<([u32; 2], CountedCipher)>,
    /// The talkers, latest first.
    streams: VecDeque<(Stream, CountedCipher)>,
}

impl GroupVoice {
    fn protect(&mut self, packet: &[u8]) -> Option<Vec<u8>> {
        if rtp::Header::parse(packet).ok()?.0.sequence == 0 {
            self.rollovers += 1;
        }
        let key = self.keyring.talking_key(&self.group, SystemTime::now())?;
        self.sending.take_if(|([id, _], _)| *id != key.id());
        let ([id, talker], cipher) = self.sending.get_or_insert_with(|| {
            let talker = key.id_for(&self.keyring.account().user());
            ([key.id(), talker], CountedCipher::new(&key.group_voice(talker)))
        });
        let mut protected = cipher.protect(packet, self.rollovers)?;
        protected.extend([*id, *talker, self.rollovers].map(u32::to_be_bytes).as_flattened());
        Some(protected)
    }

    fn unprotect(&mut self, packet: &mut [u8]) -> Result<usize, Unheard> {
        let (packet, trailer) = packet.split_last_chunk_mut::<TRAILER>().ok_or(Unheard::Refused)?;
        let [id, talker, rollovers] =
            [0, 1, 2].map(|word| u32::from_be_bytes(trailer.as_chunks().0[word]));
        let (header, _) = rtp::Header::parse(packet).or(Err(Unheard::Refused))?;
        let (name, index) =
            ([id, talker, header.ssrc.0], u64::from(rollovers) << 16 | u64::from(header.sequence));
        let known = self
            .streams
            .iter()
            .find(|(own, _)| own.name == name && own.first.abs_diff(index) < SAME_STREAM);
        if let Some((_, cipher)) = known {
            return cipher.unprotect(packet, rollovers).ok_or(Unheard::Refused);
        }
        let key = self.keyring.group_key(&self.group, id).ok_or(Unheard::NoKey)?;
        let cipher = CountedCipher::new(&key.group_voice(talker));
        let len = cipher.unprotect(packet, rollovers).ok_or(Unheard::Refused)?;
        self.streams.truncate(MAX_STREAMS - 1);
        self.streams.push_front((Stream { name, first: index }, cipher));
        Ok(len)
    }
}
