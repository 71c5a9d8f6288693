//! The entries of a worker's ring. Both ends are in one process, so this format is neither stored nor sent.

use crate::table::{CallId, Format, Subject, Tier};

/// The most bytes of a subject's name that are kept. No ID that a floor message can carry is longer.
const LONGEST_NAME: usize = 255;
/// The most constituents that are kept, and twice the most agencies. Such an entry still fits a worker's stage.
const LONGEST_LIST: usize = 32;
/// The bit of a voice entry's detail that marks it as protected from end to end.
pub(super) const END_TO_END: u8 = 0x80;

/// Who has a talk burst.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Talker<'a> {
    /// Its MCPTT ID. It is empty if a partner system did not give it.
    pub user: &'a str,
    /// The functional alias that it acts under.
    pub alias: Option<&'a str>,
    /// Its priority, or its call's if that is higher.
    pub tier: Tier,
    /// Where it is, as TS 23.032 writes it.
    pub position: Option<[u8; 6]>,
}

/// Something that has happened in one of a worker's calls. A seat names a talker within its call.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each variant's text says what its fields are")]
pub enum Entry<'a> {
    /// A seat's talk burst has begun, in this call and for this subject.
    Began { seat: u32, call: CallId, subject: Subject, talker: Talker<'a> },
    /// A seat's RTP packet, whose header has twelve bytes. If it is protected from end to end, it is as it came.
    Voice { seat: u32, format: Format, is_end_to_end: bool, packet: &'a [u8] },
    /// The priority of the call's running bursts has risen.
    Raised(Tier),
    /// A seat's burst has ended, or without a seat all of the call's. So many of the call's packets found no room.
    Ended { seat: Option<u32>, lost_packets: u32 },
    /// Entries of any of the worker's calls have been lost, so none of its running bursts can be followed.
    Interrupted,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// The time of the entries that follow, in the place of a slot and a seat.
    Time,
    Began,
    Voice,
    Raised,
    Ended,
    Closed,
    Interrupted,
}

/// What each entry begins with.
#[derive(Clone, Copy)]
pub(super) struct Head {
    pub(super) kind: Kind,
    /// A priority, or a format.
    pub(super) detail: u8,
    pub(super) slot: u32,
    pub(super) seat: u32,
}

impl Head {
    pub(super) const LEN: usize = 12;

    pub(super) fn time(millis: u64) -> Self {
        Self { kind: Kind::Time, detail: 0, slot: (millis >> 32) as u32, seat: millis as u32 }
    }

    pub(super) fn millis(self) -> u64 {
        u64::from(self.slot) << 32 | u64::from(self.seat)
    }

    #[inline(always)]
    pub(super) fn to_bytes(self, body_len: usize) -> [u8; Self::LEN] {
        let ([a, b], [c, d, e, f], [g, h, i, j]) =
            ((body_len as u16).to_le_bytes(), self.slot.to_le_bytes(), self.seat.to_le_bytes());
        [self.kind as u8, self.detail, a, b, c, d, e, f, g, h, i, j]
    }

    /// Takes the next entry's head and body from some bytes.
    pub(super) fn read<'a>(bytes: &mut &'a [u8]) -> Option<(Self, &'a [u8])> {
        use Kind::*;
        let (&[kind, detail, a, b, c, d, e, f, g, h, i, j], rest) = bytes.split_first_chunk()?;
        let kind =
            *[Time, Began, Voice, Raised, Ended, Closed, Interrupted].get(usize::from(kind))?;
        let (slot, seat) = (u32::from_le_bytes([c, d, e, f]), u32::from_le_bytes([g, h, i, j]));
        let body;
        (body, *bytes) = rest.split_at_checked(u16::from_le_bytes([a, b]).into())?;
        Some((Self { kind, detail, slot, seat }, body))
    }

    /// The entry that it makes with its body. A time is none.
    pub(super) fn entry(self, body: &[u8]) -> Option<Entry<'_>> {
        let Self { kind, detail, seat, .. } = self;
        let tier = || [Tier::Normal, Tier::ImminentPeril, Tier::Emergency].get(usize::from(detail));
        let lost_packets = || body.first_chunk().copied().map(u32::from_le_bytes);
        Some(match kind {
            Kind::Time => return None,
            Kind::Voice => Entry::Voice {
                seat,
                format: *Format::SUPPORTED.get(usize::from(detail & !END_TO_END))?,
                is_end_to_end: detail & END_TO_END != 0,
                packet: body,
            },
            Kind::Began => {
                let (&call, mut rest) = body.split_first_chunk()?;
                let mut field = || {
                    let len = *rest.split_off_first()?;
                    rest.split_off(..usize::from(len))
                };
                let position = field()?.try_into().ok();
                let mut texts = std::iter::from_fn(|| str::from_utf8(field()?).ok());
                let [user, alias, group, caller] = [(); 4].map(|()| texts.next());
                let subject = Subject {
                    group: group?.into(),
                    private_caller: caller.filter(|own| !own.is_empty()).map(Into::into),
                    agencies: texts
                        .by_ref()
                        .take_while(|own| !own.is_empty())
                        .map(Into::into)
                        .collect(),
                    constituents: texts.map(Into::into).collect(),
                    withholds_voice: false,
                };
                let alias = alias.filter(|own| !own.is_empty());
                let talker = Talker { user: user?, alias, tier: *tier()?, position };
                Entry::Began { seat, call: CallId(u64::from_le_bytes(call)), subject, talker }
            }
            Kind::Raised => Entry::Raised(*tier()?),
            Kind::Ended => Entry::Ended { seat: Some(seat), lost_packets: lost_packets()? },
            Kind::Closed => Entry::Ended { seat: None, lost_packets: lost_packets()? },
            Kind::Interrupted => Entry::Interrupted,
        })
    }
}

/// A call's subject, laid out on the control side so that its worker has only to copy it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Label {
    pub(super) names: Box<[u8]>,
    /// Whether the call's voice is recorded.
    pub(crate) has_voice: bool,
}

impl Label {
    pub(crate) fn new(subject: &Subject, recorded: super::Recorded) -> Self {
        let (caller, mut names) = (subject.private_caller.as_deref(), Vec::new());
        // An empty name ends the agencies.
        let [agencies, constituents] =
            [&subject.agencies, &subject.constituents].map(|list| list.iter().map(String::as_str));
        let lists =
            agencies.take(LONGEST_LIST / 2).chain([""]).chain(constituents.take(LONGEST_LIST));
        for name in [subject.group.as_str(), caller.unwrap_or_default()].into_iter().chain(lists) {
            let name = &name[..name.floor_char_boundary(LONGEST_NAME)];
            names.push(name.len() as u8);
            names.extend(name.bytes());
        }
        let has_voice = recorded == super::Recorded::Voice && !subject.withholds_voice;
        Self { names: names.into(), has_voice }
    }
}
