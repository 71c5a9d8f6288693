//! What a listener's voice is coded in. Listeners with the same coding get the same payload.

use crate::table::{Format, ModeSet};
use talkplane_wire::Writer;
use talkplane_wire::amr::{self, Band, NO_MODE_REQUEST};

/// How many different mode sets a call keeps apart, each with its format.
const LIMITED: usize = 6;

/// A format, with the modes that its listeners take if it is AMR.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Coding {
    pub(crate) format: Format,
    pub(crate) modes: ModeSet,
}

impl Coding {
    pub(crate) const fn of(format: Format) -> Self {
        Self { format, modes: ModeSet::ALL }
    }

    /// Whether a payload in `format` can be had in this coding's format without a codec.
    pub(crate) fn shares_codec_with(self, format: Format) -> bool {
        self.format == format || self.band().is_some() && self.band() == Self::of(format).band()
    }

    /// Rewrites a payload of the same codec in this coding.
    pub(crate) fn repack<'a>(
        self,
        payload: &'a [u8],
        from: Format,
        buffer: &'a mut [u8; amr::MAX_PAYLOAD],
    ) -> Result<&'a [u8], Unfit> {
        if self == Self::of(from) {
            return Ok(payload);
        }
        let ((band, from), (_, to)) = from.amr().zip(self.format.amr()).ok_or(Unfit::Corrupt)?;
        let frames = band.parse(payload, from).map_err(|_| Unfit::Corrupt)?;
        if !frames.iter().all(|frame| self.modes.admits(frame.kind())) {
            return Err(Unfit::Mode);
        }
        let mut out = Writer::new(buffer);
        amr::emit(&frames, to, &mut out);
        out.finish().map(|payload| &*payload).ok_or(Unfit::Corrupt)
    }

    pub(crate) fn band(self) -> Option<Band> {
        self.format.amr().map(|(band, _)| band)
    }
}

/// Why a payload cannot be repacked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unfit {
    Corrupt,
    /// It has a frame of a mode that the coding leaves out.
    Mode,
}

/// A coding's number in one call. Each format has a fixed one for its listeners who take every mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CodingId(pub(super) u8);

impl CodingId {
    const FIRST_LIMITED: usize = Format::SUPPORTED.len();
    pub(crate) const COUNT: usize = Self::FIRST_LIMITED + LIMITED;
    /// What stands for the coding of each phone that hears a tone in place of the call.
    pub(crate) const TONE: Self = Self(Self::COUNT as u8);

    #[inline]
    pub(crate) const fn of(format: Format) -> Self {
        Self(format as u8)
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0.into()
    }
}

/// Some of a call's codings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct CodingSet(u16);

impl CodingSet {
    pub(crate) fn insert(&mut self, id: CodingId) {
        self.0 |= 1 << id.0;
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn contains(self, id: CodingId) -> bool {
        self.0 >> id.0 & 1 == 1
    }
}

/// What each of a call's coding numbers stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Codings([Option<Coding>; LIMITED]);

impl Codings {
    pub(crate) fn get(&self, id: CodingId) -> Option<Coding> {
        match id.index().checked_sub(CodingId::FIRST_LIMITED) {
            Some(at) => *self.0.get(at)?,
            None => Some(Coding::of(Format::SUPPORTED[id.index()])),
        }
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = (CodingId, Coding)> + Clone {
        (0..CodingId::COUNT as u8).map(CodingId).filter_map(move |id| Some((id, self.get(id)?)))
    }
}

/// A call's codings, with how many legs have each of those that leave modes out.
#[derive(Default)]
pub(crate) struct CodingTable {
    codings: Codings,
    legs: [u32; LIMITED],
}

impl CodingTable {
    pub(crate) fn codings(&self) -> Codings {
        self.codings
    }

    /// The number for a leg's coding, in place of its `last`. It stays the same while the coding does.
    pub(crate) fn exchange(&mut self, last: Option<CodingId>, coding: Coding) -> CodingId {
        match last {
            Some(id) if self.codings.get(id) == Some(coding) => return id,
            Some(id) => self.leave(id),
            None => {}
        }
        self.enter(coding)
    }

    /// The number for one more leg's coding.
    ///
    /// In a full table it shares the modes that it has in common with another coding, or else gets every mode.
    fn enter(&mut self, coding: Coding) -> CodingId {
        let Some(band) = coding.band().filter(|_| coding.modes != ModeSet::ALL) else {
            return CodingId::of(coding.format);
        };
        let slots = &mut self.codings.0;
        let own = slots.iter().position(|slot| *slot == Some(coding));
        let own = own.or_else(|| slots.iter().position(Option::is_none)).map(|at| (at, coding));
        let shared = |(at, slot): (usize, &Option<Coding>)| {
            let other = slot.filter(|other| other.format == coding.format)?;
            Some((at, Coding { modes: other.modes.shared_with(coding.modes, band)?, ..coding }))
        };
        let Some((at, coding)) = own.or_else(|| slots.iter().enumerate().find_map(shared)) else {
            return CodingId::of(coding.format);
        };
        slots[at] = Some(coding);
        self.legs[at] += 1;
        CodingId((CodingId::FIRST_LIMITED + at) as u8)
    }

    pub(crate) fn leave(&mut self, id: CodingId) {
        let Some(at) = id.index().checked_sub(CodingId::FIRST_LIMITED) else { return };
        self.legs[at] -= 1;
        self.codings.0[at].take_if(|_| self.legs[at] == 0);
    }

    /// The mode to ask a band's talkers for: the highest that every leg takes, if any leaves modes out.
    pub(crate) fn mode_request(&self, band: Band) -> u8 {
        let mut limited = self.codings.0.iter().flatten().filter(|own| own.band() == Some(band));
        let shared = limited.try_fold(ModeSet::ALL, |all, own| all.shared_with(own.modes, band));
        let shared = shared.filter(|&modes| modes != ModeSet::ALL);
        shared.map_or(NO_MODE_REQUEST, |modes| modes.highest(band))
    }
}
