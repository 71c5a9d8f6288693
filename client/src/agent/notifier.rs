//! The way that notices take to the user.

use crate::media::About;
use crate::{Notice, Urgency};
use talkplane_sip::Message;
use talkplane_sip::mcptt::{Info, Location, Regroup};
use tokio::sync::mpsc;

#[derive(Clone)]
pub(super) struct Notifier {
    notices: mpsc::Sender<Notice>,
    is_for_gateway: bool,
}

impl Notifier {
    pub(super) fn new(notices: mpsc::Sender<Notice>, is_for_gateway: bool) -> Self {
        Self { notices, is_for_gateway }
    }

    /// The notice that a regroup is formed or cancelled.
    pub(super) fn of_regroup(
        &self,
        Regroup { id, create, template, groups, .. }: Regroup,
    ) -> Notice {
        match (create, self.is_for_gateway) {
            (false, _) => Notice::RegroupCancelled(id),
            (true, false) => Notice::Regrouped(id),
            (true, true) => Notice::RegroupFormed { regroup: id, template, groups },
        }
    }

    /// Passes a notice on, unless too many are unread.
    pub(super) fn notify(&self, notice: Notice) {
        let _ = self.notices.try_send(notice);
    }

    /// Tells of each emergency, imminent peril or alert that a message's info begins or ends.
    ///
    /// `call` is the one that the message belongs to, if any.
    pub(super) fn notify_indicators(
        &self,
        mut info: Info,
        message: &Message,
        call: Option<&About>,
    ) {
        let location = message.read::<Location>().ok().flatten();
        let position = location.and_then(|location| location.position());
        // An invitation that says nothing of an alert names its caller, since the emergency is older than the call.
        let is_older =
            message.method() == "INVITE" && message.tag("To").is_none() && info.alert.is_none();
        // Beside an emergency that begins, false only says that no alert comes with it.
        // In an INFO it says that the alert which we asked for was refused.
        if info.emergency == Some(true) && info.alert == Some(false) && message.method() != "INFO" {
            info.alert = None;
        }
        for kind in Urgency::ALL {
            let Some(active) = *kind.indicator(&mut info) else { continue };
            self.notify(match call {
                Some(call) if call.private => Notice::PrivateUrgency {
                    with: call.other_party.clone(),
                    kind,
                    active,
                    position,
                },
                _ => {
                    let group = info.calling_group.clone().unwrap_or_default();
                    // The gateway shows each person's alert, so it must know whose has ended.
                    let whose = info.originated_by.clone().filter(|_| self.is_for_gateway);
                    let is_nobodys = self.is_for_gateway && is_older && kind == Urgency::Emergency;
                    let by = whose.or(info.calling_user.clone()).filter(|_| !is_nobodys);
                    Notice::Urgency { group, kind, active, by, position }
                }
            });
        }
    }
}
