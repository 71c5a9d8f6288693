//! Who may call which group, and the ways in which a request is refused.

use super::{Calls, Client, Terms};
use crate::directory::{GroupKey, Model, Permission, UserKey};
use talkplane_dataplane::table::Tier;

/// A group call request or group join request (TS 23.379 10.6.2.2).
pub(crate) struct CallRequest {
    pub(crate) client: Client,
    pub(crate) user: UserKey,
    pub(crate) group: GroupKey,
    /// The kind of call that the client means, if it says.
    pub(crate) model: Option<Model>,
    pub(crate) tier: Tier,
    pub(crate) broadcast: bool,
    pub(crate) terms: Terms,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Template,
    /// The group is of this model, and not the one that was asked for.
    WrongModel(Model),
    NotMember,
    NotAffiliated,
    NotAllowed(Permission),
    CallIsFull,
    NoSuchCall,
    NobodyAnswered,
    /// The same client has called again, or withdrawn.
    Superseded,
    /// The server holds as many calls or legs as it can.
    NoRoom,
    /// Every port is taken by other legs from the client's address.
    NoPort,
    Closing,
}

impl Calls {
    pub(super) fn admit(&self, request: &CallRequest) -> Result<(), Refusal> {
        let group = self.directory.group(request.group);
        let membership =
            self.directory.membership(request.group, request.user).ok_or(Refusal::NotMember)?;
        // Joining a chat, or calling for help, affiliates by itself.
        let affiliated =
            membership.affiliated || group.model == Model::Chat || request.tier > Tier::Normal;
        if self.closing {
            Err(Refusal::Closing)
        } else if group.template {
            Err(Refusal::Template)
        } else if request.model.is_some_and(|model| model != group.model) {
            Err(Refusal::WrongModel(group.model))
        } else if !affiliated {
            Err(Refusal::NotAffiliated)
        } else if request.broadcast && !self.directory.user(request.user).may(Permission::Broadcast)
        {
            Err(Refusal::NotAllowed(Permission::Broadcast))
        } else {
            self.check_tier(request.user, request.tier)
        }
    }

    pub(super) fn check_tier(&self, user: UserKey, tier: Tier) -> Result<(), Refusal> {
        let needed = match tier {
            Tier::Normal => return Ok(()),
            Tier::ImminentPeril => Permission::ImminentPeril,
            Tier::Emergency => Permission::Emergency,
        };
        if self.directory.user(user).may(needed) {
            Ok(())
        } else {
            Err(Refusal::NotAllowed(needed))
        }
    }
}
