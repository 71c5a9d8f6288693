//! Session descriptions with one voice stream and one floor control stream (TS 24.380 clause 14).

mod crypto;
mod key_management;
mod preconditions;

pub use crypto::{Crypto, Security};
pub use key_management::KeyManagement;
pub use preconditions::Preconditions;

use crate::Malformed;
use serde::{Deserialize, Serialize};
use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};
use talkplane_codec::{Format, ModeSet, Packing};
use talkplane_srtp::Nonce;

/// The most lines in a description. Each format is looked for in all of them.
const MAX_LINES: usize = 512;

/// The most sources of one multicast stream. Linux lets a socket name no more, by default.
const MAX_SOURCES: usize = 10;

/// The media type of a session description.
pub const MEDIA_TYPE: &str = "application/sdp";

/// A codec in an m-line.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Codec {
    /// The codec and its packing.
    pub format: Format,
    /// The codec's payload type.
    pub payload_type: u8,
    /// AMR's `mode-set`, which an answer must echo (RFC 4867 section 8.3.1).
    pub mode_set: Option<String>,
}

impl Codec {
    /// A codec under its format's static payload type, or the one that we usually give it.
    pub fn new(format: Format) -> Self {
        let payload_type = match format {
            Format::Pcmu => 0,
            Format::Pcma => 8,
            Format::G722 => 9,
            Format::AmrNb => 112,
            Format::AmrNbAligned => 113,
            Format::AmrWbAligned => 96,
            Format::AmrWb => 97,
            _ => 111,
        };
        Self { format, payload_type, mode_set: None }
    }

    /// The modes that its `mode-set` allows. `None` if that names no mode of the codec.
    pub fn modes(&self) -> Option<ModeSet> {
        let Some(((band, _), modes)) = self.format.amr().zip(self.mode_set.as_ref()) else {
            return Some(ModeSet::ALL);
        };
        ModeSet::of(band, modes.split(',').filter_map(|mode| mode.parse().ok()))
    }
}

/// The voice stream.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Audio {
    /// Where the stream's author receives.
    pub address: SocketAddr,
    /// The name in the stream's `c=` line, if it has one in place of an address. The host of `address` is then the
    /// unspecified one of the stated IP version.
    pub host_name: Option<String>,
    /// The codecs that we know, best first.
    pub codecs: Vec<Codec>,
    /// Each telephone-event payload type, with its clock rate.
    pub dtmf: Vec<(u8, u32)>,
    /// Whether the stream's author sends.
    pub sends: bool,
    /// Whether the stream's author wants to receive.
    pub receives: bool,
    /// Whether and how the stream is SRTP.
    pub security: Security,
    /// The port at which the stream's author takes RTCP, if it says (RFC 3605).
    #[serde(default)]
    pub rtcp_port: Option<u16>,
    /// What has to be reserved before the session may start.
    #[serde(default)]
    pub preconditions: Preconditions,
    /// The only hosts that a multicast stream comes from, if the description names them (RFC 4570). No server needs them.
    #[serde(skip)]
    #[doc(hidden)]
    pub sources: Vec<IpAddr>,
}

impl Audio {
    /// A stream in both directions.
    pub fn new(address: SocketAddr, codecs: Vec<Codec>) -> Self {
        Self {
            address,
            host_name: None,
            codecs,
            dtmf: Vec::new(),
            sends: true,
            receives: true,
            security: Security::default(),
            rtcp_port: None,
            preconditions: Preconditions::default(),
            sources: Vec::new(),
        }
    }
}

/// The parameters of the floor control stream, most of them from `a=fmtp:MCPTT`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FloorOptions {
    /// Whether requests may be queued (`mc_queueing`).
    pub queueing: bool,
    /// The highest floor priority (`mc_priority`).
    pub priority: Option<u8>,
    /// Whether the floor may be granted, or is granted, in the answer (`mc_granted`).
    pub granted: bool,
    /// Whether the offer asks for the floor (`mc_implicit_request`).
    pub implicit_request: bool,
    /// The SSRC for voice after an implicit request (`mc_ssrc`).
    pub audio_ssrc: Option<u32>,
    /// The SSRC that the description's author wants in the floor messages that it receives
    /// (`mc_floor_ssrc`).
    pub floor_ssrc: Option<u32>,
    /// What the description's author brings to the stream's keys, if it protects the stream
    /// (`a=floor-nonce`).
    pub nonce: Option<Nonce>,
    /// Whether a call on a pre-established session is to have no floor control
    /// (`mc_no_floor_ctrl`).
    pub no_floor_control: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Line {
    Audio,
    Floor,
    /// An m-line that we do not use: its port, and the line with which an answer refuses it.
    Refused(u16, String),
}

/// An offer or an answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Description {
    /// The first audio stream with a codec that we know.
    pub audio: Option<Audio>,
    /// Where the floor control stream's author receives, and its parameters.
    pub floor: Option<(SocketAddr, FloorOptions)>,
    /// The `a=key-mgmt` line that applies to the voice stream. An answer does not inherit its offer's.
    pub key_management: Option<KeyManagement>,
    lines: Vec<Line>,
}

impl Description {
    /// An offer.
    pub fn new(audio: Audio, floor: Option<(SocketAddr, FloorOptions)>) -> Self {
        let lines = [Line::Audio].into_iter().chain(floor.map(|_| Line::Floor)).collect();
        Self { audio: Some(audio), floor, key_management: None, lines }
    }

    /// An answer to this offer, with the same m-lines in the same order (RFC 3264 section 6).
    pub fn answer(&self, audio: Audio, floor: Option<(SocketAddr, FloorOptions)>) -> Self {
        Self { audio: Some(audio), floor, key_management: None, lines: self.lines.clone() }
    }

    /// Reads a description.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        if memchr::memchr_iter(b'\n', bytes).nth(MAX_LINES).is_some() {
            return Err(format!("the SDP has more than {MAX_LINES} lines").into());
        }
        let session = sdp_types::Session::parse(bytes.trim_ascii())
            .map_err(|error| format!("the SDP is invalid: {error}"))?;
        let mut description =
            Self { audio: None, floor: None, key_management: None, lines: Vec::new() };
        for media in &session.medias {
            let is = |kind: &str, protocol: &str| {
                media.port != 0 && media.media == kind && media.proto.eq_ignore_ascii_case(protocol)
            };
            let line = if description.audio.is_none()
                && (is("audio", "RTP/AVP") || is("audio", crypto::SECURE_PROFILE))
                && !codecs(media).is_empty()
            {
                description.audio = Some(parse_audio(&session, media)?);
                description.key_management = KeyManagement::read(&session, media);
                Line::Audio
            } else if description.floor.is_none()
                && is("application", "udp")
                && media.fmt.trim().eq_ignore_ascii_case("MCPTT")
            {
                description.floor = Some((address(&session, media)?.0, parse_floor(media)));
                Line::Floor
            } else {
                Line::Refused(
                    media.port,
                    format!("m={} 0 {} {}", media.media, media.proto, media.fmt)
                        .replace(char::is_control, ""),
                )
            };
            description.lines.push(line);
        }
        Ok(description)
    }

    /// Why there is no [`Self::audio`], in words for the description's author.
    #[doc(hidden)]
    pub fn why_no_audio(&self) -> String {
        let refused = self.lines.iter().filter_map(|line| match line {
            Line::Refused(port, text) => {
                Some((*port, text.strip_prefix("m=audio 0 ")?.split(' ').next()?))
            }
            _ => None,
        });
        match refused.min_by_key(|(port, _)| *port == 0) {
            None => "the SDP has no audio stream".into(),
            Some((0, _)) => "the SDP's audio stream is turned off, by port 0".into(),
            Some((_, profile)) if ["RTP/AVP", crypto::SECURE_PROFILE].iter().any(|own| own.eq_ignore_ascii_case(profile)) => {
                "the SDP has none of our codecs: AMR-WB and AMR without crc, robust-sorting or interleaving, Opus, G722, PCMA and PCMU".into()
            }
            Some((_, profile)) => format!("the SDP's audio is {profile:.32}, and only RTP/AVP and RTP/SAVP are supported"),
        }
    }

    /// The port of an m-line, counted from 1.
    pub fn port_of_line(&self, number: usize) -> Option<u16> {
        match self.lines.get(number.checked_sub(1)?)? {
            Line::Audio => self.audio.as_ref().map(|audio| audio.address.port()),
            Line::Floor => self.floor.map(|(address, _)| address.port()),
            Line::Refused(port, _) => Some(*port),
        }
    }

    /// Writes the description, as coming from `origin`. `version` must rise whenever the
    /// description changes.
    ///
    /// `hops` is for IPv4 multicast addresses, which must state it.
    pub fn to_text(&self, origin: IpAddr, id: u64, version: u32, hops: Option<u8>) -> String {
        let network = |address: IpAddr| {
            format!("IN {} {address}", if address.is_ipv4() { "IP4" } else { "IP6" })
        };
        let host = self.audio.as_ref().map_or(origin, |audio| audio.address.ip());
        let hops =
            hops.filter(|_| host.is_ipv4()).map(|hops| format!("/{hops}")).unwrap_or_default();
        let mut lines = vec![format!(
            "v=0\r\no=- {id} {version} {}\r\ns=-\r\nc={}{hops}\r\nt=0 0",
            network(origin),
            network(host)
        )];
        let key_line = |at_session_level| self.key_management.as_ref()?.line(at_session_level);
        lines.extend(key_line(true));
        if let Some(audio) = self.audio.as_ref().filter(|audio| !audio.sources.is_empty()) {
            let sources = Vec::from_iter(audio.sources.iter().map(IpAddr::to_string)).join(" ");
            lines.push(format!("a=source-filter: incl {} {sources}", network(host)));
        }
        for line in &self.lines {
            match (line, &self.audio, &self.floor) {
                (Line::Audio, Some(audio), _) => {
                    write_audio(audio, &mut lines);
                    lines.extend(key_line(false));
                }
                (Line::Floor, _, Some((address, options))) => {
                    lines.push(format!("m=application {} udp MCPTT", address.port()));
                    lines.extend(
                        (address.ip() != host).then(|| format!("c={}", network(address.ip()))),
                    );
                    lines.extend(floor_parameters(options));
                    lines.extend(
                        options.nonce.map(|nonce| format!("a=floor-nonce:{}", hex::encode(nonce))),
                    );
                }
                (Line::Refused(_, line), ..) => lines.push(line.clone()),
                (Line::Audio, ..) => lines.push("m=audio 0 RTP/AVP 0".into()),
                (Line::Floor, ..) => lines.push("m=application 0 udp MCPTT".into()),
            }
        }
        lines.join("\r\n") + "\r\n"
    }
}

/// Where a stream's author receives, and the name that it gives in place of an address.
fn address<'a>(
    session: &'a sdp_types::Session,
    media: &'a sdp_types::Media,
) -> Result<(SocketAddr, Option<&'a str>), Malformed> {
    let connection = media
        .connections
        .first()
        .or(session.connection.as_ref())
        .ok_or("the SDP has no c= line")?;
    let host = connection.connection_address.split('/').next().unwrap_or_default().trim();
    if let Ok(host) = host.parse::<IpAddr>() {
        return Ok((SocketAddr::new(host.to_canonical(), media.port), None));
    } else if !is_host_name(host) {
        return Err("the SDP's c= line is not an IP address or a host's name".into());
    }
    let is_ipv6 = connection.addrtype == sdp_types::AddrType::Ip6;
    let unspecified = if is_ipv6 { IpAddr::from([0u8; 16]) } else { IpAddr::from([0; 4]) };
    Ok((SocketAddr::new(unspecified, media.port), Some(host)))
}

/// Whether a text is a domain name, and not a faulty address.
fn is_host_name(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    text.len() <= 253
        && text.bytes().all(is_allowed)
        && text.bytes().any(|byte| byte.is_ascii_alphabetic())
}

fn values<'a>(media: &'a sdp_types::Media, name: &str) -> impl Iterator<Item = &'a str> {
    let named = media.attributes.iter().filter(move |attribute| attribute.attribute == name);
    named.filter_map(|attribute| attribute.value.as_deref())
}

/// The value of `a=<name>:<format> <value>`.
fn attribute<'a>(media: &'a sdp_types::Media, name: &str, format: &str) -> Option<&'a str> {
    values(media, name)
        .filter_map(|value| value.trim().split_once(' '))
        .find(|(key, _)| key.eq_ignore_ascii_case(format))
        .map(|(_, value)| value.trim())
}

/// Finds a format parameter; one without a value is empty. Some servers separate them with colons.
fn parameter<'a>(parameters: &'a str, name: &str) -> Option<&'a str> {
    let mut assignments =
        parameters.split([';', ':']).map(|part| part.split_once('=').unwrap_or((part, "")));
    assignments
        .find(|(key, _)| key.trim().eq_ignore_ascii_case(name))
        .map(|(_, value)| value.trim())
}

/// Each payload type with its encoding in lower case, and its parameters.
fn payloads(media: &sdp_types::Media) -> impl Iterator<Item = (u8, String, &str)> {
    let mut is_listed = [false; 128];
    media.fmt.split_whitespace().take(128).filter_map(move |number| {
        // From 64 to 95, a packet with the marker bit could not be told from RTCP (RFC 5761).
        let payload_type: u8 =
            number.parse().ok().filter(|number| matches!(number, 0..64 | 96..128))?;
        // One that is repeated would have its parameters read and kept again.
        if std::mem::replace(&mut is_listed[usize::from(payload_type)], true) {
            return None;
        }
        let encoding = attribute(media, "rtpmap", number).or(match payload_type {
            0 => Some("PCMU/8000"),
            8 => Some("PCMA/8000"),
            9 => Some("G722/8000"),
            _ => None,
        })?;
        Some((
            payload_type,
            encoding.to_ascii_lowercase(),
            attribute(media, "fmtp", number).unwrap_or_default(),
        ))
    })
}

fn codecs(media: &sdp_types::Media) -> Vec<Codec> {
    let codec = |(payload_type, encoding, parameters): (u8, String, &str)| {
        let is_on = |name| parameter(parameters, name).is_some_and(|value| value != "0");
        let format = match encoding.strip_suffix("/1").unwrap_or(&encoding) {
            "amr-wb/16000" | "amr/8000"
                if ["crc", "robust-sorting", "interleaving"].into_iter().any(is_on) =>
            {
                return None;
            }
            "amr-wb/16000" if is_on("octet-align") => Format::AmrWbAligned,
            "amr-wb/16000" => Format::AmrWb,
            "amr/8000" if is_on("octet-align") => Format::AmrNbAligned,
            "amr/8000" => Format::AmrNb,
            "g722/8000" => Format::G722,
            "opus/48000/2" | "opus/48000" => Format::Opus,
            "pcma/8000" => Format::Pcma,
            "pcmu/8000" => Format::Pcmu,
            _ => return None,
        };
        let mode_set =
            parameter(parameters, "mode-set").map(|modes| modes.replace(' ', "")).filter(|modes| {
                !modes.is_empty() && modes.chars().all(|c| c.is_ascii_digit() || c == ',')
            });
        Some(Codec { format, payload_type, mode_set }).filter(|codec| codec.modes().is_some())
    };
    payloads(media).filter_map(codec).collect()
}

fn parse_audio(session: &sdp_types::Session, media: &sdp_types::Media) -> Result<Audio, Malformed> {
    let mut attributes = media.attributes.iter().chain(&session.attributes);
    let direction = attributes.find_map(|attribute| match attribute.attribute.trim() {
        "sendrecv" => Some((true, true)),
        "sendonly" => Some((true, false)),
        "recvonly" => Some((false, true)),
        "inactive" => Some((false, false)),
        _ => None,
    });
    let (sends, receives) = direction.unwrap_or((true, true));
    let dtmf = payloads(media).filter_map(|(number, encoding, _)| {
        Some((number, encoding.strip_prefix("telephone-event/")?.split('/').next()?.parse().ok()?))
    });
    let (address, host_name) = address(session, media)?;
    Ok(Audio {
        address,
        host_name: host_name.map(Into::into),
        codecs: codecs(media),
        dtmf: dtmf.collect(),
        sends,
        receives,
        security: Security::read(&media.proto, values(media, "crypto")),
        rtcp_port: values(media, "rtcp").find_map(|value| value.split(' ').next()?.parse().ok()),
        preconditions: Preconditions::read(values(media, "curr"), values(media, "des")),
        sources: sources(session, media, address.ip()),
    })
}

/// The hosts that a source filter includes for a multicast address. A stream's own filter overrides the session's.
fn sources(session: &sdp_types::Session, media: &sdp_types::Media, group: IpAddr) -> Vec<IpAddr> {
    let filters = media
        .attributes
        .iter()
        .chain(&session.attributes)
        .filter(|own| own.attribute == "source-filter");
    let mut included = filters.filter_map(|filter| {
        let mut words = filter.value.as_deref()?.split_whitespace();
        let (mode, destination) = (words.next()?, words.nth(2)?);
        let applies =
            group.is_multicast() && (destination == "*" || destination.parse() == Ok(group));
        (mode == "incl" && applies).then_some(words)
    });
    let sources = included.next().into_iter().flatten().filter_map(|source| source.parse().ok());
    sources
        .filter(|source: &IpAddr| source.is_ipv4() == group.is_ipv4())
        .take(MAX_SOURCES)
        .collect()
}

fn parse_floor(media: &sdp_types::Media) -> FloorOptions {
    let get = |name| parameter(attribute(media, "fmtp", "MCPTT")?, name);
    FloorOptions {
        queueing: get("mc_queueing").is_some(),
        priority: get("mc_priority").and_then(|number| number.parse().ok()),
        granted: get("mc_granted").is_some(),
        implicit_request: get("mc_implicit_request").is_some(),
        audio_ssrc: get("mc_ssrc").and_then(|number| number.parse().ok()),
        floor_ssrc: get("mc_floor_ssrc").and_then(|number| number.parse().ok()),
        no_floor_control: get("mc_no_floor_ctrl").is_some(),
        nonce: values(media, "floor-nonce")
            .find_map(|digits| hex::FromHex::from_hex(digits.trim()).ok()),
    }
}

fn write_audio(audio: &Audio, lines: &mut Vec<String>) {
    let numbers = audio
        .codecs
        .iter()
        .map(|codec| codec.payload_type)
        .chain(audio.dtmf.iter().map(|(number, _)| *number));
    lines.push(numbers.fold(
        format!("m=audio {} {}", audio.address.port(), audio.security.profile()),
        |mut line, number| {
            let _ = write!(line, " {number}");
            line
        },
    ));
    lines.push("i=speech".into());
    lines.extend(audio.rtcp_port.map(|port| format!("a=rtcp:{port}")));
    lines.extend(audio.security.lines());
    lines.extend(audio.preconditions.lines());
    for Codec { format, payload_type, mode_set } in &audio.codecs {
        let encoding = match format {
            Format::Pcma => "PCMA/8000",
            Format::Pcmu => "PCMU/8000",
            Format::Opus => "opus/48000/2",
            Format::G722 => "G722/8000",
            Format::AmrNb | Format::AmrNbAligned => "AMR/8000/1",
            _ => "AMR-WB/16000/1",
        };
        lines.push(format!("a=rtpmap:{payload_type} {encoding}"));
        if let Some((_, packing)) = format.amr() {
            let packing = if packing == Packing::OctetAligned { "octet-align=1;" } else { "" };
            let modes =
                mode_set.as_ref().map(|modes| format!("mode-set={modes};")).unwrap_or_default();
            lines.push(format!(
                "a=fmtp:{payload_type} {packing}{modes}mode-change-capability=2;max-red=0"
            ));
        }
    }
    lines.extend(audio.dtmf.iter().map(|(number, rate)| {
        format!("a=rtpmap:{number} telephone-event/{rate}\r\na=fmtp:{number} 0-15")
    }));
    // 240 ms of G.711 would not fit in one frame.
    let longest =
        if audio.codecs.iter().all(|codec| codec.format.amr().is_some()) { 240 } else { 120 };
    lines.push(format!("a=ptime:20\r\na=maxptime:{longest}"));
    lines.extend(match (audio.sends, audio.receives) {
        (true, true) => None,
        (true, false) => Some("a=sendonly".into()),
        (false, true) => Some("a=recvonly".into()),
        (false, false) => Some("a=inactive".into()),
    });
}

fn floor_parameters(options: &FloorOptions) -> Option<String> {
    let parameters = [
        options.queueing.then(|| "mc_queueing".into()),
        options.priority.map(|priority| format!("mc_priority={priority}")),
        options.granted.then(|| "mc_granted".into()),
        options.implicit_request.then(|| "mc_implicit_request".into()),
        options.audio_ssrc.map(|ssrc| format!("mc_ssrc={ssrc}")),
        options.floor_ssrc.map(|ssrc| format!("mc_floor_ssrc={ssrc}")),
        options.no_floor_control.then(|| "mc_no_floor_ctrl".into()),
    ];
    let parameters: Vec<String> = parameters.into_iter().flatten().collect();
    (!parameters.is_empty()).then(|| format!("a=fmtp:MCPTT {}", parameters.join(";")))
}
