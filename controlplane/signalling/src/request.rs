//! A request that is being handled, with what is known of its sender.

use std::cell::Cell;
use std::ops::Deref;
use talkplane_directory::{ClientKey, UserKey};
use talkplane_sip::Incoming;
use talkplane_sip::transport::Certificate;

/// A request and its context.
pub(crate) struct Request<'a> {
    incoming: &'a Incoming,
    /// What the sender has shown over TLS.
    pub(crate) certificate: Option<&'a Certificate>,
    /// The sender of a request that has waited for a partner, and whose credentials are spent already.
    pub(crate) resumed_for: Option<ClientKey>,
    /// Whether a partner has said that the ID which it dials is no group of its sender's.
    pub(crate) dials_no_group: bool,
    proven_user: Cell<Option<UserKey>>,
}

impl<'a> Request<'a> {
    pub(crate) fn new(incoming: &'a Incoming, certificate: Option<&'a Certificate>) -> Self {
        Self {
            incoming,
            certificate,
            resumed_for: None,
            dials_no_group: false,
            proven_user: Cell::new(None),
        }
    }

    /// A request that has waited for a partner, and is now judged again.
    pub(crate) fn resumed(incoming: &'a Incoming, sender: ClientKey) -> Self {
        Self { resumed_for: Some(sender), ..Self::new(incoming, None) }
    }

    /// The user whose password it has proved.
    pub(crate) fn proven_user(&self) -> Option<UserKey> {
        self.proven_user.get()
    }

    pub(crate) fn set_proven_user(&self, user: UserKey) {
        self.proven_user.set(Some(user));
    }
}

impl Deref for Request<'_> {
    type Target = Incoming;

    fn deref(&self) -> &Incoming {
        self.incoming
    }
}
