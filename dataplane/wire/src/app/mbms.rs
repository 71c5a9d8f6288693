//! MBMS subchannel control (TS 24.380 8.4), which tells clients where a group is multicast.

use super::{Builder, Message, codes};
use crate::cursor::Reader;
use crate::rtp::Ssrc;
use crate::{Error, Writer};
use std::net::IpAddr;

/// The APP name of this protocol.
pub const NAME: [u8; 4] = *b"MCMC";

codes! {
    /// What a message is.
    Kind: u8 {
        /// The group's conversation is on a subchannel.
        MapGroupToBearer = 0,
        /// The group's conversation has left its subchannel.
        UnmapGroupToBearer = 1,
    }
}

/// Where a group's voice and floor messages are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subchannel {
    /// The audio m-line of the bearer announcement, from 1.
    pub audio_line: u8,
    /// The floor control m-line and its port, if there is one.
    pub floor: Option<(u8, u16)>,
    /// The port of the voice.
    pub audio_port: u16,
    /// The multicast address.
    pub address: IpAddr,
}

/// A field (8.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Field<'a> {
    /// The subchannel.
    Subchannel(Subchannel),
    /// The bearer: a service ID, optionally with a PLMN.
    Tmgi(&'a [u8]),
    /// The group's ID.
    Group(&'a str),
}

impl<'a> Field<'a> {
    /// Reads one field. An unknown ID is [`Error::Invalid`].
    pub fn parse(id: u8, value: &'a [u8]) -> Result<Self, Error> {
        let mut value = Reader(value);
        Ok(match id {
            0 => {
                let [lines, version] = value.array()?;
                let mut port = || u16::try_from(value.u32()?).map_err(|_| Error::Invalid);
                let floor = if lines & 0x0f == 0 { None } else { Some((lines & 0x0f, port()?)) };
                let audio_port = port()?;
                let address = match version >> 4 {
                    0 => value.array::<4>()?.into(),
                    1 => value.array::<16>()?.into(),
                    _ => return Err(Error::Invalid),
                };
                Self::Subchannel(Subchannel { audio_line: lines >> 4, floor, audio_port, address })
            }
            1 => Self::Tmgi(value.0),
            2 => Self::Group(value.text()?),
            _ => return Err(Error::Invalid),
        })
    }
}

impl<'a> Message<'a> {
    /// What kind of subchannel control message this is, if it is one that we know.
    pub fn mbms_kind(&self) -> Option<Kind> {
        Kind::from_code(self.subtype).filter(|_| self.name == NAME)
    }

    /// The fields of a subchannel control message. Unknown and badly formed ones are skipped.
    pub fn mbms_fields(&self) -> impl Iterator<Item = Field<'a>> + use<'a> {
        self.raw_fields().filter_map(|(id, value)| Field::parse(id, value).ok())
    }
}

/// Writes a Map Group To Bearer message.
pub fn emit_map(ssrc: Ssrc, group: &str, tmgi: &[u8], subchannel: &Subchannel, out: &mut Writer) {
    let mut message = Builder::new(out, NAME, Kind::MapGroupToBearer as u8, false, ssrc);
    message.raw(2, group.as_bytes()).raw(1, tmgi).field(0, |out| {
        let floor_line = subchannel.floor.map_or(0, |(line, _)| line);
        out.u8(subchannel.audio_line << 4 | floor_line)
            .u8(u8::from(subchannel.address.is_ipv6()) << 4);
        if let Some((_, port)) = subchannel.floor {
            out.u32(port.into());
        }
        out.u32(subchannel.audio_port.into());
        match subchannel.address {
            IpAddr::V4(address) => out.bytes(&address.octets()),
            IpAddr::V6(address) => out.bytes(&address.octets()),
        }
    });
}

/// Writes an Unmap Group To Bearer message.
pub fn emit_unmap(ssrc: Ssrc, group: &str, out: &mut Writer) {
    Builder::new(out, NAME, Kind::UnmapGroupToBearer as u8, false, ssrc).raw(2, group.as_bytes());
}
