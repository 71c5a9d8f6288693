//! Raw bindings to the system's DPDK, generated from `wrapper.h`. Use `talkplane-dpdk` instead.

// The generated code follows C's conventions, not ours.
#![allow(
    missing_docs,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unnecessary_transmutes,
    unsafe_code,
    unsafe_op_in_unsafe_fn,
    clippy::all,
    clippy::undocumented_unsafe_blocks
)]

include!(concat!(env!("OUT_DIR"), "/dpdk.rs"));
