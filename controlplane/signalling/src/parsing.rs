//! The work on a message that needs none of the service's state, and so can be done ahead on another thread or node.

use crate::classify::{Account, Sender, named_user};
use crate::request::Proof;
use crate::state::Context;
use memchr::memmem;
use std::time::{Duration, Instant};
use talkplane_sip::digest::{Credentials, Key};
use talkplane_sip::{Flow, Message, Parsed, Portable};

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
    pub(crate) flow: Flow,
    pub(crate) parsed: Parsed,
    pub(crate) proof: Option<Proof>,
}

impl Prepared {
    /// Parses only a message's headers. The rest is read when it is needed.
    pub fn new(flow: Flow, message: &[u8]) -> Self {
        Self { flow, parsed: Parsed::new(flow, message), proof: None }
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
            keys: hash.map(|hash| (cx.settings.domain.clone(), *hash.keys)),
        }
    }

    /// Does the work.
    pub fn run(&self, message: &[u8]) -> Prepared {
        let mut parsed = Parsed::new(self.flow, message);
        if self.reads_bodies {
            parsed.read_bodies();
        }
        let proof = parsed.request().and_then(|request| prove(request, self.keys.as_ref()?));
        Prepared { flow: self.flow, parsed, proof }
    }
}

/// What another node is asked for: whether to read the bodies, and the realm with its keys. The message follows.
type Order<'a> = (bool, Option<(&'a str, [&'a [u8]; 2])>);
/// What that node answers: the message, its credentials with each key's verdict, and how long this took.
type Report = (Portable, Option<(Credentials, [bool; 2])>, Duration);

/// Doing the work on the node that has received the message.
impl Parsing {
    /// The version of an order and its report. They name no fields, so nodes exchange them only if theirs are equal.
    pub const FORMAT: u32 = 3;

    /// The order for a message that has a body or a digest. Any other is parsed as quickly as a report is read.
    pub fn order(&self, message: &[u8]) -> Option<Vec<u8>> {
        let has_body = self.reads_bodies && !message.ends_with(b"\r\n\r\n");
        if !has_body && self.keys.is_none() {
            return None;
        }
        let keys = self.keys.as_ref();
        let keys = keys.map(|(realm, keys)| (&**realm, keys.each_ref().map(|key| &key.0[..])));
        let order: Order = (self.reads_bodies, keys);
        let mut bytes =
            postcard::to_extend(&order, Vec::with_capacity(256 + message.len())).ok()?;
        bytes.extend(message);
        Some(bytes)
    }

    /// Carries an order out. A malformed message gets no report, and is left to whoever has to answer it.
    pub fn report(order: &[u8]) -> Option<Vec<u8>> {
        let start = Instant::now();
        let ((reads_bodies, keys), message): (Order, _) = postcard::take_from_bytes(order).ok()?;
        let key = |bytes: &[u8]| bytes.try_into().ok().map(Key);
        let keys =
            keys.and_then(|(realm, [one, other])| Some((realm.into(), [key(one)?, key(other)?])));
        let (portable, proof) =
            Parsed::portable(message, reads_bodies, |request| prove(request, keys.as_ref()?))?;
        let proof = proof.map(|own| (own.credentials, own.verdicts.map(|(_, fits)| fits)));
        let report: Report = (portable, proof, start.elapsed());
        postcard::to_extend(&report, Vec::with_capacity(message.len())).ok()
    }

    /// Reads the report on this work's order, and how long the other node took.
    pub fn take_report(&self, message: &[u8], report: &[u8]) -> Option<(Prepared, Duration)> {
        let (portable, proof, spent): Report = postcard::from_bytes(report).ok()?;
        let proof = proof.zip(self.keys.as_ref()).map(|((credentials, fits), (_, keys))| Proof {
            credentials,
            verdicts: [0, 1].map(|at| (keys[at], fits[at])),
        });
        let parsed = Parsed::from_portable(self.flow, message, portable)?;
        Some((Prepared { flow: self.flow, parsed, proof }, spent))
    }
}

/// Tries a request's credentials for a realm with each of a user's keys.
fn prove(request: &Message, (realm, keys): &(String, [Key; 2])) -> Option<Proof> {
    let credentials = Credentials::of(request, realm)?;
    let verdicts = keys.map(|key| (key, credentials.prove(request.method(), &key)));
    Some(Proof { credentials, verdicts })
}
