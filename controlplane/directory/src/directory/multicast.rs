//! Dealing the groups their bearers, and finding the mistakes in multicast addresses.

use super::{Directory, Faults};
use crate::definition::{Definition, Edit, Name};
use crate::group::Group;
use crate::keys::GroupKey;
use crate::multicast::{MulticastAddress, reserved_for};
use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;
use talkplane_dataplane::table::Multicast;

fn ports_of(address: SocketAddr) -> impl Iterator<Item = SocketAddr> {
    (0..Multicast::PORTS).map(move |offset| SocketAddr::new(address.ip(), address.port() + offset))
}

fn group_in((_, definition): &Edit) -> Option<&Group> {
    if let Some(Definition::Group(group)) = definition { Some(group) } else { None }
}

impl Directory {
    /// Deals the bearers anew, if a group with multicast has changed.
    pub(super) fn deal_bearers(&mut self) {
        if self.bearers.are_stale {
            let groups = self.groups.iter().map(|(key, entry)| (*key, &*entry.group));
            self.bearers.deal(groups.filter(|(_, group)| group.multicast.is_some()).collect());
        }
    }

    /// Writes an address in place of `pool` in the edits that are `wanted`, so that it is stored with the group.
    pub(crate) fn fix_addresses(&self, edits: &mut [Edit], is_wanted: impl Fn(&Name) -> bool) {
        let wants_one = |edit: &Edit| {
            group_in(edit).is_some_and(|own| own.multicast == Some(MulticastAddress::POOL))
                && is_wanted(&edit.0)
        };
        if !edits.iter().any(wants_one) {
            return;
        }
        let mut taken = self.bearers.hosts();
        taken
            .extend(edits.iter().filter_map(|edit| Some(group_in(edit)?.multicast?.fixed()?.ip())));
        let (mut pool, network) = (self.bearers.policy.pool(taken), self.bearers.policy.network());
        for edit in edits.iter_mut().filter(|edit| wants_one(edit)) {
            let (_, Some(Definition::Group(group))) = edit else { continue };
            let present = self
                .find_group(group.id.as_str())
                .and_then(|key| Some(self.bearer(key)?.spec.address));
            let kept =
                present.filter(|own| network.is_some_and(|network| network.contains(&own.ip())));
            if let Some(address) = kept.or_else(|| pool.take(&group.id)) {
                Arc::make_mut(group).multicast = Some(MulticastAddress::at(address));
            }
        }
    }

    /// Finds reserved addresses among the edits that are `wanted`. One that an earlier release has stored still opens.
    pub(crate) fn refuse_reserved(
        edits: &[Edit],
        is_wanted: impl Fn(&Name) -> bool,
        faults: &mut Faults,
    ) {
        for (at, edit) in edits.iter().enumerate().filter(|(_, edit)| is_wanted(&edit.0)) {
            let Some(host) = group_in(edit).and_then(|own| Some(own.multicast?.fixed()?.ip()))
            else {
                continue;
            };
            if let Some(purpose) = reserved_for(host) {
                let example = if host.is_ipv4() { "239.1.1.1:5004" } else { "[ff15::1]:5004" };
                faults.begin_edit(at);
                faults.add(
                    &[&"multicast"],
                    format!(
                        "{host} is reserved for {purpose}; write an address like \"{example}\""
                    ),
                );
            }
        }
    }

    /// Checks the bearers of the groups that were edited, each of which comes with the position of its edit.
    pub(super) fn check_bearers(&self, groups: &[(usize, GroupKey)], faults: &mut Faults) {
        let groups =
            Vec::from_iter(groups.iter().filter(|(_, key)| self.group(*key).multicast.is_some()));
        let edited = HashSet::<_>::from_iter(groups.iter().map(|(_, key)| *key));
        let others = self
            .bearers
            .iter()
            .take_while(|_| !edited.is_empty())
            .filter(|(key, _)| !edited.contains(key));
        let mut taken =
            HashMap::<_, _>::from_iter(others.flat_map(|(key, bearer)| {
                ports_of(bearer.spec.address).map(move |port| (port, key))
            }));
        for &(at, key) in groups {
            faults.begin_edit(at);
            self.fault_of_bearer(key, &mut taken)
                .into_iter()
                .for_each(|fault| faults.add(&[&"multicast"], fault));
        }
    }

    /// What is wrong with a group's bearer, given the ports that other groups have. It adds its own to those.
    fn fault_of_bearer(
        &self,
        key: GroupKey,
        taken: &mut HashMap<SocketAddr, GroupKey>,
    ) -> Option<String> {
        let Some(address) = self.bearer(key).map(|bearer| bearer.spec.address) else {
            return Some(match self.bearers.policy.network() {
                Some(network) => format!("the pool {network} has no address left; make multicast.pool larger"),
                None => "the server has no pool; add pool = \"232.1.0.0/16\" to a [multicast] table, which takes a restart".into(),
            });
        };
        if let Some(other) = ports_of(address).find_map(|port| self.bearer(*taken.get(&port)?)) {
            let (group, theirs) =
                (self.group(self.find_group(&other.spec.group)?), other.spec.address);
            // An agency's operators must not learn another's groups.
            let name = if group.agency == self.group(key).agency {
                group.id.as_str()
            } else {
                "of another agency"
            };
            return Some(format!(
                "another group already uses {address} or a port near it: the group {name} has {theirs}; choose another address, or a port at least 6 away"
            ));
        }
        taken.extend(ports_of(address).map(|port| (port, key)));
        let (_, media) = self.own_addresses.as_ref()?;
        media
            .iter()
            .all(|own| own.is_ipv4() != address.is_ipv4())
            .then(|| "add an address of that IP version to media.address".into())
    }
}
