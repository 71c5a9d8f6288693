//! Overload control: which SIP message is handled next, which is refused, and what operators are told of that.

mod episodes;
mod queue;
mod time_quota;

pub(super) use episodes::{Episodes, Trouble};
pub(super) use queue::{Refused, SipQueue, Turn};
