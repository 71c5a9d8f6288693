//! The MBMS usage body (TS 24.379 clause 14).

use super::Body;
use super::xml::{self, PROLOGUE, leaf};
use crate::Malformed;

const NAMESPACE: &str = "urn:3gpp:ns:mcpttMbmsUsage:1.0";
/// The QoS class of mission-critical voice.
const QCI: u8 = 65;
/// The service area that stands for the whole network, which is all that IP multicast knows.
const WHOLE_NETWORK: &str = "0000";

/// A multicast bearer that a client may listen to. Its addresses are in the SDP beside it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BearerAnnouncement {
    /// The bearer's name, in hexadecimal.
    pub tmgi: String,
    /// The m-line of the bearer's general-purpose subchannel, from 1.
    pub control_line: u8,
}

/// What a server and client say about bearers.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BearerUsage {
    /// The server offers a bearer.
    Announcement(BearerAnnouncement),
    /// The client has started or stopped listening.
    Status {
        /// Whether the client now listens.
        listening: bool,
        /// The bearers' names, in hexadecimal.
        tmgis: Vec<String>,
    },
}

impl Body for BearerUsage {
    const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-mbms-usage-info+xml";

    fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        xml::read(bytes, NAMESPACE, "mcptt-mbms-usage-info", |root| {
            if let Some(announcement) = root.find("announcement") {
                let tmgi = announcement.value("TMGI").ok_or("the announcement has no TMGI")?;
                let control_line =
                    announcement.value("GPMS").and_then(|line| line.parse().ok()).unwrap_or(0);
                return Ok(Self::Announcement(BearerAnnouncement { tmgi, control_line }));
            }
            let status = root
                .find("mbms-listening-status")
                .ok_or("the MBMS body has no announcement or listening status")?;
            let listening = match status.value("mbms-listening-status").as_deref() {
                Some("listening") => true,
                Some("not-listening") => false,
                _ => return Err("mbms-listening-status is not listening or not-listening".into()),
            };
            Ok(Self::Status {
                listening,
                tmgis: status.all("TMGI").map(|tmgi| tmgi.text()).collect(),
            })
        })
    }

    fn to_xml(&self) -> String {
        let content = match self {
            Self::Announcement(BearerAnnouncement { tmgi, control_line }) => format!(
                "<announcement>{}{}<mbms-service-areas>{}</mbms-service-areas>{}</announcement>",
                leaf("TMGI", tmgi),
                leaf("QCI", QCI),
                leaf("mbms-service-area-id", WHOLE_NETWORK),
                leaf("GPMS", control_line),
            ),
            Self::Status { listening, tmgis } => format!(
                "<mbms-listening-status>{}{}{}</mbms-listening-status>",
                leaf(
                    "mbms-listening-status",
                    if *listening { "listening" } else { "not-listening" }
                ),
                leaf("general-purpose", true),
                tmgis.iter().map(|tmgi| leaf("TMGI", tmgi)).collect::<String>(),
            ),
        };
        format!(
            "{PROLOGUE}<mcptt-mbms-usage-info xmlns=\"{NAMESPACE}\">{content}<version>1</version></mcptt-mbms-usage-info>"
        )
    }
}
