//! Gathering the workers' entries by burst, into batches for the disk. It is handed the time, and does no I/O.

use crate::journal::Beginning;
use crate::packets::{Chunk, ChunkWriter, Packet};
use std::collections::HashMap;
use talkplane_dataplane::recording::{Entry, Talker};
use talkplane_dataplane::table::Tier;

/// How far a talker's timestamps may run ahead of the clock, as when a radio link delivers what it has held back.
pub(crate) const MOST_AHEAD_MS: u32 = 5000;
/// How many bursts' news are kept while the disk takes none. Beyond it, those that have ended are lost.
const MAX_UPDATES: usize = 200_000;
/// How often a burst without voice is noted to go on.
const NOTE_EVERY_MS: u32 = 1000;

/// What has happened to one burst since the last batch.
#[derive(Debug, Default)]
pub(crate) struct Update {
    /// The collector's name for the burst. The archive gives it its number.
    pub(crate) key: u64,
    pub(crate) beginning: Option<Box<Beginning>>,
    /// Its new voice, with the number of packets.
    pub(crate) voice: Option<(Chunk, u32)>,
    pub(crate) millis: u32,
    pub(crate) tier: Tier,
    pub(crate) is_ciphertext: bool,
    /// How many more of its packets have been lost.
    pub(crate) lost_packets: u32,
    pub(crate) has_ended: bool,
}

/// News that is written as one block.
#[derive(Debug, Default)]
pub(crate) struct Batch {
    pub(crate) updates: Vec<Update>,
}

/// What could not be kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Losses {
    pub(crate) packets: u64,
    pub(crate) bursts: u64,
}

impl Batch {
    pub(crate) fn voice_bytes(&self) -> usize {
        self.updates.iter().flat_map(|update| &update.voice).map(|(chunk, _)| chunk.len()).sum()
    }

    /// Gives up its voice, which becomes a gap in each burst, and keeps one update of each.
    pub(crate) fn shed(&mut self) -> Losses {
        let (mut losses, mut places) = (Losses::default(), HashMap::new());
        for mut update in std::mem::take(&mut self.updates) {
            let packets = update.voice.take().map_or(0, |(_, packets)| packets);
            update.lost_packets = update.lost_packets.saturating_add(packets);
            losses.packets += u64::from(packets);
            let at = *places.entry(update.key).or_insert(self.updates.len());
            match self.updates.get_mut(at) {
                Some(earlier) => {
                    let lost_packets = earlier.lost_packets.saturating_add(update.lost_packets);
                    *earlier =
                        Update { beginning: earlier.beginning.take(), lost_packets, ..update };
                }
                None => self.updates.push(update),
            }
        }
        let mut excess = self.updates.len().saturating_sub(MAX_UPDATES);
        self.updates.retain(|update| {
            let is_lost = excess > 0 && update.beginning.is_some() && update.has_ended;
            (excess, losses.bursts) =
                (excess - usize::from(is_lost), losses.bursts + u64::from(is_lost));
            !is_lost
        });
        losses
    }
}

/// A burst that has not ended.
struct Open {
    seat: u32,
    /// When it began, by the workers' clock.
    began_ms: u64,
    update: Update,
    voice: ChunkWriter,
    /// Its first packet's timestamp, and when that came.
    origin: Option<(u32, u32)>,
    /// Its length as last told, unless there is other news.
    told_millis: Option<u32>,
}

impl Open {
    fn age(&self, now_ms: u64) -> u32 {
        now_ms.saturating_sub(self.began_ms).try_into().unwrap_or(u32::MAX)
    }

    fn hear(&mut self, packet: &Packet, now_ms: u64) {
        let arrived = self.age(now_ms);
        self.voice.push(packet, arrived);
        let (first, first_arrived) = *self.origin.get_or_insert((packet.timestamp, arrived));
        let spoken = packet.timestamp.wrapping_sub(first) / (packet.format.clock_rate() / 1000);
        let due = first_arrived.saturating_add(spoken);
        let start =
            if due <= arrived.saturating_add(MOST_AHEAD_MS) { due.max(arrived) } else { arrived };
        self.update.millis = self.update.millis.max(start.saturating_add(20));
        self.update.is_ciphertext |= packet.is_ciphertext;
    }

    fn take_update(&mut self, now_ms: u64, has_ended: bool) -> Option<Update> {
        let (millis, voice) = (self.update.millis.max(self.age(now_ms)), self.voice.take());
        let is_due =
            self.told_millis.is_none_or(|told| millis >= told.saturating_add(NOTE_EVERY_MS));
        (voice.is_some() || has_ended || is_due).then(|| {
            self.told_millis = Some(millis);
            let (beginning, lost_packets) =
                (self.update.beginning.take(), std::mem::take(&mut self.update.lost_packets));
            Update { beginning, voice, millis, lost_packets, has_ended, ..self.update }
        })
    }
}

/// The bursts of one data plane.
#[derive(Default)]
pub(crate) struct Collector {
    /// The open bursts of each worker's calls, by their slots.
    open: Vec<Vec<Vec<Open>>>,
    ended: Vec<Update>,
    last_key: u64,
    /// Packets of a burst whose beginning was lost.
    orphans: u64,
}

impl Collector {
    /// Takes one of a worker's entries. `epoch_ms` is when the workers' clock began, since 1970.
    pub(crate) fn take(
        &mut self,
        worker: usize,
        slot: u32,
        now_ms: u64,
        entry: Entry,
        epoch_ms: u64,
    ) {
        self.open.resize_with(self.open.len().max(worker + 1), Vec::new);
        let calls = &mut self.open[worker];
        if entry == Entry::Interrupted {
            // How much each has lost is not known.
            return calls
                .iter_mut()
                .for_each(|bursts| Self::end(bursts, None, now_ms, 1, &mut self.ended));
        }
        calls.resize_with(calls.len().max(slot as usize + 1), Vec::new);
        let bursts = &mut calls[slot as usize];
        match entry {
            Entry::Voice { seat, format, is_end_to_end, packet } => {
                let burst = bursts.iter_mut().find(|burst| burst.seat == seat);
                let (Some(burst), Some(header)) = (burst, packet.first_chunk::<12>()) else {
                    return self.orphans += 1;
                };
                let packet = Packet {
                    format,
                    is_ciphertext: is_end_to_end,
                    marker: header[1] & 0x80 != 0,
                    sequence: u16::from_be_bytes([header[2], header[3]]),
                    timestamp: u32::from_be_bytes([header[4], header[5], header[6], header[7]]),
                    payload: if is_end_to_end { packet } else { &packet[header.len()..] },
                };
                burst.hear(&packet, now_ms);
            }
            Entry::Began {
                seat,
                call,
                subject,
                talker: Talker { user, alias, tier, position },
            } => {
                Self::end(bursts, Some(seat), now_ms, 0, &mut self.ended);
                let beginning = Beginning {
                    burst: 0,
                    started: epoch_ms + now_ms,
                    call: call.0,
                    group: subject.group,
                    private_caller: subject.private_caller,
                    agencies: subject.agencies,
                    constituents: subject.constituents,
                    user: user.into(),
                    alias: alias.map(Into::into),
                    position,
                };
                self.last_key += 1;
                let update = Update {
                    key: self.last_key,
                    beginning: Some(beginning.into()),
                    tier,
                    ..Update::default()
                };
                let voice = ChunkWriter::default();
                bursts.push(Open {
                    seat,
                    began_ms: now_ms,
                    update,
                    voice,
                    origin: None,
                    told_millis: None,
                });
            }
            Entry::Raised(tier) => {
                for burst in bursts.iter_mut().filter(|burst| burst.update.tier < tier) {
                    (burst.update.tier, burst.told_millis) = (tier, None);
                }
            }
            Entry::Ended { seat, lost_packets } => {
                Self::end(bursts, seat, now_ms, lost_packets, &mut self.ended)
            }
            Entry::Interrupted => {}
        }
    }

    /// Ends the burst of a seat, or all of a call's. A worker counts what it loses by call, so each may have a gap.
    fn end(
        bursts: &mut Vec<Open>,
        seat: Option<u32>,
        now_ms: u64,
        lost_packets: u32,
        ended: &mut Vec<Update>,
    ) {
        for burst in bursts.iter_mut() {
            burst.update.lost_packets = burst.update.lost_packets.saturating_add(lost_packets);
        }
        let over = bursts.extract_if(.., |burst| seat.is_none_or(|seat| burst.seat == seat));
        ended.extend(over.filter_map(|mut burst| burst.take_update(now_ms, true)));
    }

    /// Takes all that is new, with the number of packets that belonged to no burst.
    pub(crate) fn take_batch(&mut self, now_ms: u64) -> (Batch, u64) {
        let mut updates = std::mem::take(&mut self.ended);
        updates.extend(
            self.open
                .iter_mut()
                .flatten()
                .flatten()
                .filter_map(|burst| burst.take_update(now_ms, false)),
        );
        // Bursts are numbered in the order in which they began.
        updates.sort_by_key(|update| update.key);
        (Batch { updates }, std::mem::take(&mut self.orphans))
    }
}
