//! What outlives a restart or a failover, to and from the store's records.

mod failover;
mod numbering;
mod records;
mod rehoming;
mod users;

pub(crate) use rehoming::Rehoming;
pub use rehoming::Successor;

use crate::state::Context;
use failover::Ledger;
use numbering::Numbering;
use records::{discard_effects, json, parsed};
use std::collections::BTreeSet;
use talkplane_directory::{ClientKey, Id};
use talkplane_mcptt::{Clocks, Effect};
use talkplane_store::{Record, Table};

/// The ID of the record that counts the starts.
const STARTS: &str = "starts";

/// Which records are out of date, beside those that the registrar, sessions and subscriptions know of.
pub(crate) struct Persistence {
    changed_groups: BTreeSet<Id>,
    numbering: Numbering,
    /// What a cluster has stored of its calls. A single server stores none.
    ledger: Option<Ledger>,
    /// What a single server has stored of subscriptions to documents, without which handsets would miss a new key.
    documents: Ledger,
    /// How often a server with common services has started on this store.
    start: u64,
}

impl Persistence {
    pub(crate) fn new(is_clustered: bool) -> Self {
        Self {
            changed_groups: BTreeSet::new(),
            numbering: Numbering::default(),
            ledger: is_clustered.then(Ledger::default),
            documents: Ledger::default(),
            start: 0,
        }
    }

    /// Notes which record an effect puts out of date, if any.
    pub(crate) fn note(&mut self, cx: &mut Context, effect: &Effect) {
        match effect {
            Effect::PresenceChanged(user) | Effect::UserChanged(user) => {
                cx.registrar.mark_changed(*user)
            }
            Effect::GroupChanged(group) => _ = self.changed_groups.insert(group.clone()),
            _ => self.ledger.iter_mut().for_each(|ledger| ledger.note(cx, effect)),
        }
    }

    /// The records that have changed since the last call.
    pub(crate) fn changed_records(&mut self, cx: &mut Context, clocks: Clocks) -> Vec<Record> {
        let mut records = Vec::from_iter(self.numbering.changed_record(cx));
        let snapshots = cx.system.snapshots();
        for id in std::mem::take(&mut self.changed_groups) {
            let group = cx.system.directory().find_group(id.as_str());
            let mut record = |table, json| records.push(((table, id.to_string()), json));
            if self.ledger.is_some() {
                record(Table::AdHocGroups, json(group.and_then(|own| snapshots.ad_hoc_group(own))));
            }
            record(Table::Regroups, json(group.and_then(|own| snapshots.regroup(own))));
            record(
                Table::Emergencies,
                json(group.and_then(|own| snapshots.emergency(own, clocks))),
            );
        }
        for user in cx.registrar.take_changed() {
            let profile = cx.directory().user(user);
            if !profile.is_partner && user != ClientKey::OPERATOR.user {
                let saved = json(users::saved(cx, user, self.start, clocks));
                records.push(((Table::Presence, profile.id.to_string()), saved));
            }
        }
        if let Some(ledger) = &mut self.ledger {
            records.extend(ledger.changed_records(cx, clocks));
        } else {
            records.extend(self.documents.changed_subscriptions(cx, clocks));
        }
        records
    }

    /// Takes every record for up to date.
    pub(crate) fn forget_changes(&mut self, cx: &mut Context) {
        self.changed_groups.clear();
        cx.registrar.take_changed();
        cx.sessions.take_changed();
        cx.subscriptions.take_changed();
    }

    /// Takes up where an earlier run left off, and tells nobody. Returns the records that must be
    /// written before anything is served. Those of calls are noted as changed.
    pub(crate) fn restore(
        &mut self,
        cx: &mut Context,
        records: &[Record],
        clocks: Clocks,
    ) -> Vec<Record> {
        let mut stale = Vec::new();
        Numbering::resume(cx, records, clocks.1);
        self.start = parsed(records, Table::Services)
            .find(|(id, _)| *id == STARTS)
            .map_or(0, |(_, starts)| starts);
        let has_csks = self.start > 0 || cx.settings.services.is_some();
        if has_csks {
            self.start += 1;
            stale.push(((Table::Services, STARTS.into()), json(Some(self.start))));
        }
        let mut keep_if = |holds: bool, table, id: &str| {
            stale.extend((!holds).then(|| ((table, id.to_string()), None)));
        };
        for (id, saved) in parsed(records, Table::Regroups) {
            keep_if(cx.system.restore_regroup(saved), Table::Regroups, id);
        }
        for (id, saved) in parsed(records, Table::Presence) {
            keep_if(users::restore(cx, id, saved, self.start, clocks), Table::Presence, id);
            discard_effects(cx);
        }
        failover::restore_positions(cx, records);
        for (id, saved) in parsed(records, Table::AdHocGroups) {
            keep_if(cx.system.restore_ad_hoc_group(saved), Table::AdHocGroups, id);
        }
        for (id, saved) in parsed(records, Table::Emergencies) {
            keep_if(cx.system.restore_emergency(saved, clocks), Table::Emergencies, id);
        }
        if self.ledger.is_some() {
            discard_effects(cx);
            failover::restore_calls(cx, records, clocks);
        }
        failover::restore_subscriptions(cx, records, clocks);
        discard_effects(cx);
        self.forget_changes(cx);
        if let Some(ledger) = &mut self.ledger {
            ledger.adopt(cx, records);
            cx.system.finish_restoring();
        } else {
            self.documents.adopt(cx, records);
        }
        stale
    }
}
