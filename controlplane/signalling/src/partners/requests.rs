//! Requests from a partner outside any dialog.

use crate::adhoc::wanted_in;
use crate::messages::position_in;
use crate::{Rejection, Service, id_in, uri_in};
use talkplane_directory::{GroupKey, Id, PartnerKey};
use talkplane_mcptt::{ClientKey, Refusal, Roster};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{Body, FUNCTION, Info, Presence, Regroup, ResourceList, Tuple};
use talkplane_sip::{Incoming, Message};

impl Service {
    /// The partner that a request says it is from. Any other system is refused.
    pub(crate) fn claimed_partner(
        &self,
        request: &Incoming,
    ) -> Result<Option<PartnerKey>, Rejection> {
        let from = uri_in(&request.message, "From")
            .ok()
            .filter(|from| from.user == FUNCTION && from.host != self.settings.domain);
        let Some(from) = from.filter(|_| request.message.tag("To").is_none()) else {
            return Ok(None);
        };
        let is_it = |&(partner, _): &(PartnerKey, _)| {
            self.links.flow(partner).remote.ip() == request.flow.remote.ip()
        };
        let partner = self
            .system
            .directory
            .partners()
            .find(|(_, partner)| partner.domain.0 == from.host)
            .filter(is_it);
        partner.map(|(partner, _)| Some(partner)).ok_or_else(|| {
            Rejection::new(403, "100 no partner of this system has that domain and address")
        })
    }

    pub(crate) fn serve_partner(
        &mut self,
        partner: PartnerKey,
        request: &Incoming,
    ) -> Result<(), Rejection> {
        let (message, carrier) = (&request.message, self.system.directory.trunk_client(partner));
        self.check_certificate(partner)?;
        self.authenticate(request, Some(carrier.user))?;
        self.hear_from(partner, message);
        if self.system.is_clustered() {
            self.follow_partner(partner, request.flow);
        }
        let info = Info::of(message)?;
        let parts = match message.method() {
            "OPTIONS" => Vec::new(),
            "INVITE" => {
                let group = self.group_meant(carrier, message, &info)?;
                let guest = self.speaker(partner, &info, Some(group))?;
                return self.call_group(request, &info, guest, group);
            }
            "PUBLISH" => self.affiliate_guest(partner, message, &info)?,
            "MESSAGE" => self.partner_message(partner, message, &info).map(|()| Vec::new())?,
            _ => return Err(Rejection::new(403, "100 a partner may not make this request")),
        };
        self.endpoint
            .respond(request, self.links.stamp(partner, message.response(200)).with_parts(parts));
        Ok(())
    }

    /// The user that a partner speaks for, or else the partner itself.
    pub(crate) fn speaker(
        &mut self,
        partner: PartnerKey,
        info: &Info,
        group: Option<GroupKey>,
    ) -> Result<ClientKey, Rejection> {
        let id = info
            .calling_user
            .as_deref()
            .map(|id| id_in("mcptt-calling-user-id", id))
            .transpose()?;
        Ok(self.system.guest(partner, id.as_ref(), group)?)
    }

    fn group_meant(
        &mut self,
        carrier: ClientKey,
        message: &Message,
        info: &Info,
    ) -> Result<GroupKey, Rejection> {
        let named = Info::with(|named| {
            named.request_uri = info.calling_group.clone().or(info.request_uri.clone())
        });
        self.target(carrier, message, &named)
    }

    fn affiliate_guest(
        &mut self,
        partner: PartnerKey,
        message: &Message,
        info: &Info,
    ) -> Result<Vec<Part>, Rejection> {
        let (guest, presence) =
            (self.speaker(partner, info, None)?, message.read::<Presence>()?.unwrap_or_default());
        let wanted = presence
            .tuples
            .into_iter()
            .flat_map(|tuple| tuple.groups)
            .filter_map(|(group, _)| Id::try_from(group).ok());
        let wanted: Vec<_> = wanted.collect();
        self.system.set_affiliations(guest, &[guest], &wanted)?;
        let (directory, granted) = (&self.system.directory, self.system.affiliations(guest));
        let granted = granted.into_iter().map(|(id, _)| id).filter(|id| wanted.contains(id));
        let is_chat = |id: &&Id| {
            directory.find_group(id.as_str()).is_some_and(|group| directory.group(group).is_chat())
        };
        let chats = ResourceList(granted.clone().filter(is_chat).map(Id::to_string).collect());
        let groups = granted.map(|id| (id.to_string(), Some("affiliated".into()))).collect();
        let tuple = Tuple { client: self.id_of(guest.user), groups, aliases: Vec::new() };
        Ok(vec![Presence::new(self.id_of(guest.user), vec![tuple]).part(), chats.part()])
    }

    fn partner_message(
        &mut self,
        partner: PartnerKey,
        message: &Message,
        info: &Info,
    ) -> Result<(), Rejection> {
        if let Some(regroup) = message.read::<Regroup>()? {
            let guest = self.speaker(partner, info, None)?;
            return self.regroup(guest, &regroup, info).map(drop);
        }
        let group = || id_in("mcptt-request-uri", info.request_uri.as_deref().unwrap_or_default());
        // TS 24.379 17.4.5.2.1 looks for some of these among the response types.
        let change = match info.new_request_type.as_deref().or(info.new_response_type.as_deref()) {
            Some(Info::USERS) => Roster::Whole,
            Some(Info::USERS_ADDED) => Roster::Added,
            Some(Info::USERS_REMOVED) => Roster::Removed,
            Some(Info::AD_HOC_RELEASED) => {
                return group().map(|group| self.system.partner_released(partner, &group));
            }
            Some(Info::GET_USERS) => {
                let mut wanted = wanted_in(message, info)?;
                wanted.centre = position_in(message)?;
                let template = info
                    .preconfigured_group
                    .as_deref()
                    .map(|id| id_in("preconfigured-group-id", id))
                    .transpose()?;
                return Ok(self.system.host_ad_hoc(partner, &group()?, wanted, template)?);
            }
            Some(_) => return Err(Refusal::AdHocUnsupported.into()),
            None => {
                let group =
                    self.group_meant(self.system.directory.trunk_client(partner), message, info)?;
                let guest = self.speaker(partner, info, Some(group))?;
                return self.signal(guest, group, message, info);
            }
        };
        let ResourceList(users) = message.read()?.unwrap_or_default();
        let users: Vec<_> =
            users.iter().map(|user| id_in("the list", user)).collect::<Result<_, _>>()?;
        Ok(self.system.take_roster(partner, &group()?, change, &users)?)
    }
}
