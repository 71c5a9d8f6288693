//! Our own offers and answers.

use super::keying;
use super::reading::{HIGHEST_OFFERED_PRIORITY, dtmf_for};
use crate::quirks::Quirks;
use crate::state::Context;
use std::net::{IpAddr, SocketAddr};
use talkplane_dataplane::table::{Format, LegId};
use talkplane_mcptt::{Codecs, MediaEnd, SecurityPolicy};
use talkplane_sip::sdp::{Audio, Codec, Description, FloorOptions};

/// The clock rates at which we offer telephone events.
const DTMF_RATES: [u32; 3] = [16_000, 8000, 48_000];

/// The formats in our offers, best first.
const OFFERED: [Format; Format::SUPPORTED.len()] = [
    Format::AmrWb,
    Format::AmrWbAligned,
    Format::Opus,
    Format::G722,
    Format::Pcma,
    Format::Pcmu,
    Format::AmrNb,
    Format::AmrNbAligned,
];

/// The SSRC that a client is to give its floor messages. Under a CSK it is new in each session, since a client that
/// comes back to a call counts from 0 again.
fn floor_ssrc(end: &MediaEnd, has_csk: bool) -> u32 {
    if has_csk { end.voice_ssrc.0 } else { end.floor_ssrc.0 }
}

/// The address at which a session's client reaches its media node, in the same IP version as `like`.
fn address_for(cx: &Context, end: &MediaEnd, like: IpAddr) -> Option<IpAddr> {
    let node = cx.view().node(end.node)?;
    let worker = node.ports.owner(end.port).unwrap_or(0);
    if Quirks::for_client(cx, end.client).is_inside_nat {
        node.address(worker, like)
    } else {
        node.public_address(worker, like)
    }
}

/// Our answer to the offer that gave a session its media.
pub(crate) fn answer(cx: &Context, session: LegId, offer: &Description) -> Option<Description> {
    let end = cx.view().media_end(session)?;
    let (media, theirs) = (end.media?, offer.audio.as_ref()?);
    let address = address_for(cx, &end, media.remote.audio.ip())?;
    let codec = theirs.codecs.iter().find(|codec| codec.payload_type == media.payload_type)?;
    let mut audio = Audio::new(SocketAddr::new(address, end.port), vec![codec.clone()]);
    audio.dtmf.extend(dtmf_for(theirs, media.format).filter(|_| media.dtmf_payload_type.is_some()));
    (audio.sends, audio.receives) = (theirs.receives, theirs.sends);
    audio.security = keying::answered(&media, &theirs.security);
    audio.preconditions = theirs.preconditions.answer();
    // A worker takes RTCP on either of a leg's ports.
    audio.rtcp_port = Quirks::for_client(cx, end.client).needs_rtcp_port.then_some(end.port);
    // The floor is not granted here: Floor Granted comes from the worker, which alone knows.
    let floor = offer.floor.filter(|_| media.remote.floor.is_some()).map(|(_, offered)| {
        let mut options = FloorOptions::default();
        options.queueing = media.queueing;
        options.nonce = media.keying.nonces.map(|[ours, _]| ours);
        options.priority = Some(media.priority).filter(|&priority| priority > 0);
        options.implicit_request = media.implicit_request;
        options.audio_ssrc = media.implicit_request.then_some(end.voice_ssrc.0);
        options.floor_ssrc =
            offered.floor_ssrc.and(Some(floor_ssrc(&end, media.keying.numbering.is_some())));
        (SocketAddr::new(address, end.port + 1), options)
    });
    Some(offer.answer(audio, floor))
}

/// Our first offer to a client at `host`. It starts with the caller's codec, so most need no transcoding.
pub(crate) fn offer(
    cx: &Context,
    session: LegId,
    callers: Option<&Codec>,
    host: IpAddr,
) -> Option<Description> {
    let end = cx.view().media_end(session).filter(|end| !end.is_pre_established)?;
    let (user, node, policy) =
        (cx.directory().user(end.client.user), cx.view().node(end.node)?, end.policy);
    let address = address_for(cx, &end, host)
        .or_else(|| address_for(cx, &end, node.addresses.first()?.addr()))?;
    if policy.security == SecurityPolicy::Hop && user.is_partner {
        return None;
    }
    let (codecs, spare) = offered_codecs(cx.view().usable_codecs(policy), callers)?;
    let mut audio = Audio::new(SocketAddr::new(address, end.port), codecs);
    audio.security = keying::offered(policy.security);
    let quirks = Quirks::for_client(cx, end.client);
    audio.rtcp_port = quirks.needs_rtcp_port.then_some(end.port);
    match policy.security {
        SecurityPolicy::EndToEnd(Some((format, number))) => {
            audio.codecs.retain(|codec| codec.format == format);
            audio.codecs.iter_mut().for_each(|codec| codec.payload_type = number);
        }
        SecurityPolicy::EndToEnd(None) => audio.codecs.truncate(1),
        _ if quirks.needs_one_codec => audio.codecs.truncate(1),
        _ => audio.dtmf = spare.zip(DTMF_RATES).collect(),
    }

    let mut options = FloorOptions::default();
    options.queueing = policy.queueing;
    options.priority = Some(user.priority.min(HIGHEST_OFFERED_PRIORITY)).filter(|&own| own > 0);
    let has_csk = cx.registrar.binding(end.client).is_some_and(|binding| binding.csk.is_some());
    options.floor_ssrc = Some(floor_ssrc(&end, has_csk));
    options.nonce = user.floor_key.as_ref().filter(|_| !has_csk).map(|_| rand::random());
    let has_floor = policy.has_floor_control && !quirks.is_phone;
    Some(Description::new(
        audio,
        has_floor.then_some((SocketAddr::new(address, end.port + 1), options)),
    ))
}

/// Our last SDP as an offer, at the session's present address.
///
/// It is in both directions, since a hold is the client's, which says so again if it lasts (RFC 6337 5.3).
pub(crate) fn offer_again(cx: &Context, session: LegId) -> Option<Description> {
    let end = cx.view().media_end(session)?;
    let (last, _) = cx.sessions.get(session)?.offer_answer.local()?;
    let mut offer = last.clone();
    offer.key_management = None;
    if let Some(audio) = &mut offer.audio {
        audio.address = (address_for(cx, &end, audio.address.ip())?, end.port).into();
        (audio.sends, audio.receives) = (true, true);
        audio.rtcp_port = audio.rtcp_port.and(Some(end.port));
        audio.preconditions = Default::default();
    }
    if let Some((address, options)) = &mut offer.floor {
        *address = (address_for(cx, &end, address.ip())?, end.port + 1).into();
        (options.implicit_request, options.audio_ssrc) = (false, None);
    }
    Some(offer)
}

/// The codecs to offer, an AMR-WB of the caller's first, and the dynamic payload types that are left.
fn offered_codecs(
    allowed: Codecs,
    callers: Option<&Codec>,
) -> Option<(Vec<Codec>, impl Iterator<Item = u8> + use<>)> {
    let callers = callers.filter(|codec| codec.format.packing().is_some());
    let (taken, usual) = (
        callers.map(|codec| codec.payload_type),
        OFFERED.map(|format| Codec::new(format).payload_type),
    );
    let mut spare =
        (98..128).filter(move |number| !usual.contains(number) && Some(*number) != taken);
    let mut codecs = Vec::from_iter(callers.cloned());
    for format in OFFERED {
        if allowed.contains(format) && callers.is_none_or(|codec| codec.format != format) {
            let mut codec = Codec::new(format);
            if Some(codec.payload_type) == taken {
                codec.payload_type = spare.next()?;
            }
            codecs.push(codec);
        }
    }
    Some((codecs, spare))
}
