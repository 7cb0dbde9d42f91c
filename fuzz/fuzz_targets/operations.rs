//! Any settings and sequence of operations agree with the reference cache. Built with
//! `--cfg rainbarrel_check`, they also leave the validator nothing to find.

#![no_main]

#[path = "../../tests/checks/model/mod.rs"]
mod model;
#[path = "../../tests/checks/support.rs"]
mod support;

libfuzzer_sys::fuzz_target!(|choices: &[u8]| model::run(choices));
