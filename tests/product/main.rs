//! The `talkplane` binary as its users meet it. Each test has a network namespace of its own.

#![cfg(test)]

#[macro_use]
mod lab;

mod benchmarks;
mod browsers;
mod calls;
mod cluster;
mod commands;
mod console;
#[cfg(feature = "dpdk")]
mod devices;
mod floor;
mod handsets;
mod interop;
mod kamailio;
mod legal_sip;
mod live;
mod mixing;
mod multicast;
#[cfg(feature = "dpdk")]
mod networks;
#[cfg(target_arch = "x86_64")]
mod old_processor;
mod operations;
mod operators;
mod partners;
mod peers;
mod private_calls;
mod procedures;
mod recording;
mod release;
mod reliability;
mod restarts;
mod security;
mod services;
mod signalling;
mod spread;
