//! The ways in to private parsers and to the SIP service, for the fuzz targets.

mod service;

pub use service::service;

use talkplane_directory::catalog::{self, Catalog};
use talkplane_directory::{Directory, Domain, Kind, Scope, Tables};
use talkplane_mcptt::Criteria;

/// Whether a text is valid criteria.
pub fn criteria(text: &str) -> bool {
    Criteria::parse(text).is_ok()
}

/// Whether a file is a valid list of users or of groups.
pub fn csv(bytes: &[u8]) -> bool {
    Directory::new(&Domain("example.org".into()), Tables::default()).is_ok_and(|site| {
        let catalog = Catalog::new(&site);
        let options = catalog::csv::ImportOptions {
            encoding: None,
            mapping: "",
            affiliate: true,
            new_password: None,
            scope: &Scope::SITE,
        };
        [Kind::User, Kind::Group]
            .map(|kind| catalog::csv::import(&catalog, kind, bytes, &options, |_| ()).is_ok())
            .contains(&true)
    })
}
