//! What goes into SDP offers and answers, and what they settle (RFC 3264, TS 24.380 clause 14).

mod destination;
mod keying;
mod reading;
mod writing;

pub(crate) use keying::renew;
pub(crate) use reading::{Negotiation, OurOffer, description_in, provisional_media};
pub(crate) use writing::{answer, offer, offer_again};
