//! A site file's tables.

use crate::adhoc::AdHoc;
use crate::alias::Alias;
use crate::group::Group;
use crate::multicast::MulticastPolicy;
use crate::partner::Partner;
use crate::user::User;
use crate::values::Place;
use std::net::IpAddr;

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
    /// The `[multicast]` table.
    #[doc(hidden)]
    pub multicast: MulticastPolicy,
    /// Where the server takes SIP, and its media addresses. Partners and bearers must be within their reach.
    pub reach: Option<(Vec<Place>, Vec<IpAddr>)>,
}
