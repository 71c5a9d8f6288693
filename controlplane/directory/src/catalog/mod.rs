//! The definitions as operators edit them: the site file's, and over those the API's changes.

mod confinement;
pub mod csv;

use crate::adhoc::AdHoc;
use crate::agency::Scope;
use crate::definition::{Definition, Edit, Kind, Name};
use crate::directory::{Directory, Faults};
use crate::fault::{Findings, MOST_REPORTED};
use crate::lists;
use crate::multicast::MulticastAddress;
use crate::values::{Domain, Id};
use std::collections::{BTreeMap, HashSet};

type Definitions = BTreeMap<Name, Definition>;
/// What some names are to stand for from now on, if anything.
pub type Changes = BTreeMap<Name, Option<Definition>>;

/// Every definition, as the site file has it and as it is now.
pub struct Catalog {
    file: Definitions,
    current: Definitions,
    ad_hoc: AdHoc,
    blank: Directory,
    /// A directory to try changes on. It is built when needed, and thrown away after a change that fails.
    trial: Option<Directory>,
}

/// A change that has been checked.
pub struct Plan {
    edits: Vec<Edit>,
    ad_hoc: AdHoc,
    warnings: Findings,
    file: Option<Definitions>,
    trial: Directory,
}

impl Plan {
    /// The edits that were asked for and those that follow from them, in the order of their kinds.
    pub fn edits(&self) -> &[Edit] {
        &self.edits
    }

    /// What is allowed, but will have no effect or one that is easily overlooked.
    pub fn warnings(&self) -> &Findings {
        &self.warnings
    }
}

/// Where a change comes from, which says whose faults are whose.
pub enum Source<'a> {
    /// A request, whose definitions must be right as they are. The function names each one's place in it, if it has
    /// several.
    Request(&'a dyn Fn(&Name) -> Option<Option<String>>),
    /// The store or the site file, whose definitions may name users and groups that have gone since.
    Memory,
}

fn by_name(definitions: impl Iterator<Item = Definition>) -> Definitions {
    definitions.map(|definition| (definition.name(), definition)).collect()
}

fn difference(from: &Definitions, to: &Definitions) -> Changes {
    let removed =
        from.keys().filter(|name| !to.contains_key(name)).map(|name| (name.clone(), None));
    let changed = to.iter().filter(|(name, definition)| from.get(name) != Some(definition));
    removed
        .chain(changed.map(|(name, definition)| (name.clone(), Some(definition.clone()))))
        .collect()
}

impl Catalog {
    /// Makes a catalog of what a site file defines.
    pub fn new(site: &Directory) -> Self {
        let file = by_name(site.definitions());
        Self {
            current: file.clone(),
            file,
            ad_hoc: site.ad_hoc().clone(),
            blank: site.emptied(),
            trial: None,
        }
    }

    /// The system's SIP domain.
    pub fn domain(&self) -> &Domain {
        self.blank.domain()
    }

    /// What a name stands for now.
    pub fn get(&self, name: &Name) -> Option<&Definition> {
        self.current.get(name)
    }

    /// The definitions of one kind, in the order of their IDs.
    pub fn all(&self, kind: Kind) -> impl Iterator<Item = (&str, &Definition)> + Clone {
        let definitions = self
            .current
            .range((kind, String::new())..)
            .take_while(move |((other, _), _)| *other == kind);
        definitions.map(|((_, id), definition)| (id.as_str(), definition))
    }

    /// What the site file says of a name.
    pub fn in_file(&self, name: &Name) -> Option<&Definition> {
        self.file.get(name)
    }

    /// What the site file says of a name once a plan is adopted.
    pub fn in_file_after<'a>(&'a self, plan: &'a Plan, name: &Name) -> Option<&'a Definition> {
        plan.file.as_ref().unwrap_or(&self.file).get(name)
    }

    /// The changes that leave the site file's definitions with just these overrides.
    pub fn changes_to(&self, overrides: Changes) -> Changes {
        let mut wanted = self.file.clone();
        for (name, definition) in overrides {
            match definition {
                Some(definition) => wanted.insert(name, definition),
                None => wanted.remove(&name),
            };
        }
        difference(&self.current, &wanted)
    }

    /// Checks some changes, and makes none.
    pub fn plan(&mut self, changes: Changes, source: Source) -> Result<Plan, Findings> {
        self.plan_with(changes, &source, self.ad_hoc.clone())
    }

    /// The definitions within a scope that deleting one would change, and the warnings that this would give.
    pub fn dependents(&self, name: &Name, scope: &Scope) -> (Vec<Name>, Findings) {
        let (mut changes, mut warnings) =
            (Changes::from([(name.clone(), None)]), Findings::default());
        self.prune(&mut changes, false, |_| false);
        changes.retain(|other, _| other != name && self.get_in(other, scope).is_some());
        for (other @ (kind, id), new) in &changes {
            for warning in new.iter().flat_map(|new| lists::emptied(self.get(other), new)) {
                warnings.add((Some(format!("{} {id}", kind.name())), warning));
            }
        }
        (changes.into_keys().collect(), warnings)
    }

    /// Checks the changes that a new site file brings. The file wins wherever it has changed.
    pub fn plan_reload(&mut self, site: &Directory) -> Result<Plan, Findings> {
        let file = by_name(site.definitions());
        let plan =
            self.plan_with(difference(&self.file, &file), &Source::Memory, site.ad_hoc().clone())?;
        Ok(Plan { file: Some(file), ..plan })
    }

    fn plan_with(
        &mut self,
        mut changes: Changes,
        source: &Source,
        ad_hoc: AdHoc,
    ) -> Result<Plan, Findings> {
        let place = |name: &Name| match source {
            Source::Request(place) => place(name),
            Source::Memory => None,
        };
        self.prune(&mut changes, matches!(source, Source::Memory), |name| place(name).is_some());
        let mut edits: Vec<_> = changes.into_iter().collect();
        let mut trial = self.trial.take().unwrap_or_else(|| {
            let mut directory = self.blank.emptied();
            directory.apply_checked(
                &self
                    .current
                    .iter()
                    .map(|(name, definition)| (name.clone(), Some(definition.clone())))
                    .collect::<Vec<_>>(),
            );
            directory
        });
        let deals_in_file = |name: &Name| matches!(self.in_file(name), Some(Definition::Group(own)) if own.multicast == Some(MulticastAddress::POOL));
        trial.fix_addresses(&mut edits, |name| place(name).is_some() && !deals_in_file(name));
        let locate = |name @ (kind, id): &Name| {
            place(name).unwrap_or_else(|| Some(format!("{} {id}", kind.name())))
        };
        let located = |faults: Faults| {
            let mut findings = Findings::default();
            for (at, fault) in faults.found {
                findings.add((locate(&edits[at].0), fault));
            }
            findings.count_more(faults.more);
            findings
        };
        let [mut faults, mut warnings] = [MOST_REPORTED; 2].map(Faults::up_to);
        trial.apply(&edits, &mut faults);
        Directory::refuse_reserved(&edits, |name| place(name).is_some(), &mut faults);
        let mut faults = located(faults);
        for fault in trial.set_ad_hoc(ad_hoc.clone()) {
            faults.add((Some("the site file".into()), fault));
        }
        if !faults.is_empty() {
            return Err(faults);
        }
        trial.find_warnings(&edits, &mut warnings);
        let mut warnings = located(warnings);
        for (name, new) in &edits {
            let emptied = new.iter().flat_map(|new| lists::emptied(self.get(name), new));
            emptied.for_each(|warning| warnings.add((locate(name), warning)));
        }
        Ok(Plan { edits, ad_hoc, warnings, file: None, trial })
    }

    /// Takes whatever will no longer exist out of the groups and aliases that name it.
    fn prune(&self, changes: &mut Changes, always: bool, is_spared: impl Fn(&Name) -> bool) {
        let public_id = |definition: &Definition| {
            if let Definition::User(user) = definition { user.sip_id.clone() } else { None }
        };
        let frees_a_name = |(name, new): (&Name, &Option<Definition>)| {
            new.as_ref().is_none_or(|new| {
                self.get(name).and_then(public_id).is_some_and(|old| Some(old) != public_id(new))
            })
        };
        if !always && !changes.iter().any(frees_a_name) {
            return;
        }
        let kept = self.current.iter().filter(|(name, _)| !changes.contains_key(name));
        let after = kept.chain(
            changes.iter().filter_map(|(name, definition)| Some((name, definition.as_ref()?))),
        );
        let mut names: HashSet<_> =
            after.clone().map(|((kind, id), _)| (*kind, id.as_str())).collect();
        names.extend(after.clone().filter_map(|(_, definition)| {
            if let Definition::User(user) = definition {
                Some((Kind::User, user.public_id()))
            } else {
                None
            }
        }));
        let exists = |kind, id: &Id| {
            let is_partners_user =
                || kind == Kind::User && names.contains(&(Kind::Partner, id.domain()));
            names.contains(&(kind, id.as_str())) || is_partners_user()
        };
        let pruned = after.filter(|(name, _)| !is_spared(name)).filter_map(|(name, definition)| {
            Some((name.clone(), Some(definition.pruned(exists)?)))
        });
        let pruned: Vec<_> = pruned.collect();
        changes.extend(pruned);
    }

    /// Makes a plan's definitions the current ones. Returns what a running directory must be told.
    pub fn adopt(&mut self, Plan { edits, ad_hoc, file, trial, .. }: Plan) -> (Vec<Edit>, AdHoc) {
        for (name, definition) in &edits {
            _ = match definition {
                Some(definition) => self.current.insert(name.clone(), definition.clone()),
                None => self.current.remove(name),
            };
        }
        file.into_iter().for_each(|file| self.file = file);
        (self.ad_hoc, self.trial) = (ad_hoc.clone(), Some(trial));
        (edits, ad_hoc)
    }
}
