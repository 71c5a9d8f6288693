//! Phones, clients, cores and networks that behave legally, but not as our own client does.

mod baresip;
mod clients;
mod cores;
mod dns;
mod linphone;
mod nat;
mod offer_answer;
mod preconditions;
