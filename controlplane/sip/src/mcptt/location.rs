//! The location body (TS 24.379 F.3).

use super::Body;
use super::xml::{self, Element, PROLOGUE, escaped, leaf};
use crate::Malformed;

const NAMESPACE: &str = "urn:3gpp:ns:mcpttLocationInfo:1.0";
/// The sign bit of a coordinate, and the number of steps in 90° of latitude or 180° of longitude.
const HALF: u32 = 1 << 23;

/// A place on Earth, to within a few metres, in the two 24-bit numbers of TS 23.032.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    latitude: u32,
    longitude: u32,
}

impl Position {
    /// The position at these degrees north and east. `None` if there is no such place.
    pub fn from_degrees(latitude: f64, longitude: f64) -> Option<Self> {
        let steps = |degrees: f64, span: f64| (f64::from(HALF) * degrees / span).floor() as i32;
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0).then(|| Self {
            latitude: (steps(latitude.abs(), 90.0) as u32).min(HALF - 1)
                | if latitude < 0.0 { HALF } else { 0 },
            longitude: steps(longitude, 180.0) as u32 % (2 * HALF),
        })
    }

    /// The position in degrees north and east.
    pub fn degrees(self) -> (f64, f64) {
        let north = 90.0 * f64::from(self.latitude % HALF) / f64::from(HALF);
        let east = 180.0 * f64::from((self.longitude << 8) as i32 >> 8) / f64::from(HALF);
        (if self.latitude < HALF { north } else { -north }, east)
    }

    /// Reads latitude and longitude as floor control carries them.
    pub fn from_bytes([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self {
            latitude: u32::from_be_bytes([0, a, b, c]),
            longitude: u32::from_be_bytes([0, d, e, f]),
        }
    }

    /// Latitude and longitude as floor control carries them.
    pub fn to_bytes(self) -> [u8; 6] {
        let ([_, a, b, c], [_, d, e, f]) =
            (self.latitude.to_be_bytes(), self.longitude.to_be_bytes());
        [a, b, c, d, e, f]
    }

    fn read(coordinate: Element) -> Result<Self, Malformed> {
        let number = |name| {
            let number = coordinate.value(name).and_then(|text| text.parse().ok());
            number
                .filter(|&number| number < 2 * HALF)
                .ok_or_else(|| format!("the {name} is not a number from 0 to 16777215"))
        };
        Ok(Self { latitude: number("latitude")?, longitude: number("longitude")? })
    }
}

/// What a server and client say about where the client is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Location {
    /// The server asks for a report at this interval in seconds, or for none.
    Configuration(Option<u32>),
    /// The server asks for one report, under this ID.
    Request(String),
    /// The client's report.
    Report {
        /// Where the client is, or `None` if the report names only cells or areas.
        position: Option<Position>,
        /// Whether the report is made in an emergency.
        emergency: bool,
        /// The ID of the request that the report answers.
        id: Option<String>,
    },
}

impl Location {
    /// A report that nobody asked for.
    pub fn report(position: Position, emergency: bool) -> Self {
        Self::Report { position: Some(position), emergency, id: None }
    }

    /// Where a report says that its sender is.
    pub fn position(&self) -> Option<Position> {
        if let Self::Report { position, .. } = self { *position } else { None }
    }
}

impl Body for Location {
    const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-location-info+xml";

    fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        xml::read(bytes, NAMESPACE, "location-info", |root| {
            if let Some(report) = root.find("Report") {
                Ok(Self::Report {
                    position: report.find("CurrentCoordinate").map(Position::read).transpose()?,
                    emergency: report
                        .attribute("ReportType")
                        .is_some_and(|kind| kind == "Emergency"),
                    id: report.attribute("ReportID"),
                })
            } else if let Some(request) = root.find("Request") {
                Ok(Self::Request(request.attribute("RequestId").unwrap_or_default()))
            } else {
                let configuration = root
                    .find("Configuration")
                    .ok_or("the location body has no Report, Request or Configuration")?;
                Ok(Self::Configuration(
                    configuration.value("PeriodicReport").and_then(|seconds| seconds.parse().ok()),
                ))
            }
        })
    }

    fn to_xml(&self) -> String {
        let content = match self {
            Self::Configuration(interval) => {
                let wanted =
                    "<GeographicalCordinate/><minimumIntervalLength>1</minimumIntervalLength>";
                let trigger = interval.map(|seconds| {
                    format!("<PeriodicReport TriggerId=\"periodic\">{seconds}</PeriodicReport>")
                });
                format!(
                    "<Configuration><NonEmergencyLocationInformation>{wanted}</NonEmergencyLocationInformation>\
                     <EmergencyLocationInformation>{wanted}</EmergencyLocationInformation>\
                     <TriggeringCriteria>{}</TriggeringCriteria></Configuration>",
                    trigger.unwrap_or_default()
                )
            }
            Self::Request(id) => format!("<Request RequestId=\"{}\"/>", escaped(id)),
            Self::Report { position, emergency, id } => {
                let part = |name, number| {
                    format!("<{name} type=\"Normal\">{}</{name}>", leaf("threebytes", number))
                };
                let coordinate = position
                    .map(|at| part("longitude", at.longitude) + &part("latitude", at.latitude));
                format!(
                    "<Report{} ReportType=\"{}Emergency\"><CurrentLocation>{}</CurrentLocation></Report>",
                    id.as_ref()
                        .map(|id| format!(" ReportID=\"{}\"", escaped(id)))
                        .unwrap_or_default(),
                    if *emergency { "" } else { "Non" },
                    xml::branch("CurrentCoordinate", coordinate.unwrap_or_default()),
                )
            }
        };
        format!("{PROLOGUE}<location-info xmlns=\"{NAMESPACE}\">{content}</location-info>")
    }
}
