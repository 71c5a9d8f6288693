//! The site's users, groups, functional aliases and partners.

pub use talkplane_directory::{
    AdHoc, Alias, Directory, Domain, Fault, Group, Id, Partner, Place, PrivateCallPolicy, Secret,
    Span, Tables, User, player_sdp,
};
#[doc(hidden)]
pub use talkplane_directory::{MulticastPolicy, is_host_name};
