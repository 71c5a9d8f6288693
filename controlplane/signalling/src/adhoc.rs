//! What is particular to ad hoc calls and alerts on the wire (TS 24.379 clause 17).

use super::messages::position_in;
use super::{Rejection, Service, id_in};
use talkplane_dataplane::table::{LegId, Tier};
use talkplane_directory::{GroupKey, Id};
use talkplane_mcptt::{ClientKey, Criteria, ParticipantCriteria, Refusal, System};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{Body, Info, ResourceList};
use talkplane_sip::{Message, Uri, header};

/// The list and the criteria of a request. An entry may have `;method=BYE`, or `;required`.
pub(super) fn wanted_in(message: &Message, info: &Info) -> Result<ParticipantCriteria, Rejection> {
    let criteria = info.criteria.as_deref().map(Criteria::parse).transpose();
    let criteria = criteria.map_err(|cause| {
        Rejection::new(403, format!("187 the criteria cannot be read: {cause}"))
    })?;
    let mut wanted = ParticipantCriteria { criteria, ..ParticipantCriteria::default() };
    for entry in message.read::<ResourceList>()?.unwrap_or_default().0 {
        let id = id_in("the list", &entry)?;
        if header::parameter(&entry, "method")
            .is_some_and(|method| method.eq_ignore_ascii_case("BYE"))
        {
            wanted.removed.insert(id);
        } else {
            wanted.listed.insert(id, header::parameter(&entry, "required").is_some());
        }
    }
    Ok(wanted)
}

fn has_list(message: &Message) -> bool {
    message.part(ResourceList::MEDIA_TYPE).is_ok_and(|part| part.is_some())
}

fn both() -> Rejection {
    Rejection::new(403, "187 the request has both a list and criteria")
}

impl Service {
    /// The ad hoc group that a request makes or names. `None` if it is not about one.
    pub(super) fn ad_hoc_target(
        &mut self,
        client: ClientKey,
        message: &Message,
        info: &Info,
        tier: Tier,
    ) -> Result<Option<(GroupKey, bool)>, Rejection> {
        let named =
            info.request_uri.as_deref().and_then(|uri| self.group_named(&Uri::parse(uri).ok()?));
        let is_said = info.session_type.as_deref() == Some("adhoc")
            || info.adhoc_alert.or(info.adhoc_emergency).is_some();
        // Some clients call it prearranged, but then it has a list and no group.
        if !(has_list(message) || info.criteria.is_some()) || !is_said && named.is_some() {
            let rejoins =
                Uri::parse(message.uri()).is_ok_and(|uri| System::call_named(&uri.user).is_some());
            return match named.filter(|&group| self.system.is_ad_hoc(group)) {
                _ if !is_said || rejoins => Ok(None),
                Some(group) => Ok(Some((group, false))),
                None if info.request_uri.is_some() => Err(Refusal::NoSuchAdHocGroup.into()),
                None => self
                    .system
                    .check_ad_hoc(client.user, tier)
                    .and(Err(Refusal::NobodyMatches))
                    .map_err(Into::into),
            };
        }
        self.system.check_ad_hoc(client.user, tier)?;
        if has_list(message) && info.criteria.is_some() {
            return Err(both());
        }
        let (wanted, position) =
            (wanted_in(message, info)?, position_in(message).unwrap_or_default());
        Ok(Some((
            self.system.form_ad_hoc(
                client,
                wanted,
                position,
                info.end_to_end_security == Some(true),
            )?,
            true,
        )))
    }

    /// Carries out a re-INVITE's change of participants or criteria. Returns the list of those not added.
    pub(super) fn modify_ad_hoc(
        &mut self,
        id: LegId,
        message: &Message,
        info: &Info,
    ) -> Result<Option<Part>, Rejection> {
        let Some((client, group)) = self.system.leg(id).map(|(leg, call)| (leg.client, call.group))
        else {
            return Ok(None);
        };
        let Some((criteria, _)) =
            self.system.ad_hoc_details(group).filter(|_| !self.system.is_foreign(client))
        else {
            return Ok(None);
        };
        // A refresh may repeat the first request, whose entries have no method.
        let ResourceList(entries) = message.read()?.unwrap_or_default();
        let has_changes = entries.iter().any(|entry| header::parameter(entry, "method").is_some());
        if !has_changes && info.criteria.as_deref().is_none_or(|new| Some(new) == criteria) {
            return Ok(None);
        }
        self.system.check_manager(client.user, group)?;
        if !entries.is_empty() && info.criteria.is_some() {
            return Err(both());
        }
        let refused = self.system.modify_ad_hoc(client.user, group, wanted_in(message, info)?)?;
        Ok((!refused.is_empty())
            .then(|| ResourceList(refused.iter().map(Id::to_string).collect()).part()))
    }

    /// Writes an info. One about an ad hoc group has indicators of its own, and says what made the group.
    pub(super) fn info_part(&self, mut info: Info) -> Part {
        let group =
            info.calling_group.as_deref().and_then(|id| self.system.directory.find_group(id));
        if let Some((criteria, template)) =
            group.and_then(|group| self.system.ad_hoc_details(group))
        {
            (info.adhoc_emergency, info.adhoc_emergency_received) =
                (info.emergency.take(), info.emergency_received.take());
            (info.adhoc_alert, info.adhoc_alert_received) =
                (info.alert.take(), info.alert_received.take());
            (info.criteria, info.preconfigured_group) =
                (criteria.map(Into::into), template.map(Id::to_string));
            (info.end_to_end_security, info.session_type) =
                (template.and(Some(true)), info.session_type.and(Some("adhoc".into())));
        }
        info.part()
    }
}
