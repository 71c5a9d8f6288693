//! The RTCP APP messages of TS 24.380: their common framing (8.1), and one module for each protocol.

pub mod floor;
pub mod mbms;
pub mod session;

use crate::cursor::Reader;
use crate::rtp::Ssrc;
use crate::{Error, Writer, rtcp};

/// Where the SSRC is in an emitted message, for senders that address one message to many.
pub const SSRC_OFFSET: usize = 4;
/// The subtype bit that asks for an acknowledgement.
const ACK_REQUIRED: u8 = 0x10;
/// Fields from this ID up have a two-octet length (8.1.3).
const FIRST_LONG_FIELD: u8 = 192;

/// Defines an enum of wire codes with its conversion from a number.
macro_rules! codes {
    ($(#[$doc:meta])* $name:ident: $repr:ty { $($(#[$each:meta])* $variant:ident = $code:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name { $($(#[$each])* $variant = $code,)* }

        impl $name {
            /// The value with this number on the wire, if there is one.
            pub fn from_code(code: $repr) -> Option<Self> {
                match code { $($code => Some(Self::$variant),)* _ => None }
            }
        }
    };
}
use codes;

/// One message, whose fields are known to lie within it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    /// The protocol: [`floor::NAME`], [`session::NAME`] or [`mbms::NAME`].
    pub name: [u8; 4],
    /// The kind of message, without the acknowledgement bit.
    pub subtype: u8,
    /// Whether the sender wants an acknowledgement.
    pub ack_required: bool,
    /// The receiver's `mc_floor_ssrc` if that was negotiated, otherwise the sender's own SSRC.
    pub ssrc: Ssrc,
    fields: &'a [u8],
}

impl<'a> Message<'a> {
    /// Reads an RTCP packet. One that is not an APP packet is `None`.
    pub fn parse(packet: rtcp::Packet<'a>) -> Result<Option<Self>, Error> {
        if packet.packet_type != rtcp::APP {
            return Ok(None);
        }
        let mut reader = Reader(packet.body);
        let (ssrc, name) = (Ssrc(reader.u32()?), reader.array()?);
        let (subtype, ack_required) =
            (packet.count & !ACK_REQUIRED, packet.count & ACK_REQUIRED != 0);
        let message = Self { name, subtype, ack_required, ssrc, fields: reader.0 };
        while !reader.0.is_empty() {
            match next_field(name, &mut reader) {
                // Another application's data, such as a phone's ping, has a form of its own.
                Err(_) if !name.starts_with(b"MC") => return Ok(None),
                field => _ = field?,
            }
        }
        Ok(Some(message))
    }

    /// Each field's ID and value, in wire order.
    pub fn raw_fields(&self) -> impl Iterator<Item = (u8, &'a [u8])> + use<'a> {
        let (name, mut reader) = (self.name, Reader(self.fields));
        std::iter::from_fn(move || next_field(name, &mut reader).ok())
    }
}

/// The well-formed messages of a datagram, up to the first fault.
pub fn messages(datagram: &[u8]) -> impl Iterator<Item = Message<'_>> {
    rtcp::packets(datagram).map_while(|packet| packet.and_then(Message::parse).ok()).flatten()
}

fn next_field<'a>(name: [u8; 4], reader: &mut Reader<'a>) -> Result<(u8, &'a [u8]), Error> {
    let before = reader.0.len();
    let id = reader.u8()?;
    let mut len =
        usize::from(if id < FIRST_LONG_FIELD { reader.u8()?.into() } else { reader.u16()? });
    if name == floor::NAME {
        len = floor::true_length(id, len, reader.0);
    }
    let value = reader.take(len)?;
    let used = before - reader.0.len();
    reader.take(used.next_multiple_of(4) - used)?;
    Ok((id, value))
}

/// Writes one message, field by field.
#[derive(Debug)]
pub struct Builder<'a, 'b> {
    out: &'a mut Writer<'b>,
    start: usize,
}

impl<'a, 'b> Builder<'a, 'b> {
    /// Starts a message. It is complete after every call.
    pub fn new(out: &'a mut Writer<'b>, name: [u8; 4], subtype: u8, ack: bool, ssrc: Ssrc) -> Self {
        let start = out.position();
        let ack = if ack { ACK_REQUIRED } else { 0 };
        out.u8(0x80 | ack | subtype & 0x0f).u8(rtcp::APP).u16(2).u32(ssrc.0).bytes(&name);
        Self { out, start }
    }

    /// Adds a field as it was received.
    pub fn raw(&mut self, id: u8, value: &[u8]) -> &mut Self {
        self.field(id, |out| out.bytes(value))
    }

    /// Adds the field that `value` writes, or leaves it out if it is too long for its length octet.
    fn field(
        &mut self,
        id: u8,
        value: impl for<'w> FnOnce(&'w mut Writer<'b>) -> &'w mut Writer<'b>,
    ) -> &mut Self {
        let start = self.out.position();
        let long = id >= FIRST_LONG_FIELD;
        let value_start =
            if long { self.out.u8(id).u16(0) } else { self.out.u8(id).u8(0) }.position();
        let len = value(self.out).position() - value_start;
        match u8::try_from(len) {
            _ if long => self.out.patch(start + 1, &(len as u16).to_be_bytes()),
            Ok(len) => self.out.patch(start + 1, &[len]),
            Err(_) => self.out.truncate(start),
        }
        let size = self.out.position() - self.start;
        for _ in size..size.next_multiple_of(4) {
            self.out.u8(0);
        }
        let words = size.div_ceil(4).saturating_sub(1) as u16;
        self.out.patch(self.start + 2, &words.to_be_bytes());
        self
    }
}
