//! The model test: seeded sequences of operations against the reference.

use crate::{model, threads::rounds};
use rainbarrel::{Cache, EntryOptions, Op, Outcome, Refusal};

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
    run_sequences(5, 20_000);
}

#[test]
fn a_refusal_leaves_a_pin_above_a_lowered_capacity_as_it_was() {
    let cache = Cache::new(3);
    for key in 0..3 {
        cache.insert_with(key, "pinned", EntryOptions::new().pinned(true));
    }
    cache.set_capacity(1);
    let outcome = cache.compute(0, |_| Op::Put("unpinned"));
    assert_eq!(outcome, Outcome::Refused(Refusal::FullOfPins));
    assert_eq!(cache.get(&0), Some("pinned"));

    let outcome = cache.compute(0, |_| Op::Amend(EntryOptions::new().pinned(false)));
    assert_eq!((outcome, cache.get(&0)), (Outcome::Amended, None));
}
