//! Protecting one packet for many receivers, each under its own key.

#![cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]

use crate::backend::Backend;
use crate::cipher::{GCM_TAG, HMAC_TAG};
use crate::compact::CompactKeys;
use crate::{ENCRYPTED, Kind, OVERHEAD, RTCP_HEADER, RTP_HEADER, Sender, Suite};

/// How many copies are encrypted at once.
pub(crate) const GROUP: usize = 8;
/// The longest packet that the multi-buffer ciphers take.
pub(crate) const LONGEST: usize = 1500;
/// The bits of an RTP header's first byte that make the header longer.
const EXTENSION_OR_CSRC: u8 = 0x1f;

pub(crate) type Block = [u8; 16];

/// Copies of one packet that are protected together, each by another [`Sender`] and into its own buffer.
///
/// Each comes out as [`Sender::protect`] would make it. With AES-NI or VAES, eight are encrypted at
/// once, so no buffer is ready before [`Batch::finish`].
#[must_use = "the copies are not ready until the batch is finished"]
pub struct Batch<'a> {
    packet: &'a [u8],
    kind: Kind,
    step: u16,
    /// The multi-buffer ciphers, if the processor has them and they take this packet.
    backend: Option<Backend>,
    text: Plaintext<'a>,
    /// The SSRC that an RTP packet has.
    ssrc: u32,
    /// The copies that wait, by [`Suite`].
    groups: [Group<'a>; 2],
}

/// What all the copies have in common.
pub(crate) struct Plaintext<'a> {
    pub(crate) header_len: usize,
    pub(crate) payload: &'a [u8],
    /// The payload's last block if that is not whole, and the mask of its bytes.
    tail: (Block, Block),
}

struct Group<'a> {
    jobs: [Job<'a>; GROUP],
    used: usize,
}

/// One copy that waits for the ciphers.
pub(crate) struct Job<'a> {
    /// The first counter block.
    pub(crate) counter: Block,
    /// The copy's header, and then its index word if that is authenticated.
    pub(crate) header: Block,
    pub(crate) tag: Block,
    pub(crate) keys: &'a CompactKeys,
    /// Where the copy goes. It is empty while the job is not in use.
    pub(crate) packet: &'a mut [u8],
}

impl<'a> Batch<'a> {
    /// Starts on a packet, for senders of this kind. Each copy's index is `step` above its sender's
    /// last, and at least 1.
    #[inline]
    pub fn new(kind: Kind, packet: &'a [u8], step: u16) -> Self {
        Self::with_backend(Backend::available().next(), kind, packet, step)
    }

    #[inline]
    fn with_backend(backend: Option<Backend>, kind: Kind, packet: &'a [u8], step: u16) -> Self {
        let header_len = if kind == Kind::Rtcp { RTCP_HEADER } else { RTP_HEADER };
        let fits = (header_len..=LONGEST).contains(&packet.len());
        Self {
            packet,
            kind,
            step,
            backend: backend.filter(|_| fits && kind != Kind::Tunnel),
            text: Plaintext::new(header_len, packet.get(header_len..).unwrap_or_default()),
            ssrc: crate::word(packet, 8).unwrap_or_default(),
            groups: [Group::new(), Group::new()],
        }
    }

    /// Adds a copy that begins with `prefix`, in place of the packet's first eight bytes. Those hold
    /// RTP's payload type, and RTCP's SSRC.
    ///
    /// Returns the protected copy's length. `None` if it is no such packet, the buffer has no room
    /// for it with [`OVERHEAD`], or the key is used up.
    #[inline]
    pub fn push(
        &mut self,
        sender: &'a Sender,
        prefix: [u8; 8],
        buffer: &'a mut [u8],
    ) -> Option<usize> {
        let (keys, len) = (&sender.compact, self.packet.len());
        let packet = buffer.get_mut(..len + OVERHEAD)?;
        let has_fixed_header = self.kind == Kind::Rtcp || prefix[0] & EXTENSION_OR_CSRC == 0;
        let Some(backend) = self.backend.filter(|_| has_fixed_header && keys.is(self.kind)) else {
            return self.protect_alone(sender, prefix, packet);
        };
        let (suite, prefix) = (keys.suite(), u64::from_be_bytes(prefix));
        let (ssrc, index, header) = if self.kind == Kind::Rtcp {
            let index = sender.next_rtcp_index(self.step)?;
            (prefix as u32, index, (prefix, u64::from(index as u32 | ENCRYPTED) << 32))
        } else {
            let (ssrc, index) = (sender.rtp_ssrc(self.ssrc), sender.next_rtp_index(self.step)?);
            let numbered = prefix & !(0xffff << 32) | (index & 0xffff) << 32;
            let rollovers = if suite == Suite::AeadAes128Gcm { 0 } else { index >> 16 };
            (ssrc, index, (numbered, u64::from(ssrc) << 32 | rollovers))
        };
        let group = &mut self.groups[suite as usize];
        let job = &mut group.jobs[group.used % GROUP];
        job.counter = first_counter(keys, ssrc, index);
        job.header = (u128::from(header.0) << 64 | u128::from(header.1)).to_be_bytes();
        (job.keys, job.packet) = (keys, packet);
        group.used += 1;
        if group.used == GROUP {
            group.seal(backend, suite, &self.text);
        }
        Some(len + usize::from(keys.overhead))
    }

    /// Protects the copies that still wait. Every buffer is ready then.
    #[inline]
    pub fn finish(&mut self) {
        for (group, suite) in self.groups.iter_mut().zip(Suite::ALL) {
            if let Some(backend) = self.backend.filter(|_| group.used > 0) {
                group.seal(backend, suite, &self.text);
            }
        }
    }

    #[inline(never)]
    fn protect_alone(&self, sender: &Sender, prefix: [u8; 8], buffer: &mut [u8]) -> Option<usize> {
        let packet = buffer.get_mut(..self.packet.len())?;
        packet.copy_from_slice(self.packet);
        *packet.first_chunk_mut()? = prefix;
        sender.protect(buffer, self.packet.len(), self.step).map(<[u8]>::len)
    }
}

/// The counter block of GCM's tag (RFC 7714 8.1 and 9.1), or of the other suite's first block
/// (RFC 3711 4.1.1).
#[inline]
fn first_counter(keys: &CompactKeys, ssrc: u32, index: u64) -> Block {
    let mut salt = [0; 16];
    salt[..12].copy_from_slice(&keys.salt);
    salt[12..14].copy_from_slice(&keys.more_salt);
    let packet = u128::from(ssrc) << 48 | u128::from(index);
    let counter = match keys.suite() {
        Suite::AeadAes128Gcm => packet << 32 | 1,
        Suite::AesCm128HmacSha1_80 => packet << 16,
    };
    (u128::from_be_bytes(salt) ^ counter).to_be_bytes()
}

impl<'a> Plaintext<'a> {
    #[inline]
    fn new(header_len: usize, payload: &'a [u8]) -> Self {
        let (rest, mut tail) = (payload.as_chunks::<16>().1, [0; 16]);
        tail[..rest.len()].copy_from_slice(rest);
        let mask = (1_u128 << (8 * rest.len())) - 1;
        Self { header_len, payload, tail: (tail, mask.to_le_bytes()) }
    }

    /// How many blocks the payload begins.
    #[inline(always)]
    pub(crate) fn blocks(&self) -> usize {
        self.payload.len().div_ceil(16)
    }

    /// One of the payload's blocks, and the mask of the bytes that it has.
    #[inline(always)]
    pub(crate) fn block(&self, index: usize) -> (&Block, &Block) {
        match self.payload.as_chunks().0.get(index) {
            Some(whole) => (whole, &[0xff; 16]),
            None => (&self.tail.0, &self.tail.1),
        }
    }
}

impl Group<'_> {
    #[inline]
    fn new() -> Self {
        let unused = |_| Job {
            counter: [0; _],
            header: [0; _],
            tag: [0; _],
            keys: &CompactKeys::NONE,
            packet: &mut [],
        };
        Self { jobs: std::array::from_fn(unused), used: 0 }
    }

    /// Protects the copies that wait, which leaves every job unused.
    fn seal(&mut self, backend: Backend, suite: Suite, text: &Plaintext) {
        let used = std::mem::take(&mut self.used);
        backend.seal(suite, text, &mut self.jobs, used);
        let (len, is_rtcp) = (text.header_len + text.payload.len(), text.header_len == RTCP_HEADER);
        for job in self.jobs.iter_mut().take(used) {
            let packet = std::mem::take(&mut job.packet);
            if let Some(trailer) = packet.get_mut(len..).and_then(<[u8]>::first_chunk_mut) {
                job.write_trailer(suite, is_rtcp, trailer);
            }
        }
    }
}

impl Job<'_> {
    /// Writes SRTCP's index and the MKI, with GCM's tag before them or the other suite's after.
    #[inline]
    fn write_trailer(&self, suite: Suite, is_rtcp: bool, trailer: &mut [u8; OVERHEAD]) {
        let mut at = 0;
        let mut put = |field: &[u8]| {
            trailer[at..at + field.len()].copy_from_slice(field);
            at += field.len();
        };
        if suite == Suite::AeadAes128Gcm {
            put(&self.tag[..GCM_TAG]);
        }
        if is_rtcp {
            put(&self.header[RTCP_HEADER..][..4]);
        }
        if self.keys.has_mki() {
            put(&self.keys.mki);
        }
        if suite == Suite::AesCm128HmacSha1_80 {
            put(&self.tag[..HMAC_TAG]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Master;
    use std::sync::atomic::Ordering::Relaxed;

    fn backends() -> impl Iterator<Item = Option<Backend>> {
        Backend::available().map(Some).chain([None])
    }

    /// Two senders in the same state, of which only one's packets would ever be sent.
    fn twins(rng: &mut fastrand::Rng, kind: Kind, index: u64) -> [Sender; 2] {
        let suite = Suite::ALL[rng.usize(..2)];
        let bytes: Vec<u8> = (0..suite.master_length()).map(|_| rng.u8(..)).collect();
        let master = Master::new(suite, &bytes, rng.bool().then(|| rng.u32(..).to_be_bytes()));
        [(); 2].map(|()| {
            let sender = Sender::new(&master.unwrap(), kind);
            sender.index.store(index, Relaxed);
            sender
        })
    }

    /// Protects a packet for each pair of twins, in a batch and alone. Returns how many were made.
    fn compare(
        rng: &mut fastrand::Rng,
        (backend, kind): (Option<Backend>, Kind),
        senders: &[[Sender; 2]],
        len: usize,
    ) -> usize {
        let packet: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
        let step = rng.choice([0, 1, 1, 3, 40_000]).unwrap();
        let mut prefixes: Vec<_> = senders.iter().map(|_| rng.u64(..).to_be_bytes()).collect();
        for prefix in &mut prefixes {
            prefix[0] = if rng.u8(..16) == 0 { 0x81 } else { 0x80 };
        }
        let mut buffers = vec![vec![0xee; len + OVERHEAD]; senders.len()];
        let mut batch = Batch::with_backend(backend, kind, &packet, step);
        let lengths: Vec<_> = (senders.iter().zip(&prefixes).zip(&mut buffers))
            .map(|(([sender, _], prefix), buffer)| batch.push(sender, *prefix, buffer))
            .collect();
        batch.finish();
        for (at, [_, twin]) in senders.iter().enumerate() {
            let mut alone =
                [&prefixes[at], packet.get(8..).unwrap_or_default(), &[0; OVERHEAD]].concat();
            assert_eq!(
                lengths[at].map(|len| &buffers[at][..len]),
                twin.protect(&mut alone, len, step),
                "{backend:?}, {kind:?}, {len} bytes, copy {at}"
            );
        }
        lengths.iter().flatten().count()
    }

    #[test]
    fn every_backend_makes_the_packets_that_the_portable_ciphers_make() {
        let mut rng = fastrand::Rng::with_seed(15);
        for backend in backends() {
            for kind in [Kind::Rtp, Kind::Rtcp, Kind::Tunnel] {
                let senders: Vec<_> = (0..40).map(|_| twins(&mut rng, kind, 65_000)).collect();
                for len in (8..150).chain(LONGEST - 17..LONGEST + 3) {
                    let count = rng.usize(1..=senders.len());
                    compare(&mut rng, (backend, kind), &senders[..count], len);
                }
            }
        }
    }

    #[test]
    fn a_key_that_is_used_up_protects_nothing_more() {
        let mut rng = fastrand::Rng::with_seed(16);
        for backend in backends() {
            for (kind, limit) in [(Kind::Rtp, 1 << 48), (Kind::Rtcp, 1 << 31)] {
                let senders: Vec<_> =
                    (0..20).map(|at| twins(&mut rng, kind, limit - 1 - at % 2 * 100_000)).collect();
                assert_eq!(compare(&mut rng, (backend, kind), &senders, 73), 10);
            }
        }
    }

    #[test]
    fn a_sender_that_is_twice_in_a_batch_uses_two_nonces() {
        for (backend, suite) in
            backends().flat_map(|backend| Suite::ALL.map(|suite| (backend, suite)))
        {
            let master = Master::new(suite, &[7; 30][..suite.master_length()], None).unwrap();
            let (sender, mut buffers) = (Sender::new(&master, Kind::Rtp), [[0; 40 + OVERHEAD]; 2]);
            let mut batch = Batch::with_backend(backend, Kind::Rtp, &[0x80; 40], 0);
            for buffer in &mut buffers {
                batch.push(&sender, [0x80; 8], buffer).unwrap();
            }
            batch.finish();
            assert_ne!(buffers[0][12..40], buffers[1][12..40]);
        }
    }

    #[test]
    fn a_buffer_without_room_or_a_packet_without_a_header_is_refused() {
        let [sender, _] = twins(&mut fastrand::Rng::with_seed(17), Kind::Rtp, 0);
        for backend in backends() {
            for (len, room) in [(40, 40 + OVERHEAD - 1), (11, 100), (3, 100), (0, 100)] {
                let (packet, mut buffer) = (vec![0x80; len], vec![0; room]);
                let mut batch = Batch::with_backend(backend, Kind::Rtp, &packet, 1);
                assert_eq!(batch.push(&sender, [0x80; 8], &mut buffer), None);
            }
        }
    }
}
