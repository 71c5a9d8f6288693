//! Requests whose answer depends on a partner's.

use std::collections::HashMap;
use talkplane_mcptt::{ClientKey, Refusal, RequestId};
use talkplane_sip::Incoming;

/// What is told how a request ended that had to wait for partners.
pub type Verdict = Box<dyn FnOnce(Result<(), Refusal>) + Send>;

/// A request that waits.
pub(crate) enum Deferred {
    /// A client's request, which is judged once it is known whether the client is a member of its group.
    Inquiry(Incoming, ClientKey),
    /// A client's regroup, which is answered once partners have accepted it.
    Regroup(Incoming),
    /// An operator's request.
    Operator(Verdict),
}

/// Every request that waits. The procedures conclude each within seconds.
#[derive(Default)]
pub(crate) struct DeferredRequests(HashMap<RequestId, Deferred>);

impl DeferredRequests {
    pub(crate) fn insert(&mut self, id: RequestId, deferred: Deferred) {
        self.0.insert(id, deferred);
    }

    pub(crate) fn remove(&mut self, id: RequestId) -> Option<Deferred> {
        self.0.remove(&id)
    }

    /// Takes out the INVITE that a CANCEL is for.
    pub(crate) fn remove_cancelled(&mut self, cancel: &Incoming) -> Option<Deferred> {
        let mut cancelled = self.0.extract_if(|_, deferred| match deferred {
            Deferred::Inquiry(request, _) | Deferred::Regroup(request) => cancel.cancels(request),
            Deferred::Operator(_) => false,
        });
        cancelled.next().map(|(_, deferred)| deferred)
    }
}
