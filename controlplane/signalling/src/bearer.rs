//! Offering clients a call's multicast bearer, and hearing whether they listen (TS 24.379 clause 14).

use super::{Rejection, Service};
use talkplane_dataplane::table::LegId;
use talkplane_directory::{Profile, bearer_audio};
use talkplane_mcptt::ClientKey;
use talkplane_sip::mcptt::{BearerAnnouncement, BearerUsage, Body};
use talkplane_sip::sdp::{self, Description, FloorOptions};

/// The announcement's m-lines are voice, floor control, and then the general-purpose subchannel.
const CONTROL_LINE: u8 = 3;

impl Service {
    /// Announces the bearer once to a client that has just joined, if it could use it.
    pub(super) fn announce_bearer(&mut self, id: LegId) {
        let Some((leg, call)) = self.system.leg(id) else { return };
        let user = self.system.directory.user(leg.client.user);
        let is_capable = user.profile == Profile::Mcptt
            && !user.is_partner
            && leg.terms.is_some_and(|terms| {
                terms.remote.floor.is_some() && terms.protection == Default::default()
            });
        let Some(bearer) = self.system.directory.bearer(call.group).filter(|_| is_capable) else {
            return;
        };
        let node = self.system.part(leg.call).map(|root| root.worker.node);
        let Some(source) = node.and_then(|node| self.media_address(node, bearer.address.ip()))
        else {
            return;
        };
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
        self.send_message(leg.client, [(sdp::MEDIA_TYPE, description), usage.part()]);
    }

    pub(super) fn bearer_status(
        &mut self,
        client: ClientKey,
        usage: BearerUsage,
    ) -> Result<(), Rejection> {
        let BearerUsage::Status { listening, tmgis } = usage else {
            return Err(Rejection::new(403, "100 only the server announces bearers"));
        };
        let group_of = |tmgi: &String| {
            hex::decode(tmgi).ok().and_then(|tmgi| self.system.directory.find_bearer(&tmgi))
        };
        let groups: Option<Vec<_>> = tmgis.iter().map(group_of).collect();
        for group in groups
            .filter(|groups| !groups.is_empty())
            .ok_or_else(|| Rejection::new(404, "the status names no TMGI, or an unknown one"))?
        {
            if let Some(leg) = self.system.leg_in(group, client) {
                self.system.set_on_bearer(leg, listening);
            }
        }

        Ok(())
    }
}
