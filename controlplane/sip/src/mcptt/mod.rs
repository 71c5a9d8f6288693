//! What TS 24.379 adds to SIP: feature tags, warnings and XML bodies.

mod info;
mod lists;
mod location;
mod mbms;
mod presence;
mod protection;
mod referral;
#[doc(hidden)]
pub mod xml;

pub use info::Info;
pub use lists::{Attendee, Conference, Regroup, ResourceList};
pub use location::{Location, Position};
pub use mbms::{BearerAnnouncement, BearerUsage};
pub use presence::{ClientSettings, Presence, Standing, Tuple};
#[doc(hidden)]
pub use protection::{XmlFault, XmlKeys, XmlProtection};

use crate::body::Part;
use crate::{Malformed, Message, header};

/// The user part of the participating function's public service identity.
pub const FUNCTION: &str = "mcptt";
/// The user part of the identity at which a session is pre-established.
pub const PRE_ESTABLISHED: &str = "mcptt-session";
/// The IMS communication service identifier of MCPTT.
pub const SERVICE: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
/// The URI that stands for a user who asked for privacy (RFC 3323).
pub const ANONYMOUS: &str = "sip:anonymous@anonymous.invalid";
/// The two feature tags, as they follow a Contact's URI.
pub const FEATURE_TAGS: &str =
    ";+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";

/// One of the XML bodies.
pub trait Body: Sized {
    /// The body's media type.
    const MEDIA_TYPE: &str;

    /// Reads the body, whatever its prefixes, order and wrapping.
    fn parse(bytes: &[u8]) -> Result<Self, Malformed>;

    /// Writes the body, in the schema's order.
    fn to_xml(&self) -> String;

    /// Writes the body for [`Message::with_parts`].
    fn part(&self) -> Part {
        (Self::MEDIA_TYPE, self.to_xml())
    }
}

impl Message {
    /// The body or part of one kind, if there is one.
    pub fn read<B: Body>(&self) -> Result<Option<B>, Malformed> {
        self.part(B::MEDIA_TYPE)?.map(B::parse).transpose()
    }

    /// Adds the Accept-Contact headers that route a request to MCPTT clients and servers.
    #[must_use]
    pub fn with_mcptt_routing(self) -> Self {
        self.with_each(
            "Accept-Contact",
            header::split(FEATURE_TAGS, ';').map(|tag| format!("*;{tag};require;explicit")),
        )
    }

    /// Adds a Warning header (4.4). The standard's own texts begin with their number.
    #[must_use]
    pub fn with_warning(self, host: &str, text: &str) -> Self {
        self.with("Warning", format_args!("399 {host} {}", header::quote(text)))
    }

    /// The text of the first Warning header.
    pub fn warning(&self) -> Option<String> {
        let quoted = self.header("Warning")?.splitn(3, ' ').nth(2)?;
        header::parameter(&format!("warning;text={quoted}"), "text")
    }
}
