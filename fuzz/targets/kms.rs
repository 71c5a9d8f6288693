#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| talkplane_fuzz::kms(input));
