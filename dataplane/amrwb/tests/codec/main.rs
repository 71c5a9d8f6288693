//! The codec against its judges, against its portable twin, and against bad input.

#![cfg(test)]

mod judges;
mod pauses;
mod rig;
mod robustness;
mod twins;
