//! Building the directory from a site file's tables.

use super::{
    AdHoc, Alias, Definition, Directory, Domain, Edit, Group, Id, Kind, Named, Partner, Place, User,
};
use std::net::IpAddr;
use std::sync::Arc;
use talkplane_sip::mcptt::{FUNCTION, PRE_ESTABLISHED};

/// What a directory is made from.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Tables {
    /// The `[[user]]` tables.
    pub users: Vec<User>,
    /// The `[[group]]` tables.
    pub groups: Vec<Group>,
    /// The `[[alias]]` tables.
    pub aliases: Vec<Alias>,
    /// The `[[partner]]` tables.
    pub partners: Vec<Partner>,
    /// The `[adhoc]` table.
    pub ad_hoc: AdHoc,
    /// Where the server takes SIP, and its media addresses. Partners and bearers must be within their reach.
    pub reach: Option<(Vec<Place>, Vec<IpAddr>)>,
}

/// A mistake in those tables.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    /// The keys and list positions that lead to it, such as `group`, `0`, `members`, `2`.
    pub path: Vec<String>,
    /// What is wrong, and what to do.
    pub message: String,
}

/// A fault, and the row or definition that it is in if that is not plain from the request.
pub type Finding = (Option<String>, Fault);

impl Fault {
    /// Its path as people write it, such as `group[0].members[2]`.
    pub fn key(&self) -> String {
        let step = |step: &String| {
            if step.parse::<usize>().is_ok() { format!("[{step}]") } else { format!(".{step}") }
        };
        self.path.iter().map(step).collect::<String>().trim_start_matches('.').into()
    }
}

impl Directory {
    /// Checks that everything named exists, and that nothing is named twice.
    pub fn new(domain: &Domain, tables: Tables) -> Result<Self, Vec<Fault>> {
        let Tables { users, groups, aliases, partners, ad_hoc, reach } = tables;
        let own_id = Id::try_from(format!("sip:{FUNCTION}@{domain}"))
            .map_err(|message| vec![Fault { path: vec!["domain".into()], message }])?;
        let definitions =
            (users.into_iter().map(|user| Definition::User(Arc::new(user.sealed(domain)))))
                .chain(
                    partners
                        .into_iter()
                        .map(|partner| Definition::Partner(Arc::new(partner.sealed(domain)))),
                )
                .chain(groups.into_iter().map(|group| Definition::Group(Arc::new(group))))
                .chain(aliases.into_iter().map(|alias| Definition::Alias(Arc::new(alias))));
        let edits: Vec<Edit> =
            definitions.map(|definition| (definition.name(), Some(definition))).collect();

        let mut directory = Self::empty(domain.clone(), own_id, reach);
        let mut found = directory.apply(&edits);
        found.extend(directory.doubts(&edits));
        let place = |(at, fault): (usize, Fault)| {
            let kind: Kind = edits[at].0.0;
            let index = at - edits.partition_point(|((other, _), _)| *other < kind);
            Fault {
                path: [kind.name().into(), index.to_string()]
                    .into_iter()
                    .chain(fault.path)
                    .collect(),
                ..fault
            }
        };
        let faults: Vec<_> =
            found.into_iter().map(place).chain(directory.set_ad_hoc(ad_hoc)).collect();
        if faults.is_empty() { Ok(directory) } else { Err(faults) }
    }

    fn empty(domain: Domain, own_id: Id, reach: Option<(Vec<Place>, Vec<IpAddr>)>) -> Self {
        let (
            ad_hoc,
            ad_hoc_template,
            partners,
            partner_users,
            labelled,
            groups,
            aliases,
            users_by_name,
            next_group,
        ) = Default::default();
        let ids = [FUNCTION, PRE_ESTABLISHED]
            .map(|name| (format!("sip:{name}@{domain}"), Named::Reserved))
            .into();
        let users = vec![Arc::new(User::operator(own_id.clone()))];
        Self {
            domain,
            own_id,
            reach,
            ad_hoc,
            ad_hoc_template,
            partners,
            partner_users,
            labelled,
            users,
            groups,
            aliases,
            ids,
            users_by_name,
            next_group,
        }
    }

    /// A directory for the same server, with nothing in it.
    pub(crate) fn emptied(&self) -> Self {
        Self::empty(self.domain.clone(), self.own_id.clone(), self.reach.clone())
    }

    /// All that a site file has defined.
    pub(crate) fn definitions(&self) -> impl Iterator<Item = Definition> {
        (self.users_by_name.values().map(|&user| Definition::User(self.user(user).clone())))
            .chain(self.partners.iter().map(|slot| Definition::Partner(slot.partner.clone())))
            .chain(self.groups.values().map(|entry| Definition::Group(entry.group.clone())))
            .chain(self.aliases.iter().map(|(alias, _)| Definition::Alias(alias.clone())))
    }
}
