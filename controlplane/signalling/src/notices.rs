//! MESSAGE to clients, and how a state of urgency is put into any request.

use super::{Purpose, Service};
use talkplane_dataplane::table::Tier;
use talkplane_directory::{Id, Profile, UserKey};
use talkplane_mcptt::{ClientKey, EmergencyEvent, Indicators, Notification};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{self, Body, Info, Location, Regroup};
use talkplane_sip::random_token;

/// A longer list would not fit in a message, so each user is then told only of itself.
const LONGEST_USER_LIST: usize = 100;

impl Service {
    pub(super) fn id_of(&self, user: UserKey) -> String {
        self.system.directory.user(user).id.to_string()
    }

    pub(super) fn tell(&mut self, client: ClientKey, notice: Notification) {
        // A partner hears of regroups by errand, and tells its own users.
        let client = match self.system.partner_of(client) {
            Some(partner) if matches!(notice, Notification::Emergency(_)) => {
                self.system.directory.trunk_client(partner)
            }
            Some(_) => return,
            None => client,
        };
        let mut info = Info::with(|info| info.request_uri = Some(self.id_of(client.user)));
        let more = match notice {
            Notification::Emergency(signal) => self.state_signal(&signal, &mut info),
            Notification::Receipt(group, asked) => {
                self.state_indicators(asked, &mut info);
                info.calling_group = Some(group.to_string());
                info.client_id =
                    self.registrar.binding(client).map(|binding| binding.name().into());
                info.alert_received = asked.alert.and(Some(true));
                info.emergency_received = asked.emergency.or(asked.imminent_peril).and(Some(true));
                None
            }
            Notification::Regroup { body, broadcast } => {
                let mut body = Regroup::clone(&body);
                if body.users.len() > LONGEST_USER_LIST {
                    body.users = vec![self.id_of(client.user)];
                }
                info.broadcast = broadcast.then_some(true);
                Some(body.part())
            }
            Notification::Select { group, by, affiliated } => {
                (info.calling_user, info.calling_group) =
                    (Some(self.id_of(by)), Some(group.to_string()));
                (info.request_type, info.affiliation_required) =
                    (Some(Info::SELECT_GROUP.into()), affiliated.then_some(true));
                None
            }
            Notification::Selected { group, target, success } => {
                (info.calling_user, info.calling_group) =
                    (Some(self.id_of(target)), Some(group.to_string()));
                info.response_type = Some(Info::GROUP_SELECTED.into());
                info.selection_outcome = Some(if success { "success" } else { "fail" }.into());
                None
            }
        };
        self.send_message(client, [self.info_part(info)].into_iter().chain(more));
    }

    /// TS 24.379 13.2.2.
    pub(super) fn configure_location(&mut self, client: ClientKey) {
        if let Some(interval) = self.settings.location_interval {
            self.send_message(
                client,
                [Location::Configuration(interval.as_secs().try_into().ok()).part()],
            );
        }
    }

    /// A phone would show the XML to its user, so it is sent none.
    pub(super) fn send_message(
        &mut self,
        client: ClientKey,
        parts: impl IntoIterator<Item = Part>,
    ) {
        let is_phone = self.system.directory.user(client.user).profile == Profile::Phone;
        let from = format!("sip:{}@{}", mcptt::FUNCTION, self.settings.domain);
        if let Some((flow, request)) =
            self.request_to("MESSAGE", client, &from, &random_token()).filter(|_| !is_phone)
        {
            let request = request.with_mcptt_routing().with("P-Asserted-Service", mcptt::SERVICE);
            self.send_new(
                flow,
                request.with_parts(parts),
                Purpose::Unheeded,
                self.system.partner_of(client),
            );
        }
    }

    /// Puts a signal into an info, and returns the location that goes beside it.
    pub(super) fn state_signal(&self, signal: &EmergencyEvent, info: &mut Info) -> Option<Part> {
        self.state_indicators(signal.indicators, info);
        (info.calling_user, info.calling_group) =
            (signal.by.map(|user| self.id_of(user)), Some(signal.group.to_string()));
        info.alias = signal.alias.as_ref().map(Id::to_string);
        signal.position.map(|position| Location::report(position, true).part())
    }

    pub(super) fn state_indicators(&self, indicators: Indicators, info: &mut Info) {
        (info.emergency, info.imminent_peril, info.alert) =
            (indicators.emergency, indicators.imminent_peril, indicators.alert);
        info.originated_by = indicators.originated_by.map(|user| self.id_of(user));
    }

    /// RFC 8101.
    pub(super) fn resource_priority(&self, tier: Tier) -> &str {
        &self.settings.resource_priority[tier as usize]
    }
}
