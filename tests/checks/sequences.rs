//! The model test: seeded sequences of operations against the reference.

use crate::{model, threads::rounds};

fn run_sequences(at_least: u64, bytes: usize) {
    rounds(at_least, |rng| {
        let mut choices = vec![0; bytes];
        rng.fill(&mut choices);
        model::run(&choices);
    });
}

#[test]
fn short_sequences_match_the_reference() {
    run_sequences(200, 1_000);
}

#[test]
fn long_sequences_match_the_reference() {
    run_sequences(10, 20_000);
}
