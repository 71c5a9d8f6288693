//! A request that is being handled, with what is known of its sender.

use crate::state::Findings;
use std::cell::Cell;
use std::ops::Deref;
use talkplane_directory::{ClientKey, UserKey};
use talkplane_sip::Incoming;
use talkplane_sip::digest::{Credentials, Key};
use talkplane_sip::transport::Certificate;

/// What handling a message has shown of its sender.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Receipt {
    /// The user that a request has been found to come from, in any way.
    pub sender: Option<UserKey>,
    /// Whether that user's password was proved.
    pub has_proved_password: bool,
    /// Whether the request declared an emergency, or raised an alert, and was not refused for a fault of its own.
    pub is_emergency: bool,
    /// Whether the request was refused, or its answer not kept, for want of room.
    pub is_shed: bool,
    /// Whether that was because of its sender's quota.
    pub is_over_quota: bool,
    /// What it was refused for want of, beside memory.
    pub shortage: Option<Shortage>,
}

/// Something of which a sender has taken all that it can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    /// Media ports for its address.
    Ports,
    /// Room for messages that wait for DNS.
    Lookups,
}

/// A request's credentials, and whether they fit each of the keys that were tried ahead of its turn.
pub(crate) struct Proof {
    pub(crate) credentials: Credentials,
    pub(crate) verdicts: [(Key, bool); 2],
}

/// A request and its context.
pub(crate) struct Request<'a> {
    incoming: &'a Incoming,
    /// What the sender has shown over TLS.
    pub(crate) certificate: Option<&'a Certificate>,
    /// The sender of a request that has waited for a partner, and whose credentials are spent already.
    pub(crate) resumed_for: Option<ClientKey>,
    /// Whether a partner has said that the ID which it dials is no group of its sender's.
    pub(crate) dials_no_group: bool,
    /// Whether its text seems to declare an emergency, so that it is worth parsing for the reserve.
    pub(crate) claims_emergency: bool,
    /// Its digest, if that has been computed already.
    pub(crate) proof: Option<Proof>,
    /// What the common services have said of it, if it has waited for them.
    pub(crate) findings: Findings,
    receipt: Cell<Receipt>,
}

impl<'a> Request<'a> {
    pub(crate) fn new(incoming: &'a Incoming) -> Self {
        Self {
            incoming,
            certificate: None,
            resumed_for: None,
            dials_no_group: false,
            claims_emergency: false,
            proof: None,
            findings: Findings::default(),
            receipt: Cell::default(),
        }
    }

    /// A request that has waited for a partner, and is now judged again.
    pub(crate) fn resumed(incoming: &'a Incoming, sender: ClientKey) -> Self {
        Self { resumed_for: Some(sender), ..Self::new(incoming) }
    }

    /// The user whose password it has proved.
    pub(crate) fn proven_user(&self) -> Option<UserKey> {
        self.receipt().sender.filter(|_| self.receipt().has_proved_password)
    }

    pub(crate) fn receipt(&self) -> Receipt {
        self.receipt.get()
    }

    pub(crate) fn set_proven_user(&self, user: UserKey) {
        self.receipt.update(|own| Receipt { sender: Some(user), has_proved_password: true, ..own });
    }

    pub(crate) fn set_sender(&self, user: UserKey) {
        self.receipt.update(|own| Receipt { sender: Some(user), ..own });
    }

    pub(crate) fn set_shortage(&self, shortage: Option<Shortage>) {
        self.receipt.update(|own| Receipt { shortage, ..own });
    }

    pub(crate) fn set_emergency(&self, is_emergency: bool) {
        self.receipt.update(|own| Receipt { is_emergency, ..own });
    }

    pub(crate) fn set_shed(&self, is_over_quota: bool) {
        self.receipt.update(|own| Receipt { is_shed: true, is_over_quota, ..own });
    }
}

impl Deref for Request<'_> {
    type Target = Incoming;

    fn deref(&self) -> &Incoming {
        self.incoming
    }
}
