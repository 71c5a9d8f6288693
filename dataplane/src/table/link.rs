//! The form of a [`Change`] on a cluster link, where that differs from its form in memory.
//!
//! A node of an earlier release cannot read a variant that it does not know, but skips an unknown key.
//! So [`Change::TellPrivate`] travels as a `Tell` whose message has one more key.

use super::{CallSpec, Change, LegId, LegSpec, PrivateSession, SessionMessage};
use serde::{Deserialize, Serialize, Serializer};

/// A [`Change`] as it is read from a link.
#[derive(Deserialize)]
pub(super) enum ReceivedChange {
    Open(CallSpec),
    Join(LegSpec),
    Leave(LegId),
    Tell(LegId, Extended<SessionMessage, Option<PrivateSession>>),
    Revoke(LegId),
    Close,
}

/// A session message, with the key that makes it a private call's.
#[derive(Serialize, Deserialize)]
pub(super) struct Extended<M, P> {
    #[serde(flatten)]
    message: M,
    private: P,
}

impl From<ReceivedChange> for Change {
    fn from(change: ReceivedChange) -> Self {
        match change {
            ReceivedChange::Open(call) => Self::Open(call),
            ReceivedChange::Join(leg) => Self::Join(leg),
            ReceivedChange::Leave(leg) => Self::Leave(leg),
            ReceivedChange::Tell(leg, Extended { message, private }) => match private {
                Some(private) => Self::TellPrivate(leg, message, private),
                None => Self::Tell(leg, message),
            },
            ReceivedChange::Revoke(leg) => Self::Revoke(leg),
            ReceivedChange::Close => Self::Close,
        }
    }
}

pub(super) fn serialize_private<S: Serializer>(
    leg: &LegId,
    message: &SessionMessage,
    private: &PrivateSession,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    (leg, Extended { message, private }).serialize(serializer)
}
