//! The checks of a user's profile that many procedures share.

use crate::refusal::Refusal;
use talkplane_directory::{Permission, Service, User};

/// Refuses unless a user has a permission.
pub(crate) fn require(user: &User, permission: Permission) -> Result<(), Refusal> {
    if user.may(permission) { Ok(()) } else { Err(Refusal::NotAllowed(permission)) }
}

/// Refuses if a service is denied to a user.
pub(crate) fn require_service(user: &User, service: Service) -> Result<(), Refusal> {
    if user.is_denied(service) { Err(Refusal::Denied(service)) } else { Ok(()) }
}
