//! Which of a browser's audio tracks carries which channel's voice. It is handed the time.
//!
//! A page offers a fixed number of tracks, so no call needs a new offer. It plays each at its channel's volume.

use crate::protocol::ChannelId;
use crate::splicer::{Splicer, Stamp};
use std::time::{Duration, Instant};
use talkplane_client::VoicePacket;

/// How long a track's talker must have been silent before another takes it over.
const GUARD: Duration = Duration::from_millis(200);

struct Track {
    channel: Option<ChannelId>,
    is_urgent: bool,
    splicer: Splicer,
}

impl Track {
    fn is_idle(&self, now: Instant) -> bool {
        self.splicer.source().is_none_or(|(_, heard)| now >= heard + GUARD)
    }
}

pub(crate) struct Tracks {
    all: Vec<Track>,
    /// The tracks whose new channel the page has yet to be told.
    untold: Vec<(usize, ChannelId)>,
}

impl Tracks {
    pub(crate) fn new(count: usize) -> Self {
        let track = |_| Track { channel: None, is_urgent: false, splicer: Splicer::new() };
        Self { all: (0..count).map(track).collect(), untold: Vec::new() }
    }

    /// Gives a channel a track ahead of its voice, so that the page has set the volume by then.
    pub(crate) fn reserve(&mut self, channel: &ChannelId, now: Instant) {
        if !self.all.iter().any(|track| track.channel.as_ref() == Some(channel)) {
            self.assign(channel, false, now);
        }
    }

    /// Lets a channel's tracks go to others first.
    pub(crate) fn free(&mut self, channel: &ChannelId) {
        self.all.iter_mut().for_each(|track| _ = track.channel.take_if(|own| own == channel));
    }

    /// The track for a packet. Each of a channel's talkers has its own. `None` if all are in use.
    pub(crate) fn choose(
        &mut self,
        channel: &ChannelId,
        ssrc: u32,
        is_urgent: bool,
        now: Instant,
    ) -> Option<usize> {
        let own = self
            .all
            .iter()
            .enumerate()
            .filter(|(_, track)| track.channel.as_ref() == Some(channel));
        let same = own
            .clone()
            .find(|(_, track)| track.splicer.source().is_some_and(|(own, _)| own == ssrc));
        let found =
            same.or_else(|| own.clone().find(|(_, track)| track.is_idle(now))).map(|(at, _)| at);
        let at = found.or_else(|| self.assign(channel, is_urgent, now))?;
        self.all[at].is_urgent = is_urgent;
        Some(at)
    }

    /// Places a packet in the stream of the track that was chosen for it.
    pub(crate) fn stamp(
        &mut self,
        track: usize,
        packet: &VoicePacket,
        now: Instant,
    ) -> Option<Stamp> {
        self.all.get_mut(track)?.splicer.stamp(packet, now)
    }

    /// Takes a track that has a new channel.
    pub(crate) fn poll_assignment(&mut self) -> Option<(usize, ChannelId)> {
        (!self.untold.is_empty()).then(|| self.untold.remove(0))
    }

    /// Gives a channel a free track, or else the one that has been silent longest. An emergency takes any other's.
    fn assign(&mut self, channel: &ChannelId, is_urgent: bool, now: Instant) -> Option<usize> {
        let is_available = |track: &Track| track.is_idle(now) || is_urgent && !track.is_urgent;
        let available = self.all.iter_mut().enumerate().filter(|(_, track)| is_available(track));
        let (at, track) = available.min_by_key(|(_, track)| {
            (track.channel.is_some(), track.splicer.source().map(|(_, heard)| heard))
        })?;
        track.channel = Some(channel.clone());
        self.untold.push((at, channel.clone()));
        Some(at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::splicer::tests::packet;

    #[test]
    fn talkers_at_once_have_a_track_each_and_an_emergency_always_has_one() {
        let (mut tracks, start) = (Tracks::new(2), Instant::now());
        let [fire, police, rescue] = ["fire", "police", "rescue"].map(ChannelId::from);
        tracks.reserve(&fire, start);
        let mut hear = |channel, ssrc, is_urgent, ms| {
            let now = start + Duration::from_millis(ms);
            let track = tracks.choose(channel, ssrc, is_urgent, now)?;
            tracks.stamp(track, &packet(ssrc, ms as u16), now).and(Some(track))
        };
        assert_eq!([hear(&fire, 1, false, 0), hear(&fire, 2, false, 1)], [Some(0), Some(1)]);
        assert_eq!([hear(&fire, 1, false, 20), hear(&police, 3, false, 21)], [Some(0), None]);
        assert_eq!([hear(&rescue, 4, true, 22), hear(&fire, 2, false, 23)], [Some(1), None]);
        assert_eq!(hear(&police, 3, false, 500), Some(0));
        let told = Vec::from_iter(std::iter::from_fn(|| tracks.poll_assignment()));
        assert_eq!(told, [(0, fire.clone()), (1, fire), (1, rescue), (0, police)]);
    }
}
