//! MESSAGE from clients: alerts, cancellations, regroups, group selection, alias binding and location.

use super::{Rejection, Service, id_in, uri_named};
use crate::directory::GroupKey;
use crate::procedures::{ClientKey, Indicators, Refusal, RegroupRequest, Regrouped};
use talkplane_sip::mcptt::{BearerUsage, Body, Info, Location, Position, Regroup, ResourceList};
use talkplane_sip::{Incoming, Message, Uri};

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

impl Service {
    pub(super) fn message(&mut self, request: &Incoming) -> Result<(), Rejection> {
        let (message, info) = (&request.message, Info::of(&request.message)?);
        let (client, indicators) =
            (self.sender(request, info.client_id.as_deref())?, self.indicators(&info)?);
        if let Some(usage) = message.read::<BearerUsage>()? {
            self.bearer_status(client, usage)?;
        } else if let Some(regroup) = message.read::<Regroup>()? {
            self.regroup(client, &regroup, &info)?;
        } else if info.request_type.as_deref() == Some(Info::BIND_ALIAS) {
            self.bind_alias(client, message, &info)?;
        } else if info.request_type.as_deref() == Some(Info::SELECT_GROUP) {
            self.select_group(client, message, &info)?;
        } else if info.response_type.as_deref() == Some(Info::GROUP_SELECTED) {
            self.system
                .group_selected(client, info.selection_outcome.as_deref() == Some("success"))?;
        } else if indicators != Indicators::default() {
            let (group, position) = (self.target(client, message, &info)?, position_in(message)?);
            // A fault in the alias is no reason to refuse a call for help.
            let alias =
                info.alias.as_deref().and_then(|alias| id_in("functional-alias-URI", alias).ok());
            self.system.signal(client, group, indicators, alias.as_ref(), position)?;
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

    /// TS 24.379 16.2, 16.3.
    fn regroup(
        &mut self,
        client: ClientKey,
        regroup: &Regroup,
        info: &Info,
    ) -> Result<(), Rejection> {
        let id = id_in("mcptt-regroup-uri", &regroup.id)?;
        if !regroup.create {
            return Ok(self.system.cancel_regroup(client, &id)?);
        }
        self.system.check_regrouper(client)?;
        let is_temporary = info.new_request_type.as_deref() == Some(Info::TEMPORARY_GROUP)
            && regroup.groups.is_empty();
        let template = match &regroup.template {
            None if is_temporary => None,
            None => return Err(Rejection::new(400, "the regroup names no preconfigured group")),
            Some(template) => Some(self.group_in("preconfigured-group", template)?),
        };
        // A constituent's refusal reaches the client as 480, with the constituent's warning.
        let regrouped = match (&regroup.groups[..], &regroup.users[..]) {
            (groups @ [_, ..], []) => {
                let groups = groups.iter().map(|group| {
                    self.group_in("groups-for-regroup", group).map_err(Rejection::unavailable)
                });
                Regrouped::Groups(groups.collect::<Result<_, _>>()?)
            }
            ([], users @ [_, ..]) => Regrouped::Users(
                users.iter().filter_map(|user| self.user_named(&Uri::parse(user).ok()?)).collect(),
            ),
            _ => return Err(Rejection::new(400, "the regroup must list either groups or users")),
        };
        let (broadcast, importance) = (info.broadcast == Some(true), importance_in(info)?);
        self.system
            .regroup(RegroupRequest { client, id, template, regrouped, broadcast, importance })
            .map_err(|refusal| match refusal {
                Refusal::Template
                | Refusal::Disabled
                | Refusal::Regrouped
                | Refusal::ConstituentInEmergency => Rejection::from(refusal).unavailable(),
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
