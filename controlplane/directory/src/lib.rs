//! The site's users, groups, functional aliases and partners, and their editing.
//!
//! This crate is internal to `talkplane-controlplane`, and no part of the released interface,
//! except for the items that it re-exports. What those have only for its other crates is hidden.

mod address;
mod adhoc;
mod agency;
mod alias;
mod bearers;
pub mod catalog;
mod definition;
mod difference;
mod directory;
mod fault;
mod group;
mod keys;
mod lists;
mod multicast;
mod partner;
mod permission;
mod private_call;
mod secrets;
mod steps;
mod tables;
mod user;
mod values;
mod wording;

pub use address::{ServerAddress, is_host_name};
pub use adhoc::AdHoc;
pub use agency::{Agency, Scope};
pub use alias::Alias;
pub use bearers::{Bearer, player_sdp};
pub use definition::{Definition, Edit, Kind, Name, read};
pub use difference::KeyChange;
pub use directory::{Directory, RequiredMembers};
pub use fault::{Fault, Finding, Findings};
pub use group::{Group, GroupService, Membership, Model, Origin, Protection};
pub use keys::{AliasKey, ClientKey, GroupKey, PartnerKey, UserKey};
pub use lists::{check_lists, check_one_id};
pub use multicast::MulticastPolicy;
pub use partner::Partner;
pub use permission::Permission;
pub use private_call::PrivateCallPolicy;
pub use secrets::{FloorSecret, PasswordHash, Secret};
pub use steps::steps;
pub use tables::Tables;
pub use talkplane_sip::mcptt::Position;
pub use user::{Profile, Service, User};
pub use values::{Domain, Id, OnTimeout, Place, Span, is_tag};
