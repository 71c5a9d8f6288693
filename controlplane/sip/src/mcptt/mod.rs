//! What TS 24.379 adds to SIP: feature tags, warnings and XML bodies.

mod bearer;
mod info;
mod xml;

pub use bearer::{BearerAnnouncement, BearerUsage};
pub use info::Info;

use crate::{Message, header};

/// The IMS communication service identifier of MCPTT.
pub const SERVICE: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
/// Stands for a user who asked for privacy (RFC 3323).
pub const ANONYMOUS: &str = "sip:anonymous@anonymous.invalid";
/// The two feature tags, as they follow a Contact's URI.
pub const FEATURE_TAGS: &str =
    ";+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";

impl Message {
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
