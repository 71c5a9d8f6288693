//! The questions for the common services, and the requests that wait for their answers.

use super::{Csk, SubscriptionId};
use crate::tokens::Grant;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_dataplane::table::LegId;
use talkplane_directory::{Id, UserKey};
use talkplane_mikey::Key;
use talkplane_sip::Incoming;

/// How many requests may wait. Opening that many keys takes one core half of SIP's time-out.
const MAX_HELD: usize = 1024;
/// How many of those may be one user's.
const HELD_PER_USER: usize = 8;
/// How many questions that no request waits for are asked at once, so that a mass of them delays no client's sign-in.
const MAX_IN_FLIGHT: usize = 32;
/// How long a CSK is remembered, which is as long as its message can be taken for fresh, and how many are.
const REPLAY_WINDOW: Duration = Duration::from_secs(600);
const MAX_REMEMBERED: usize = 200_000;

/// What a subscriber has been told: each document's selector, with its entity tag.
pub type Told = Arc<BTreeMap<String, String>>;

/// What the SIP side asks the common services.
pub enum Question {
    /// Whose an access token is, and what it allows.
    Token(String),
    /// Which CSK a user's MIKEY message carries.
    Csk {
        /// Who must have signed it.
        user: Id,
        /// The message, as its body has it.
        message: Vec<u8>,
    },
    /// Which of some entries a user may subscribe to.
    Entries {
        /// The subscriber.
        user: Id,
        /// What its token allows, if it has shown one.
        grant: Option<Grant>,
        /// The paths below the XCAP root.
        entries: Vec<String>,
    },
    /// What a subscriber has yet to be told of its entries.
    Difference {
        /// The subscriber.
        user: Id,
        /// The paths that it has subscribed to.
        entries: Arc<[String]>,
        /// What it knows. Without that, it is owed the whole state.
        told: Option<Told>,
    },
    /// The MIKEY messages that give a listener a bearer's keys.
    BearerKeys {
        /// The listener.
        user: Id,
        /// The bearer's group.
        group: Id,
        /// The MuSiK and the MSCCK.
        keys: [Key; 2],
    },
}

/// What the common services answer.
pub enum Answer {
    /// What has been shown is not good. This is the text of the 403's warning.
    Refused(String),
    /// The question cannot be answered just now, for this reason.
    Unavailable(String),
    /// The token is good.
    Token(Grant),
    /// The message is good.
    Csk(Key),
    /// These entries are taken.
    Entries(Arc<[String]>),
    /// The subscriber's news.
    Difference {
        /// The body of its NOTIFY, unless it is owed none.
        body: Option<String>,
        /// What it then knows.
        told: Told,
        /// Whether that was only the first part.
        has_more: bool,
    },
    /// The messages of the MuSiK and the MSCCK.
    BearerKeys([Vec<u8>; 2]),
}

/// What an answer is for.
#[derive(Clone, Copy, Debug)]
pub struct Ticket(pub(crate) Asker);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Asker {
    Request(u64),
    Subscription(SubscriptionId),
    Session(LegId),
}

/// What the services have said of a request so far.
#[derive(Clone, Default)]
pub(crate) struct Findings {
    /// The request's user, whose credentials are spent.
    pub(crate) user: Option<UserKey>,
    pub(crate) csk: Option<Box<Csk>>,
    pub(crate) grant: Option<Grant>,
    pub(crate) entries: Option<Arc<[String]>>,
}

/// Every open question.
#[derive(Default)]
pub(crate) struct Consultations {
    /// The requests that wait, by the digests of their transactions.
    held: HashMap<u64, (Incoming, UserKey, Findings)>,
    held_by: HashMap<UserKey, usize>,
    for_requests: VecDeque<(Ticket, Question)>,
    /// At most one for each subscription and session.
    others: VecDeque<(Ticket, Question)>,
    in_flight: usize,
    used_keys: HashSet<[u8; 16]>,
    uses: VecDeque<(Instant, [u8; 16])>,
    /// The regroups that the services know of, and the groups of which they may be owed news.
    known_regroups: BTreeSet<Id>,
    changed_groups: BTreeSet<Id>,
}

/// Asking and answering.
impl Consultations {
    /// Keeps a request until its question is answered. False if there is no room.
    pub(crate) fn hold(
        &mut self,
        request: &Incoming,
        user: UserKey,
        findings: Findings,
        question: Question,
    ) -> bool {
        if self.held.len() >= MAX_HELD || self.held_by.get(&user) >= Some(&HELD_PER_USER) {
            return false;
        }
        *self.held_by.entry(user).or_default() += 1;
        self.held.insert(request.transaction_digest(), (request.clone(), user, findings));
        self.for_requests
            .push_back((Ticket(Asker::Request(request.transaction_digest())), question));
        true
    }

    /// Whether a request is a retransmission of one that waits.
    pub(crate) fn is_held(&self, request: &Incoming) -> bool {
        !self.held.is_empty() && self.held.contains_key(&request.transaction_digest())
    }

    pub(crate) fn release(&mut self, request: u64) -> Option<(Incoming, UserKey, Findings)> {
        let (request, user, findings) = self.held.remove(&request)?;
        match self.held_by.get_mut(&user) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.held_by.remove(&user),
        }
        Some((request, user, findings))
    }

    /// Asks a question that no request waits for.
    pub(crate) fn ask(&mut self, asker: Asker, question: Question) {
        self.others.push_back((Ticket(asker), question));
    }

    pub(crate) fn note_answer(&mut self, Ticket(asker): Ticket) {
        self.in_flight -= usize::from(!matches!(asker, Asker::Request(_)));
    }

    pub(crate) fn next_question(&mut self) -> Option<(Ticket, Question)> {
        self.for_requests.pop_front().or_else(|| {
            let next = self.others.pop_front_if(|_| self.in_flight < MAX_IN_FLIGHT)?;
            self.in_flight += 1;
            Some(next)
        })
    }
}

/// Replays.
impl Consultations {
    pub(crate) fn was_used(&mut self, csk: &Csk, now: Instant) -> bool {
        while let Some((_, key)) = self.uses.pop_front_if(|(at, _)| *at + REPLAY_WINDOW < now) {
            self.used_keys.remove(&key);
        }
        self.used_keys.contains(&csk.fingerprint())
    }

    pub(crate) fn note_use(&mut self, csk: &Csk, now: Instant) {
        if self.uses.len() == MAX_REMEMBERED
            && let Some((_, oldest)) = self.uses.pop_front()
        {
            self.used_keys.remove(&oldest);
        }
        self.used_keys.insert(csk.fingerprint());
        self.uses.push_back((now, csk.fingerprint()));
    }
}

/// Regroups, of which the services serve documents.
impl Consultations {
    pub(crate) fn note_group(&mut self, group: &Id) {
        self.changed_groups.insert(group.clone());
    }

    /// The next group that has become a regroup, or has ceased to be one.
    pub(crate) fn next_regroup(&mut self, is_regroup: impl Fn(&Id) -> bool) -> Option<Id> {
        std::iter::from_fn(|| self.changed_groups.pop_first()).find(|id| {
            if is_regroup(id) {
                self.known_regroups.insert(id.clone())
            } else {
                self.known_regroups.remove(id)
            }
        })
    }
}
