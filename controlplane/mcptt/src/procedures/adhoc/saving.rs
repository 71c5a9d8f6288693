//! Our own ad hoc groups, as a cluster stores them.

use super::{Criteria, ParticipantCriteria};
use crate::directory::{ClientKey, GroupKey, Id};
use crate::procedures::{SavedClientKey, System};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use talkplane_sip::mcptt::Position;

/// A stored format: a key may be added, and none changed.
#[derive(Serialize, Deserialize)]
pub struct SavedAdHocGroup {
    pub id: Id,
    pub owner: SavedClientKey,
    pub template: Option<Id>,
    pub criteria: Option<String>,
    pub listed: Vec<(Id, bool)>,
    pub removed: BTreeSet<Id>,
    pub centre: Option<[u8; 6]>,
}

impl System {
    pub fn saved_muster(&self, group: GroupKey) -> Option<SavedAdHocGroup> {
        let muster = self.musters.get(&group)?;
        Some(SavedAdHocGroup {
            id: self.directory.group(group).id.clone(),
            owner: self.saved_client(muster.owner),
            template: muster.template.clone(),
            criteria: muster.criteria.as_ref().map(|criteria| criteria.text.clone()),
            listed: muster.listed.clone().into_iter().collect(),
            removed: muster.removed.clone(),
            centre: muster.centre.map(Position::to_bytes),
        })
    }

    /// It goes again at once, unless its call or an alert is taken up too.
    pub fn restore_muster(&mut self, saved: SavedAdHocGroup) -> bool {
        let wanted = ParticipantCriteria {
            criteria: saved.criteria.and_then(|text| Criteria::parse(&text).ok()),
            listed: saved.listed.into_iter().collect(),
            removed: saved.removed,
            centre: saved.centre.map(Position::from_bytes),
        };
        let owner = self.known_client(&saved.owner).unwrap_or(ClientKey::OPERATOR);
        let group = self.directory.ad_hoc_group(saved.id, saved.template.is_some());
        let Ok(key) = self.add_ad_hoc(group, owner, wanted, saved.template) else { return false };
        // They are asked again when they are heard from.
        for partner in self.directory.partners().map(|(key, _)| key).collect::<Vec<_>>() {
            let muster = &self.musters[&key];
            let is_named =
                muster.listed.keys().any(|id| self.directory.partner_of(id) == Some(partner));
            if is_named || self.shared_criteria(muster).is_some() {
                self.share(partner, key);
            }
        }
        self.muster(key);
        true
    }
}
