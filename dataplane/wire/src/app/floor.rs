//! Floor control messages (TS 24.380 8.2).

use super::{Builder, Message, codes};
use crate::cursor::Reader;
use crate::rtp::Ssrc;
use crate::{Error, Writer};
use std::ops::BitOr;

/// The APP name of floor control.
pub const NAME: [u8; 4] = *b"MCPT";
/// The last field ID of Release 13. Some clients of that age drop a message with a later one.
pub const LAST_LEGACY_FIELD: u8 = 14;
/// The queue position of someone who is not queued.
pub const NOT_QUEUED: u8 = 254;

codes! {
    /// What a message is (8.2.2).
    Kind: u8 {
        /// A participant asks to talk.
        Request = 0,
        /// The server lets a participant talk.
        Granted = 1,
        /// Someone else talks.
        Taken = 2,
        /// The request is refused.
        Deny = 3,
        /// A participant has finished, or withdraws its request.
        Release = 4,
        /// Nobody talks.
        Idle = 5,
        /// The talker must stop.
        Revoke = 6,
        /// An authorised participant asks that a talker be stopped.
        RevokeRequest = 7,
        /// A participant asks for its place in the queue.
        QueuePositionRequest = 8,
        /// A participant's place in the queue, sent when it asks and when it is queued.
        QueuePositionInfo = 9,
        /// Acknowledges a message that asked for it.
        Ack = 10,
        /// A listener stops or resumes its copy of the voice.
        FlowControl = 11,
        /// A participant cancels queued requests, or the server reports on that.
        QueuedRequests = 14,
        /// One of several talkers has finished.
        ReleaseMultiTalker = 15,
    }
}

codes! {
    /// Why a request is refused (8.2.6.2).
    DenyCause: u16 {
        /// Someone else has the floor.
        FloorTaken = 1,
        /// The server failed.
        InternalError = 2,
        /// Nobody else is in the call.
        OnlyParticipant = 3,
        /// The retry-after time is still running.
        RetryLater = 4,
        /// The participant may only listen.
        ReceiveOnly = 5,
        /// The server has no resources.
        NoResources = 6,
        /// The queue is full.
        QueueFull = 7,
        /// Any other reason.
        Other = 255,
    }
}

codes! {
    /// Why a talker must stop (8.2.10.2).
    RevokeCause: u16 {
        /// Nobody else is in the call.
        OnlyParticipant = 1,
        /// The talk limit has passed.
        TooLong = 2,
        /// The participant sends voice without the floor.
        NoPermission = 3,
        /// A more important request came.
        Preempted = 4,
        /// The server has no resources.
        NoResources = 6,
        /// An authorised participant asked for the revocation.
        ByAnotherClient = 7,
    }
}

codes! {
    /// What a Queued Floor Requests message is for.
    QueuePurpose: u16 {
        /// Asks to cancel queued requests.
        Cancel = 0,
        /// Tells the asker what was done.
        Result = 1,
        /// Tells a participant that its request is gone.
        Notification = 2,
    }
}

codes! {
    /// The outcome of cancelling queued requests.
    QueueResult: u16 {
        /// All the named requests are gone.
        Removed = 0,
        /// The asker may not do this.
        NotAuthorised = 1,
        /// Nothing was queued.
        QueueEmpty = 2,
        /// None of the named users was queued.
        NoneQueued = 3,
        /// Some of the named users were not queued.
        SomeNotQueued = 5,
    }
}

/// The Floor Indicator's bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Indicator(pub u16);

impl Indicator {
    /// An ordinary call.
    pub const NORMAL: Self = Self(0x8000);
    /// A broadcast call.
    pub const BROADCAST: Self = Self(0x4000);
    /// An emergency.
    pub const EMERGENCY: Self = Self(0x1000);
    /// Imminent peril.
    pub const IMMINENT_PERIL: Self = Self(0x0800);
    /// Queueing is supported.
    pub const QUEUEING: Self = Self(0x0400);
    /// The message is about the overriding talker of a dual floor.
    pub const DUAL_FLOOR: Self = Self(0x0200);
    /// A multi-talker group.
    pub const MULTI_TALKER: Self = Self(0x0080);

    /// Whether any of `bits` is set.
    pub fn has(self, bits: Self) -> bool {
        self.0 & bits.0 != 0
    }

    /// These bits if `condition` holds, otherwise none.
    pub fn when(self, condition: bool) -> Self {
        if condition { self } else { Self(0) }
    }
}

impl BitOr for Indicator {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Where a participant is: a type octet and its data. The default is "not provided".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Location([u8; 8]);

impl Location {
    const COORDINATES: u8 = 6;

    /// Reads the type octet and data at the front of `bytes`.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let len = Self::len_of(Reader(bytes).u8()?).ok_or(Error::Invalid)?;
        let mut location = Self::default();
        Writer::new(&mut location.0).bytes(Reader(bytes).take(len)?);
        Ok(location)
    }

    /// A location of latitude and longitude, in three octets each (TS 23.032).
    pub fn from_coordinates([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self([Self::COORDINATES, a, b, c, d, e, f, 0])
    }

    /// Latitude and longitude, if the location is of that type.
    pub fn coordinates(&self) -> Option<[u8; 6]> {
        let [kind, coordinates @ .., _] = self.0;
        (kind == Self::COORDINATES).then_some(coordinates)
    }

    /// The type octet and data.
    pub fn as_bytes(&self) -> &[u8] {
        Self::len_of(self.0[0]).and_then(|len| self.0.get(..len)).unwrap_or_default()
    }

    /// Whether the location is anything but "not provided".
    pub fn is_known(&self) -> bool {
        self.0[0] != 0
    }

    fn len_of(kind: u8) -> Option<usize> {
        [1, 8, 6, 4, 3, 2, 7, 3].get(usize::from(kind)).copied()
    }
}

/// A counted list of URIs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uris<'a> {
    count: u8,
    entries: &'a [u8],
    /// Whether an entry's length takes two octets, and not one. Implementations differ.
    wide: bool,
}

impl<'a> Uris<'a> {
    fn parse(mut value: Reader<'a>) -> Result<Self, Error> {
        let count = value.u8()?;
        let wide = count > 0 && value.0.first() == Some(&0);
        [wide, false]
            .map(|wide| Self { count, entries: value.0, wide })
            .into_iter()
            .find(|list| list.iter().count() == usize::from(count))
            .ok_or(Error::Truncated)
    }

    /// The URIs in order.
    pub fn iter(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        let (wide, mut reader) = (self.wide, Reader(self.entries));
        (0..self.count).map_while(move |_| {
            let len = if wide { reader.u16().ok()? } else { reader.u8().ok()?.into() };
            Reader(reader.take(len.into()).ok()?).text().ok()
        })
    }
}

/// The path of a message between servers (6.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrackInfo<'a> {
    /// Whether the participant can be queued.
    pub queueing: bool,
    /// The participant's type.
    pub participant_type: &'a str,
    /// One reference for each hop, big-endian.
    pub references: &'a [[u8; 4]],
}

/// A field (8.2.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Field<'a> {
    /// Floor priority; 0 is the lowest.
    Priority(u8),
    /// How many seconds the talker has.
    Duration(u16),
    /// A [`DenyCause`] or [`RevokeCause`], and optional text.
    RejectCause(u16, &'a str),
    /// Position from 1, or [`NOT_QUEUED`]; then priority.
    QueueInfo(u8, u8),
    /// The talker's MCPTT ID.
    GrantedParty(&'a str),
    /// Whether the receiver may ask for the floor.
    PermissionToRequest(bool),
    /// An MCPTT ID.
    UserId(&'a str),
    /// How many requests are queued.
    QueueSize(u16),
    /// The Message Sequence Number, which orders Floor Taken and Floor Idle.
    Sequence(u16),
    /// A queued user's MCPTT ID.
    QueuedUserId(&'a str),
    /// Who acknowledges: 0 a participant, 2 the controlling function.
    Source(u16),
    /// The path between servers.
    TrackInfo(TrackInfo<'a>),
    /// The subtype that is acknowledged.
    MessageType(u8),
    /// The kind of call.
    Indicator(Indicator),
    /// The SSRC of the talker's voice.
    AudioSsrc(Ssrc),
    /// All talkers.
    GrantedUsers(Uris<'a>),
    /// All talkers' SSRCs, big-endian.
    Ssrcs(&'a [[u8; 4]]),
    /// The talker's functional alias.
    Alias(&'a str),
    /// All talkers' aliases.
    Aliases(Uris<'a>),
    /// The talker's location.
    Location(Location),
    /// What a Queued Floor Requests message is for, as a [`QueuePurpose`].
    QueuePurpose(u16),
    /// The users whose requests are meant.
    QueuedUsers(Uris<'a>),
    /// The outcome of a cancellation, as a [`QueueResult`].
    QueueResult(u16),
    /// Whether the listener's voice is to resume (true) or stop (false).
    MediaFlow(bool),
    /// The talker who is to be stopped.
    RevokeUser(&'a str),
}

/// The fields that hold a list of URIs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UriList {
    /// The list of [`Field::GrantedUsers`].
    GrantedUsers = 15,
    /// The list of [`Field::Aliases`].
    Aliases = 18,
    /// The list of [`Field::QueuedUsers`].
    QueuedUsers = 22,
}

/// A field's ID in the current numbering. Early Release 13 numbered its fields from 102.
fn current_id(id: u8) -> u8 {
    match id {
        102..=106 => id - 102,
        108..=116 => id - 103,
        id => id,
    }
}

/// A field's real length. MCOP leaves the participant type out of a Track Info's length, which
/// makes that length odd.
pub(super) fn true_length(id: u8, declared: usize, value: &[u8]) -> usize {
    match (current_id(id), value) {
        (11, &[_, type_len, ..]) if declared % 2 == 1 => {
            declared + 1 + usize::from(type_len).next_multiple_of(4)
        }
        _ => declared,
    }
}

impl<'a> Field<'a> {
    /// Reads one field. An unknown ID is [`Error::Invalid`].
    pub fn parse(id: u8, value: &'a [u8]) -> Result<Self, Error> {
        let mut value = Reader(value);
        Ok(match current_id(id) {
            0 => Self::Priority(value.u8()?),
            1 => Self::Duration(value.u16()?),
            2 => Self::RejectCause(value.u16()?, value.text().unwrap_or_default()),
            3 => Self::QueueInfo(value.u8()?, value.u8()?),
            4 => Self::GrantedParty(value.text()?),
            5 => Self::PermissionToRequest(value.u16()? != 0),
            6 => Self::UserId(value.text()?),
            7 => Self::QueueSize(value.u16()?),
            8 => Self::Sequence(value.u16()?),
            9 => Self::QueuedUserId(value.text()?),
            10 => Self::Source(value.u16()?),
            11 => {
                let (queueing, len) = (value.u8()? != 0, usize::from(value.u8()?));
                let participant_type = Reader(value.take(len)?).text()?;
                value.take(len.next_multiple_of(4) - len)?;
                Self::TrackInfo(TrackInfo {
                    queueing,
                    participant_type,
                    references: value.0.as_chunks().0,
                })
            }
            12 => Self::MessageType(value.u8()? & 0x0f),
            13 => Self::Indicator(Indicator(value.u16()?)),
            14 => Self::AudioSsrc(Ssrc(value.u32()?)),
            15 => Self::GrantedUsers(Uris::parse(value)?),
            16 => {
                // Implementations put one or two spare octets after the count, so read from the end.
                let count = usize::from(value.u8()?);
                value.take(value.0.len().checked_sub(4 * count).ok_or(Error::Truncated)?)?;
                Self::Ssrcs(value.0.as_chunks().0)
            }
            17 => Self::Alias(value.text()?),
            18 => Self::Aliases(Uris::parse(value)?),
            19 => Self::Location(Location::parse(value.0)?),
            21 => Self::QueuePurpose(value.u16()?),
            22 => Self::QueuedUsers(Uris::parse(value)?),
            23 => Self::QueueResult(value.u16()?),
            24 => Self::MediaFlow(value.u16()? & 0x8000 != 0),
            25 => Self::RevokeUser(value.text()?),
            _ => return Err(Error::Invalid),
        })
    }
}

impl<'a> Message<'a> {
    /// What kind of floor control message this is, if it is one that we know.
    pub fn floor_kind(&self) -> Option<Kind> {
        Kind::from_code(self.subtype).filter(|_| self.name == NAME)
    }

    /// The fields of a floor control message. Unknown and badly formed ones are skipped (8.1.4).
    pub fn floor_fields(&self) -> impl Iterator<Item = Field<'a>> + use<'a> {
        self.raw_fields().filter_map(|(id, value)| Field::parse(id, value).ok())
    }
}

/// The value of the first field of one kind in a floor control message.
///
/// `floor_field!(message, Priority)` is an `Option<u8>`.
#[macro_export]
macro_rules! floor_field {
    ($message:expr, $variant:ident) => {
        $message.floor_fields().find_map(|field| match field {
            $crate::app::floor::Field::$variant(value) => Some(value),
            _ => None,
        })
    };
}

impl<'a, 'b> Builder<'a, 'b> {
    /// Starts a floor control message that asks for no acknowledgement.
    pub fn floor(out: &'a mut Writer<'b>, kind: Kind, ssrc: Ssrc) -> Self {
        Self::new(out, NAME, kind as u8, false, ssrc)
    }

    /// Adds a floor control field.
    pub fn with(&mut self, field: Field) -> &mut Self {
        match field {
            Field::Priority(priority) => self.raw(0, &[priority, 0]),
            Field::Duration(seconds) => self.raw(1, &seconds.to_be_bytes()),
            Field::RejectCause(cause, text) => {
                self.field(2, |out| out.u16(cause).bytes(text.as_bytes()))
            }
            Field::QueueInfo(position, priority) => self.raw(3, &[position, priority]),
            Field::GrantedParty(uri) => self.raw(4, uri.as_bytes()),
            Field::PermissionToRequest(may) => self.raw(5, &[0, may.into()]),
            Field::UserId(uri) => self.raw(6, uri.as_bytes()),
            Field::QueueSize(size) => self.raw(7, &size.to_be_bytes()),
            Field::Sequence(number) => self.raw(8, &number.to_be_bytes()),
            Field::QueuedUserId(uri) => self.raw(9, uri.as_bytes()),
            Field::Source(source) => self.raw(10, &source.to_be_bytes()),
            Field::TrackInfo(info) => self.field(11, |out| {
                let len = info.participant_type.len();
                out.u8(info.queueing.into()).u8(len as u8).bytes(info.participant_type.as_bytes());
                (len..len.next_multiple_of(4))
                    .fold(out, |out, _| out.u8(0))
                    .bytes(info.references.as_flattened())
            }),
            Field::MessageType(subtype) => self.raw(12, &[subtype, 0]),
            Field::Indicator(bits) => self.raw(13, &bits.0.to_be_bytes()),
            Field::AudioSsrc(ssrc) => self.field(14, |out| out.u32(ssrc.0).u16(0)),
            Field::GrantedUsers(list) => self.with_uris(UriList::GrantedUsers, list.iter()),
            Field::Ssrcs(list) => {
                self.field(16, |out| out.u8(list.len() as u8).u8(0).bytes(list.as_flattened()))
            }
            Field::Alias(uri) => self.raw(17, uri.as_bytes()),
            Field::Aliases(list) => self.with_uris(UriList::Aliases, list.iter()),
            Field::Location(location) => self.raw(19, location.as_bytes()),
            Field::QueuePurpose(purpose) => self.raw(21, &purpose.to_be_bytes()),
            Field::QueuedUsers(list) => self.with_uris(UriList::QueuedUsers, list.iter()),
            Field::QueueResult(result) => self.raw(23, &result.to_be_bytes()),
            Field::MediaFlow(resume) => self.raw(24, &[u8::from(resume) << 7, 0]),
            Field::RevokeUser(uri) => self.raw(25, uri.as_bytes()),
        }
    }

    /// Adds a list of URIs, unless it is longer than the 255 octets that a field holds.
    pub fn with_uris<'u>(
        &mut self,
        list: UriList,
        uris: impl Iterator<Item = &'u str>,
    ) -> &mut Self {
        self.field(list as u8, |out| {
            counted(out, uris, |out, uri| _ = out.u8(uri.len() as u8).bytes(uri.as_bytes()))
        })
    }

    /// Adds the List of Locations, in the order of the List of Granted Users.
    pub fn with_locations(&mut self, locations: impl Iterator<Item = Location>) -> &mut Self {
        self.field(20, |out| {
            counted(out, locations, |out, location| _ = out.bytes(location.as_bytes()))
        })
    }
}

fn counted<'w, 'b, T>(
    out: &'w mut Writer<'b>,
    items: impl Iterator<Item = T>,
    emit: impl Fn(&mut Writer, T),
) -> &'w mut Writer<'b> {
    let start = out.position();
    out.u8(0);
    let count = items.map(|item| emit(out, item)).count();
    out.patch(start, &[count as u8]);
    out
}
