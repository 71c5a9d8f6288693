//! The way that notices take to the user.

use crate::media::About;
use crate::{Notice, Urgency};
use talkplane_sip::Message;
use talkplane_sip::mcptt::{Info, Location};
use tokio::sync::mpsc;

#[derive(Clone)]
pub(super) struct Notifier(mpsc::Sender<Notice>);

impl Notifier {
    pub(super) fn new(notices: mpsc::Sender<Notice>) -> Self {
        Self(notices)
    }

    /// Passes a notice on, unless too many are unread.
    pub(super) fn notify(&self, notice: Notice) {
        let _ = self.0.try_send(notice);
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
                    Notice::Urgency { group, kind, active, by: info.calling_user.clone(), position }
                }
            });
        }
    }
}
