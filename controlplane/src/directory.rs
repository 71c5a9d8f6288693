//! The site's users, groups, functional aliases and partners.

pub use talkplane_directory::{
    AdHoc, Alias, Directory, Domain, Fault, Group, Id, Partner, Place, PrivateCallPolicy, Secret,
    Span, Tables, User, player_sdp,
};
