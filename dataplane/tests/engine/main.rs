//! The engine on an in-memory link, in virtual time, judged by the frames that it sends.
//!
//! Every turn in every test runs under a counting allocator, and must not allocate or free.

#![cfg(test)]

mod cascade;
mod control;
mod copies;
mod drivers;
mod floor;
mod floor_modes;
mod forwarding;
mod mixer_overload;
mod mixing;
mod mode_sets;
mod multicast;
mod network;
mod overload;
mod private_calls;
mod protection;
mod recording;
mod rig;
mod simulation;
mod steady_talker;
mod tones;
mod trunks;
