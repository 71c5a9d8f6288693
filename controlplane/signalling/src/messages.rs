//! MESSAGE from clients: alerts, cancellations, regroups, group selection, alias binding and location.

use super::deferred::Deferred;
use super::{Rejection, Service, id_in, uri_named};
use talkplane_dataplane::table::Tier;
use talkplane_directory::{GroupKey, Id};
use talkplane_mcptt::{ClientKey, Indicators, Refusal, RegroupRequest, RequestId};
use talkplane_sip::mcptt::{BearerUsage, Body, Info, Location, Position, Regroup, ResourceList};
use talkplane_sip::{Incoming, Message};

pub(super) fn position_in(message: &Message) -> Result<Option<Position>, Rejection> {
    Ok(message.read::<Location>()?.and_then(|location| location.position()))
}

/// `user-requested-priority`, which the procedures hold to the user's own priority.
pub(super) fn importance_in(info: &Info) -> Result<u8, Rejection> {
    let number = info.requested_priority.as_deref().map_or(Ok(0), str::parse::<u64>);
    Ok(number
        .or(Err(Rejection::new(400, "user-requested-priority is not a number")))?
        .try_into()
        .unwrap_or(u8::MAX))
}

/// For where a fault in the alias is no reason to refuse: a call for help, or an answer.
pub(super) fn alias_in(info: &Info) -> Option<Id> {
    Id::try_from(info.alias.clone()?).ok()
}

impl Service {
    pub(super) fn message(&mut self, request: &Incoming) -> Result<(), Rejection> {
        let (message, info) = (&request.message, Info::of(&request.message)?);
        let (client, indicators) =
            (self.sender(request, info.client_id.as_deref())?, self.indicators(&info)?);
        if let Some(usage) = message.read::<BearerUsage>()? {
            self.bearer_status(client, usage)?;
        } else if let Some(regroup) = message.read::<Regroup>()? {
            if let Some(ticket) = self.regroup(client, &regroup, &info)? {
                self.defer(ticket, Deferred::Regroup(request.clone()));
                return Ok(());
            }
        } else if info.request_type.as_deref() == Some(Info::BIND_ALIAS) {
            self.bind_alias(client, message, &info)?;
        } else if info.request_type.as_deref() == Some(Info::SELECT_GROUP) {
            self.select_group(client, message, &info)?;
        } else if info.response_type.as_deref() == Some(Info::GROUP_SELECTED) {
            self.system
                .group_selected(client, info.selection_outcome.as_deref() == Some("success"))?;
        } else if indicators != Indicators::default() {
            let tier = if indicators.alert == Some(true) { Tier::Emergency } else { Tier::Normal };
            match self.ad_hoc_target(client, message, &info, tier)? {
                Some((group, true)) if tier == Tier::Emergency => self.system.alert_ad_hoc(
                    client,
                    group,
                    alias_in(&info).as_ref(),
                    position_in(message)?,
                )?,
                Some((_, true)) => return Err(Refusal::BadIndicators.into()),
                Some((group, false)) => self.signal(client, group, message, &info)?,
                None if self.defer_for_membership(request, client, message, &info)? => {
                    return Ok(());
                }
                None => self
                    .target(client, message, &info)
                    .and_then(|group| self.signal(client, group, message, &info))?,
            }
        } else if let Some(Location::Report { position, .. }) = message.read()? {
            self.system.locate(client, position);
        } else {
            let understood = [
                Info::MEDIA_TYPE,
                Location::MEDIA_TYPE,
                Regroup::MEDIA_TYPE,
                BearerUsage::MEDIA_TYPE,
            ];
            return Err(Rejection::new(415, "the MESSAGE asks for nothing that is understood")
                .with("Accept", understood.join(", ")));
        }
        self.endpoint.respond(request, message.response(200));
        Ok(())
    }

    pub(super) fn signal(
        &mut self,
        client: ClientKey,
        group: GroupKey,
        message: &Message,
        info: &Info,
    ) -> Result<(), Rejection> {
        let (indicators, position) = (self.indicators(info)?, position_in(message)?);
        Ok(self.system.signal(client, group, indicators, alias_in(info).as_ref(), position)?)
    }

    pub(super) fn indicators(&self, info: &Info) -> Result<Indicators, Rejection> {
        let user = |text: &str| {
            Ok::<_, Rejection>(
                self.user_named(&uri_named("originated-by", text)?).ok_or(Refusal::NoSuchUser)?,
            )
        };
        let originated_by = info.originated_by.as_deref().map(user).transpose()?;
        Ok(Indicators {
            emergency: info.emergency,
            imminent_peril: info.imminent_peril,
            alert: info.alert,
            originated_by,
        })
    }

    fn group_in(&self, place: &str, text: &str) -> Result<GroupKey, Rejection> {
        Ok(self.group_named(&uri_named(place, text)?).ok_or(Refusal::NoSuchGroup)?)
    }

    /// TS 24.379 16.2, 16.3. With a ticket, the answer has to wait for partners.
    pub(super) fn regroup(
        &mut self,
        client: ClientKey,
        regroup: &Regroup,
        info: &Info,
    ) -> Result<Option<RequestId>, Rejection> {
        let id = id_in("mcptt-regroup-uri", &regroup.id)?;
        if !regroup.create {
            return Ok(self.system.cancel_regroup(client, &id).map(|()| None)?);
        }
        self.system.check_regrouper(client)?;
        let (kind, is_partner) = (info.new_request_type.as_deref(), self.system.is_foreign(client));
        let is_temporary = kind == Some(Info::TEMPORARY_GROUP) && regroup.groups.is_empty();
        if !is_partner && regroup.template.is_none() && !is_temporary {
            return Err(Rejection::new(400, "the regroup names no preconfigured group"));
        } else if !is_partner && regroup.groups.is_empty() == regroup.users.is_empty() {
            return Err(Rejection::new(400, "the regroup must list either groups or users"));
        }
        let request = RegroupRequest {
            client,
            id,
            template: regroup
                .template
                .as_deref()
                .map(|id| id_in("preconfigured-group", id))
                .transpose()?,
            groups: regroup
                .groups
                .iter()
                .map(|id| id_in("groups-for-regroup", id))
                .collect::<Result<_, _>>()?,
            users: regroup.users.iter().filter_map(|id| Id::try_from(id.clone()).ok()).collect(),
            broadcast: info.broadcast == Some(true),
            importance: importance_in(info)?,
            merge: kind == Some(Info::MERGE),
        };
        let outcome = if kind == Some(Info::CHECK_REGROUP) {
            self.system.check_regroup(&request).map(|()| None)
        } else {
            self.system.regroup(request)
        };
        // A constituent's refusal reaches the client as 480, with the constituent's warning.
        outcome.map_err(|refusal| match refusal {
            Refusal::NoSuchGroup
            | Refusal::Template
            | Refusal::Disabled
            | Refusal::Regrouped
            | Refusal::ConstituentInEmergency
            | Refusal::PartnerSilent => Rejection::from(refusal).unavailable(),
            _ => refusal.into(),
        })
    }

    /// TS 24.379 9A.4.
    fn bind_alias(
        &mut self,
        client: ClientKey,
        message: &Message,
        info: &Info,
    ) -> Result<(), Rejection> {
        let ResourceList(groups) = message.read()?.unwrap_or_default();
        let alias =
            if info.binding == Some(true) { &info.binding_alias } else { &info.unbinding_alias };
        let (Some(binds), Some(alias), false) = (info.binding, alias, groups.is_empty()) else {
            return Err(Rejection::new(
                403,
                "177 the binding needs binding-ind, an alias and a list of groups",
            ));
        };
        let groups: Vec<_> = groups
            .iter()
            .map(|group| self.group_in("the list", group))
            .collect::<Result<_, _>>()?;
        Ok(self.system.bind_alias(client, &id_in("the alias", alias)?, &groups, binds)?)
    }

    /// TS 24.379 10.1.4.
    fn select_group(
        &mut self,
        client: ClientKey,
        message: &Message,
        info: &Info,
    ) -> Result<(), Rejection> {
        self.system.check_selector(client)?;
        let ResourceList(targets) = message.read()?.unwrap_or_default();
        let [target] = &targets[..] else {
            return Err(Rejection::new(400, "the request needs a list of exactly one user"));
        };
        let target = self.user_named(&uri_named("the list", target)?).ok_or(Refusal::NoSuchUser)?;
        let group = self.target(client, message, info)?;
        Ok(self.system.select_group(client, target, group)?)
    }
}
