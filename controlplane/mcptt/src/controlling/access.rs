//! Whether a client may use a group at all, and whether calls may start.

use super::state::{Availability, Context};
use crate::refusal::{Refusal, ReleaseCause};
use talkplane_dataplane::table::Tier;
use talkplane_directory::{ClientKey, GroupKey};

/// Refuses everything while the server is stopping.
pub(crate) fn check_not_closed(cx: &Context) -> Result<(), Refusal> {
    check_may_start(cx, Tier::Emergency)
}

/// Whether a call of this priority may start. A draining server takes only urgent ones.
pub(super) fn check_may_start(cx: &Context, priority: Tier) -> Result<(), Refusal> {
    match cx.availability {
        Availability::Open => Ok(()),
        Availability::Draining if priority > Tier::Normal => Ok(()),
        Availability::Draining | Availability::Closed => Err(Refusal::Ended(ReleaseCause::Closing)),
    }
}

/// Whether a client may use a group.
pub(super) fn check_access(cx: &Context, client: ClientKey, key: GroupKey) -> Result<(), Refusal> {
    cx.clients.require(client)?;
    if !cx.directory.is_from_controlling_system(client, key) {
        cx.directory.membership(key, client.user).ok_or(Refusal::NotMember)?;
    }
    check_not_closed(cx)?;
    match cx.directory.group(key) {
        group if group.template => Err(Refusal::Template),
        group if group.disabled => Err(Refusal::Disabled),
        _ => Ok(()),
    }
}

/// Affiliates a client that calls or alerts a group. In any but our configured groups, a partner has its own.
pub(super) fn affiliate_implicitly(cx: &mut Context, client: ClientKey, group: GroupKey) {
    let is_ours_to_keep = cx.directory.is_local(client) || cx.directory.is_configured(group);
    if is_ours_to_keep && !cx.is_affiliated(client, group) {
        cx.clients.affiliate(client, group, &cx.directory, &mut cx.out);
    }
}
