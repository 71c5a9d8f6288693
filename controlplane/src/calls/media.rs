//! Calls and legs as the data plane is told of them.

use super::{Calls, Refusal};
use crate::directory::{Permission, Profile};
use talkplane_dataplane::table::{Audio, CallId, CallSpec, Change, Format, LegId, LegSpec, Remote};

/// What an offer and its answer have settled for one leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Terms {
    pub(crate) remote: Remote,
    pub(crate) format: Format,
    pub(crate) payload_type: u8,
    pub(crate) local_payload_type: u8,
    pub(crate) dtmf_payload_type: Option<u8>,
    pub(crate) held: bool,
    pub(crate) queueing: bool,
    /// The highest floor priority that it may use.
    pub(crate) priority: u8,
    pub(crate) implicit_request: bool,
    /// The client asked that its identity be withheld.
    pub(crate) private: bool,
}

impl Calls {
    /// Claims the leg's port for its new hosts. True if it had to take another port.
    pub(super) fn move_leg(&mut self, id: LegId, terms: &Terms) -> Result<bool, Refusal> {
        let leg = self.legs.get_mut(&id).ok_or(Refusal::NoSuchCall)?;
        let (hosts, worker) = (terms.remote.hosts(), self.calls[&leg.call].worker);
        self.ports.release(leg.port, &leg.hosts);
        let kept = self.ports.claim(leg.port, &hosts).then_some(leg.port);
        let Some(port) = kept.or_else(|| self.ports.allocate(worker, leg.call.0, &hosts)) else {
            self.ports.claim(leg.port, &leg.hosts);
            return Err(Refusal::NoPort);
        };
        (leg.port, leg.hosts) = (port, hosts.into());
        Ok(kept.is_none())
    }

    pub(super) fn describe(&mut self, id: LegId, terms: Terms) {
        let leg = self.leg_mut(id);
        let (is_new, call) = (leg.terms.replace(terms).is_none(), leg.call);
        self.call_mut(call).participants += usize::from(is_new);
        self.publish_leg(id);
    }

    pub(super) fn publish_call(&mut self, id: CallId, initialising: bool) {
        let call = &self.calls[&id];
        let group = self.directory.group(call.group);
        let mut spec = CallSpec::new(call.worker, call.ssrc);
        spec.expected_legs =
            self.directory.affiliated(call.group).len().min(group.max_participants());
        spec.floor = group.floor_policy();
        spec.floor.broadcast = call.broadcast;
        (spec.tier, spec.initialising, spec.mix) = (call.tier, initialising, group.mix);
        spec.multicast = self.directory.bearer(call.group);
        self.command(id, Change::Open(spec));
    }

    pub(super) fn publish_leg(&mut self, id: LegId) {
        let Some((leg, call, terms)) =
            self.leg(id).and_then(|(leg, call)| Some((leg, call, leg.terms?)))
        else {
            return;
        };
        let user = self.directory.user(leg.user);
        let membership = self.directory.membership(call.group, leg.user).unwrap_or_default();
        let Terms { format, payload_type, local_payload_type, dtmf_payload_type, .. } = terms;
        let audio =
            Audio { format, payload_type, local_payload_type, dtmf_payload_type, ssrc: leg.ssrc };
        let mut spec = LegSpec::new(id, user.id.to_string(), leg.port, terms.remote, audio);
        spec.alias = user.alias.as_ref().map(ToString::to_string);
        (spec.offers, spec.implicit_request, spec.on_bearer, spec.held) =
            (leg.offers, terms.implicit_request, leg.on_bearer, terms.held);

        let rights = &mut spec.rights;
        (rights.priority, rights.tier, rights.queueing) =
            (terms.priority, leg.tier, terms.queueing);
        rights.imminent_peril = user.may(Permission::ImminentPeril);
        rights.emergency = user.may(Permission::Emergency);
        rights.supervisor = user.may(Permission::SuperviseFloor);
        rights.receive_only =
            membership.receive_only || call.broadcast && leg.user != call.originator;
        rights.multi_talker = membership.multi_talker;
        rights.private = user.private || terms.private;
        rights.legacy = user.profile == Profile::Legacy;
        self.command(leg.call, Change::Join(spec));
    }
}
