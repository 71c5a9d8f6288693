//! Offering clients a call's MBMS bearer, and hearing whether they listen (TS 24.379 clause 14).

use crate::outbound::{for_mcptt, own_request_to, send, send_message};
use crate::rejection::Rejection;
use crate::state::{Asker, Context, Purpose, Question};
use talkplane_dataplane::table::{LegId, VoiceProtection};
use talkplane_directory::{ClientKey, Profile};
use talkplane_sip::Message;
use talkplane_sip::mcptt::{BearerAnnouncement, BearerUsage, Body, Info};
use talkplane_sip::sdp::{self, Codec, Description, FloorOptions, KeyManagement, Security};

/// The announcement's m-line of the general-purpose subchannel, which follows voice and floor control.
const CONTROL_LINE: u8 = 3;

/// Announces the bearer once to a client that has just joined, if it could use it. A protected one's keys go first.
pub(crate) fn announce(cx: &mut Context, id: LegId) -> Option<()> {
    let (call, end) = (cx.view().call_in(id)?, cx.view().media_end(id)?);
    let group = cx.view().bearer(call.id).and(call.session_type.group())?;
    let (user, media) = (cx.directory().user(end.client.user), end.media?);
    let is_mcptt = matches!(user.profile, Profile::Mcptt | Profile::Openmcx)
        && !user.is_partner
        && media.remote.floor.is_some();
    let (has_csk, keys) = (media.keying.numbering.is_some(), cx.view().bearer_keys(call.id));
    let suits = match media.protection.voice {
        VoiceProtection::Clear => keys.is_none() && (has_csk || media.protection.floor.is_none()),
        VoiceProtection::EndToEnd => keys.is_some() && has_csk && cx.settings.services.is_some(),
        _ => false,
    };
    let (user, group) = (user.id.clone(), cx.directory().group(group).id.clone());
    if !is_mcptt || !suits || std::mem::replace(&mut cx.sessions.get_mut(id)?.knows_bearer, true) {
        return None;
    }
    match keys {
        Some(keys) => {
            cx.consultations.ask(Asker::Session(id), Question::BearerKeys { user, group, keys })
        }
        None => send_announcement(cx, id, None)?,
    }
    Some(())
}

/// Announces a call's new bearer to a client that is in it.
pub(crate) fn announce_again(cx: &mut Context, id: LegId) -> Option<()> {
    let session = cx.sessions.get_mut(id)?;
    session.knows_bearer = false;
    session.dialog.as_ref()?;
    announce(cx, id)
}

/// Sends a listener the MuSiK (TS 33.180 5.8), and keeps the MSCCK for the announcement.
pub(crate) fn send_key(
    cx: &mut Context,
    id: LegId,
    [floor, subchannel]: [Vec<u8>; 2],
) -> Option<()> {
    let session = cx.sessions.get_mut(id)?;
    session.subchannel_key = Some(subchannel.into());
    let client = session.client;
    let (flow, request) = own_request_to(cx, "MESSAGE", client)?;
    let request = for_mcptt(request).with_body(talkplane_mikey::MEDIA_TYPE, floor);
    send(cx, flow, request, Purpose::BearerKey(id), client);
    Some(())
}

/// Announces a protected bearer to a client that has taken its MuSiK. One that has not stays on unicast (9.2.2).
pub(crate) fn key_answered(cx: &mut Context, id: LegId, response: &Message) -> Option<()> {
    let key = cx.sessions.get_mut(id)?.subchannel_key.take();
    send_announcement(cx, id, Some(&key.filter(|_| response.status() < Some(300))?))
}

fn send_announcement(cx: &mut Context, id: LegId, subchannel_key: Option<&[u8]>) -> Option<()> {
    let (call, end) = (cx.view().call_in(id)?, cx.view().media_end(id)?);
    let bearer = cx.view().bearer(call.id)?;
    let sources = cx.view().multicast_sources(bearer.spec.address.ip(), Some(call.id));
    let (source, mut audio, bearer) = (*sources.first()?, bearer.audio(&sources), &bearer.spec);
    if let Some(media) = end.media.filter(|_| subchannel_key.is_some()) {
        let mut codec = Codec::new(media.format);
        codec.payload_type = media.payload_type;
        (audio.codecs, audio.security) = (vec![codec], Security::END_TO_END);
    }

    let mut description =
        Description::new(audio, Some((bearer.floor_address(), FloorOptions::default())));
    description.key_management = subchannel_key.map(KeyManagement::from_mikey);
    description.key_management.iter_mut().for_each(|line| line.at_session_level = true);
    let control = format!("m=application {} udp MCPTT\r\n", bearer.control_address().port());
    let description = description.to_text(source, id.0, 1, Some(bearer.hops)) + &control;
    let tmgi = hex::encode_upper(bearer.tmgi);
    let usage = BearerUsage::Announcement(BearerAnnouncement { tmgi, control_line: CONTROL_LINE });
    // The standard names the group only on the bearer, while someone talks. A client in several calls needs it sooner.
    let info = Info::with(|info| {
        info.request_uri = Some(cx.directory().user(end.client.user).id.to_string());
        info.calling_group = Some(bearer.group.clone());
    });
    send_message(cx, end.client, [(sdp::MEDIA_TYPE, description), usage.part(), info.part()]);
    Some(())
}

/// Takes a client's report that it listens to some bearers, or no longer does.
pub(crate) fn take_status(
    cx: &mut Context,
    client: ClientKey,
    usage: BearerUsage,
) -> Result<(), Rejection> {
    let BearerUsage::Status { listening, tmgis } = usage else {
        return Err(Rejection::new(403, "100 only the server announces bearers"));
    };
    let group_of = |tmgi: &String| cx.directory().find_bearer(&hex::decode(tmgi).ok()?);
    let groups: Option<Vec<_>> = tmgis.iter().map(group_of).collect();
    let unknown = || Rejection::new(404, "the status names no TMGI, or an unknown one");
    for group in groups.filter(|groups| !groups.is_empty()).ok_or_else(unknown)? {
        cx.system.set_on_bearer(client, group, listening);
    }
    Ok(())
}
