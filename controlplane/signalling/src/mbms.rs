//! Offering clients a call's MBMS bearer, and hearing whether they listen (TS 24.379 clause 14).

use crate::outbound::send_message;
use crate::rejection::Rejection;
use crate::state::Context;
use talkplane_dataplane::table::LegId;
use talkplane_directory::{ClientKey, Profile, bearer_audio};
use talkplane_sip::mcptt::{BearerAnnouncement, BearerUsage, Body};
use talkplane_sip::sdp::{self, Description, FloorOptions};

/// The announcement's m-line of the general-purpose subchannel, which follows voice and floor control.
const CONTROL_LINE: u8 = 3;

/// Announces the bearer once to a client that has just joined, if it could use it.
pub(crate) fn announce(cx: &mut Context, id: LegId) -> Option<()> {
    let (call, end) = (cx.view().call_in(id)?, cx.view().media_end(id)?);
    let bearer = cx.directory().bearer(call.session_type.group()?)?;
    let (user, media) = (cx.directory().user(end.client.user), end.media?);
    let is_mcptt = matches!(user.profile, Profile::Mcptt | Profile::Openmcx)
        && !user.is_partner
        && media.remote.floor.is_some();
    if !is_mcptt || media.protection != Default::default() {
        return None;
    }
    let root = cx.view().segment(call.id)?.worker.node;
    let source = cx.view().node(root)?.address(bearer.address.ip())?;
    if std::mem::replace(&mut cx.sessions.get_mut(id)?.knows_bearer, true) {
        return None;
    }

    let floor = (bearer.floor_address(), FloorOptions::default());
    let description = Description::new(bearer_audio(&bearer), Some(floor));
    let control = format!("m=application {} udp MCPTT\r\n", bearer.control_address().port());
    let description = description.to_text(source, id.0, 1, Some(bearer.hops)) + &control;
    let tmgi = hex::encode_upper(bearer.tmgi);
    let usage = BearerUsage::Announcement(BearerAnnouncement { tmgi, control_line: CONTROL_LINE });
    send_message(cx, end.client, [(sdp::MEDIA_TYPE, description), usage.part()]);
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
