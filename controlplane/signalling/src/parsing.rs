//! The work on a message that needs none of the service's state, and so can be done ahead on another thread.

use crate::classify::{Account, Sender, named_user};
use crate::request::Proof;
use crate::state::Context;
use memchr::memmem;
use talkplane_sip::digest::{Credentials, Key};
use talkplane_sip::{Flow, Parsed};

/// What of a message is to be read ahead, with all that that takes.
pub struct Parsing {
    flow: Flow,
    /// Whether its sender is known already, so that its bodies may be read.
    reads_bodies: bool,
    /// The realm and the keys of the user that it names, if it seems to have credentials.
    keys: Option<(String, [Key; 2])>,
}

/// A message that has been parsed, and whose digest may have been computed.
pub struct Prepared {
    pub(crate) parsed: Parsed,
    pub(crate) proof: Option<Proof>,
}

impl Prepared {
    /// Parses only a message's headers. The rest is read when it is needed.
    pub fn new(flow: Flow, message: &[u8]) -> Self {
        Self { parsed: Parsed::new(flow, message), proof: None }
    }
}

impl Parsing {
    pub(crate) fn new(cx: &Context, flow: Flow, message: &[u8], sender: Sender) -> Self {
        let user = memmem::find(message, b"Digest ").and_then(|_| named_user(cx, message));
        let hash = user.and_then(|user| cx.directory().user(user).password_hash.as_ref());
        Self {
            flow,
            reads_bodies: matches!(sender.account, Account::User(_))
                && !sender.is_unproven
                && !sender.is_relay,
            keys: hash.map(|hash| (cx.settings.domain.clone(), *hash.0)),
        }
    }

    /// Does the work.
    pub fn run(&self, message: &[u8]) -> Prepared {
        let mut parsed = Parsed::new(self.flow, message);
        if self.reads_bodies {
            parsed.read_bodies();
        }
        let proof =
            self.keys.as_ref().zip(parsed.request()).and_then(|((realm, keys), request)| {
                let credentials = Credentials::of(request, realm)?;
                let verdicts = keys.map(|key| (key, credentials.prove(request.method(), &key)));
                Some(Proof { credentials, verdicts })
            });
        Prepared { parsed, proof }
    }
}
