//! The `talkplane` binary as its users meet it. Each test has a network namespace of its own.

#![cfg(test)]

#[macro_use]
mod lab;

mod benchmarks;
mod calls;
mod commands;
mod floor;
mod mixing;
mod multicast;
#[cfg(feature = "dpdk")]
mod networks;
mod operations;
mod partners;
mod peers;
mod procedures;
mod signalling;
