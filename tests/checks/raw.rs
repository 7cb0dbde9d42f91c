//! The two parts of the core that loom replaces by stand-ins, compiled from the shipped source.

#[allow(dead_code, reason = "only `Zeroed` is needed")]
#[path = "../../src/raw/util/memory.rs"]
mod memory;
#[path = "../../src/raw/util/queue.rs"]
mod queue;
#[path = "../../src/raw/util/atomic_arc.rs"]
mod swap;

use crate::support::{Census, Value};
use crate::threads::{dawdle, race, rounds};
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant};

const THREADS: usize = 4;

/// Carries the pushing thread in its low bits, under that thread's count of pushes.
fn word(thread: usize, count: u64) -> NonZeroU64 {
    NonZeroU64::new((count + 1) * THREADS as u64 + thread as u64).unwrap()
}

#[test]
fn the_queue_counts_its_words_across_blocks() {
    let queue = queue::Queue::default();
    queue.push(word(1, 0));
    assert_eq!(queue.upcoming(), [word(1, 0).get(), 0]);
    queue.pop();
    for length in [1, 3, 700, 2] {
        for count in 0..length {
            assert_eq!(queue.push(word(0, count)), count + 1);
        }
        let popped: Vec<_> = std::iter::from_fn(|| queue.pop()).collect();
        assert!(
            popped
                .into_iter()
                .eq((0..length).map(|count| word(0, count)))
        );
    }
}

#[test]
fn the_queue_gives_out_each_word_once_and_in_order() {
    rounds(3, |rng| {
        let (queue, longest_burst) = (queue::Queue::default(), 1 << rng.u32(..9));
        let mut popped = race(THREADS, rng, |thread, rng| {
            let (mut pushed, mut popped) = (0, Vec::new());
            while pushed < 1_000 {
                let burst = rng.u64(1..=longest_burst).min(1_000 - pushed);
                for count in pushed..pushed + burst {
                    queue.push(word(thread, count));
                    dawdle();
                }
                pushed += burst;
                // No thread pops more than it has pushed, so none may find the queue empty.
                while (popped.len() as u64) < pushed.min(990) {
                    let owed = pushed.min(990) as usize - popped.len();
                    let mut words = vec![NonZeroU64::MIN; rng.usize(1..=owed.min(5))];
                    let count = queue.pop_into(&mut words);
                    assert!(count > 0, "a word that was pushed is missing");
                    popped.extend_from_slice(&words[..count]);
                }
            }
            popped
        });
        popped.push(std::iter::from_fn(|| queue.pop()).collect());
        for thread in 0..THREADS {
            let own = |word: &NonZeroU64| word.get() as usize % THREADS == thread;
            let in_order = |words: &Vec<_>| words.iter().copied().filter(own).is_sorted();
            assert!(popped.iter().all(in_order), "a word overtook another");
            let mut words: Vec<_> = popped.concat().into_iter().filter(own).collect();
            words.sort_unstable();
            assert!(
                words
                    .into_iter()
                    .eq((0..1_000).map(|count| word(thread, count)))
            );
        }
        // These are left for `Drop`.
        (0..9).for_each(|count| _ = queue.push(word(0, count)));
    });
}

#[test]
fn the_slot_loses_no_update_and_drops_each_value_once() {
    let census = Arc::<Census>::default();
    rounds(3, |rng| {
        let slot = swap::AtomicArc::<Value>::default();
        race(THREADS, rng, |_, _| {
            let increment = |current: Option<&Arc<Value>>| {
                dawdle();
                let count = current.map_or(0, |value| value.id());
                slot.replace(
                    current,
                    Some(&Arc::new(Value::new(&census, count + 1, 0, 0))),
                )
            };
            for _ in 0..500 {
                while !slot.with(increment) {}
            }
        });
        assert_eq!(slot.with(|value| value.unwrap().id()), 500 * THREADS as u64);
    });
    // Old values go through the process's own epochs, which other tests may hold back for a while.
    let started = Instant::now();
    while census.alive() > 0 && started.elapsed() < Duration::from_secs(60) {
        crossbeam_epoch::pin().flush();
    }
    census.assert_all_dropped_once();
}
