//! Offering clients a call's multicast bearer, and hearing whether they listen (TS 24.379 clause 14).

use super::{Purpose, Rejection, Service};
use crate::directory::{Profile, bearer_audio};
use talkplane_dataplane::table::LegId;
use talkplane_sip::mcptt::{self, BearerAnnouncement, BearerUsage};
use talkplane_sip::sdp::{self, Description, FloorOptions};
use talkplane_sip::{Incoming, random_token};

/// The announcement's m-lines are voice, floor control, and then the general-purpose subchannel.
const CONTROL_LINE: u8 = 3;

impl Service {
    /// Announces the bearer once to a client that has just joined, if it could use it.
    pub(super) fn announce_bearer(&mut self, id: LegId) {
        let Some((leg, call)) = self.calls.leg(id) else { return };
        let user = self.directory.user(leg.user);
        let is_capable = user.profile == Profile::Mcptt
            && leg.terms.is_some_and(|terms| terms.remote.floor.is_some());
        let bearer = self.directory.bearer(call.group).filter(|_| is_capable);
        let (Some(bearer), Some(binding)) =
            (bearer, self.registrar.binding(leg.user, leg.client, self.now))
        else {
            return;
        };
        let Some(source) = self.media_address(bearer.address.ip()) else { return };
        if self
            .sessions
            .get(id)
            .is_none_or(|session| std::mem::replace(&mut session.announced, true))
        {
            return;
        }

        let description = Description::new(
            bearer_audio(&bearer),
            Some((bearer.floor_address(), FloorOptions::default())),
        );
        let control = format!("m=application {} udp MCPTT\r\n", bearer.control_address().port());
        let description = description.to_text(source, id.0, 1, Some(bearer.hops)) + &control;
        let usage = BearerUsage::Announcement(BearerAnnouncement {
            tmgi: hex::encode_upper(bearer.tmgi),
            control_line: CONTROL_LINE,
        });
        let from = format!("sip:mcptt@{}", self.settings.domain);
        let request = self.request_to("MESSAGE", binding, &from, user.id.as_str(), &random_token());
        let request = request.with_mcptt_routing().with("P-Asserted-Service", mcptt::SERVICE);
        let request = request.with_parts(&[
            (sdp::MEDIA_TYPE, &description),
            (BearerUsage::MEDIA_TYPE, &usage.to_xml()),
        ]);
        self.endpoint.send(binding.flow, request, Purpose::Announcement);
    }

    /// A MESSAGE, of which only the listening status is understood.
    pub(super) fn bearer_status(&mut self, request: &Incoming) -> Result<(), Rejection> {
        let (_, binding) = self.sender(request)?;
        let body = request.message.part(BearerUsage::MEDIA_TYPE)?;
        let body = body.ok_or_else(|| {
            Rejection::new(415, "the MESSAGE has no body that is understood")
                .with("Accept", BearerUsage::MEDIA_TYPE)
        })?;
        let BearerUsage::Status { listening, tmgis } = BearerUsage::parse(body)? else {
            return Err(Rejection::new(403, "100 only the server announces bearers"));
        };
        let group_of = |tmgi: &String| {
            hex::decode(tmgi).ok().and_then(|tmgi| self.directory.find_bearer(&tmgi))
        };
        let groups: Option<Vec<_>> = tmgis.iter().map(group_of).collect();
        for group in groups
            .filter(|groups| !groups.is_empty())
            .ok_or_else(|| Rejection::new(404, "the status names no TMGI, or an unknown one"))?
        {
            if let Some(leg) = self.calls.leg_in(group, binding.client) {
                self.calls.set_on_bearer(leg, listening);
            }
        }
        self.endpoint.respond(request, request.message.response(200));
        Ok(())
    }
}
