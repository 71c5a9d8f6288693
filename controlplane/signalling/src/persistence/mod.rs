//! What outlives a restart or a failover, to and from the store's records.

mod casualties;
mod failover;
mod numbering;
mod records;
mod rehoming;
pub(crate) mod reunion;
mod run;
mod users;

pub(crate) use rehoming::Rehoming;
pub use rehoming::Successor;
pub use run::Recovery;

use crate::state::Context;
use failover::Ledger;
use numbering::Numbering;
use records::{discard_effects, json, parsed};
use run::Run;
use std::collections::BTreeSet;
use talkplane_directory::{ClientKey, Id};
use talkplane_mcptt::{Clocks, Effect};
use talkplane_store::{Record, Table};

/// The ID of the record that counts the starts.
const STARTS: &str = "starts";

/// Which records are out of date, beside those that the registrar, sessions and subscriptions know of.
#[derive(Default)]
pub(crate) struct Persistence {
    changed_groups: BTreeSet<Id>,
    numbering: Numbering,
    ledger: Ledger,
    run: Run,
    /// How often a server with common services has started on this store.
    start: u64,
}

impl Persistence {
    /// Notes which record an effect puts out of date, if any.
    pub(crate) fn note(&mut self, cx: &mut Context, effect: &Effect) {
        match effect {
            Effect::PresenceChanged(user) | Effect::UserChanged(user) => {
                cx.registrar.mark_changed(*user)
            }
            Effect::GroupChanged(group) => _ = self.changed_groups.insert(group.clone()),
            _ => self.ledger.note(cx, effect),
        }
    }

    /// The records that have changed since the last call.
    pub(crate) fn changed_records(&mut self, cx: &mut Context, clocks: Clocks) -> Vec<Record> {
        let mut records = Vec::from_iter(self.numbering.changed_record(cx));
        let snapshots = cx.system.snapshots();
        for id in std::mem::take(&mut self.changed_groups) {
            let group = cx.system.directory().find_group(id.as_str());
            let mut record = |table, json| records.push(((table, id.to_string()), json));
            record(Table::AdHocGroups, json(group.and_then(|own| snapshots.ad_hoc_group(own))));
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
        records.extend(self.ledger.changed_records(cx, clocks));
        records.extend(self.run.changed_record(cx, clocks));
        records
    }

    /// Notes that the workers have the stored calls from now on.
    pub(crate) fn note_reopening(&mut self, cx: &Context) {
        if !cx.sessions.is_empty() || cx.view().size().0 > 0 {
            self.run.begin_probation(cx.now);
        }
    }

    /// Notes that this run ends on purpose.
    pub(crate) fn note_restart(&mut self, cx: &Context) {
        self.run.end_probation(cx.now);
    }

    /// Takes every record for up to date.
    pub(crate) fn forget_changes(&mut self, cx: &mut Context) {
        self.changed_groups.clear();
        self.ledger.forget_changes();
        cx.registrar.take_changed();
        cx.sessions.take_changed();
        cx.subscriptions.take_changed();
    }

    /// Takes up where an earlier run left off, with at `most` so much of its calls. Returns the records that must be
    /// written before anything is served. Those of calls are noted as changed.
    pub(crate) fn restore(
        &mut self,
        cx: &mut Context,
        records: &[Record],
        most: Recovery,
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
        let (mut recovery, mut last_alive) = (most, clocks.0);
        if cx.view().is_clustered() {
            self.run.resume_draining(cx, records);
        } else {
            (recovery, last_alive) = Run::judge(records, &mut stale, clocks);
            recovery = recovery.max(most);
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
        if recovery == Recovery::Whole {
            failover::restore_positions(cx, records);
        }
        for (id, saved) in parsed(records, Table::AdHocGroups) {
            keep_if(cx.system.restore_ad_hoc_group(saved), Table::AdHocGroups, id);
        }
        for (id, saved) in parsed(records, Table::Emergencies) {
            keep_if(cx.system.restore_emergency(saved, clocks), Table::Emergencies, id);
        }
        discard_effects(cx);
        failover::restore_calls(cx, records, recovery, clocks);
        failover::restore_subscriptions(cx, records, clocks);
        discard_effects(cx);
        self.forget_changes(cx);
        self.ledger.adopt(cx, records);
        casualties::write_off(cx, records, last_alive, clocks);
        cx.system.finish_restoring();
        stale
    }
}
