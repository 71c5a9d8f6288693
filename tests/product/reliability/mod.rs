//! Limits, floods, faults and long use.

mod faults;
mod floods;
mod limits;
mod loss;
mod overload;
mod ports;
mod soak;
mod voice;
