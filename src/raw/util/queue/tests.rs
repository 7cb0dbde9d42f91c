//! Loom has a stand-in for the queue, so it is tested on real threads.

use super::Queue;
use crate::raw::Unfreed;
use fastrand::Rng;
use std::num::NonZeroU64;
use std::thread;

const THREADS: usize = 4;

/// Carries the pushing thread in its low bits, under that thread's count of pushes.
fn word(thread: usize, count: u64) -> NonZeroU64 {
    NonZeroU64::new((count + 1) * THREADS as u64 + thread as u64).unwrap()
}

#[test]
fn the_queue_counts_its_words_across_blocks() {
    let queue = Queue::default();
    queue.open().push([word(1, 0)]);
    let upcoming = [0, 1].map(|ahead| queue.open().upcoming(ahead));
    assert_eq!(upcoming, [word(1, 0).get(), 0]);
    queue.open().pop(&Unfreed::default());
    for length in [1, 3, 700, 2] {
        for count in 0..length {
            assert_eq!(queue.open().push([word(0, count)]), count + 1);
            assert_eq!(queue.open().len(), count + 1);
        }
        let popped: Vec<_> = std::iter::from_fn(|| queue.open().pop(&Unfreed::default())).collect();
        assert!(
            popped
                .into_iter()
                .eq((0..length).map(|count| word(0, count)))
        );
    }
}

#[test]
fn the_queue_gives_out_each_word_once_and_in_order() {
    (0..8).for_each(|seed| {
        let (queue, longest_burst) = (Queue::default(), 1 << seed);
        let push_and_pop = |thread: usize| {
            let mut rng = Rng::with_seed(seed << 8 | thread as u64);
            let (mut pushed, mut popped) = (0, Vec::new());
            while pushed < 1_000 {
                let burst = rng.u64(1..=longest_burst).min(1_000 - pushed);
                let words: Vec<_> = (pushed..pushed + burst).map(|n| word(thread, n)).collect();
                for batch in words.chunks(rng.usize(1..=5)) {
                    queue.open().push(batch.iter().copied());
                    if rng.u8(..16) == 0 {
                        thread::yield_now();
                    }
                }
                pushed += burst;
                // No thread pops more than it has pushed, so none may find the queue empty.
                while (popped.len() as u64) < pushed.min(990) {
                    let owed = pushed.min(990) as usize - popped.len();
                    let mut words = vec![NonZeroU64::MIN; rng.usize(1..=owed.min(5))];
                    let count = queue.open().pop_into(&mut words, &Unfreed::default());
                    assert!(count > 0, "a word that was pushed is missing");
                    popped.extend_from_slice(&words[..count]);
                }
            }
            popped
        };
        let mut popped = thread::scope(|scope| {
            let threads: Vec<_> = (0..THREADS)
                .map(|thread| scope.spawn(move || push_and_pop(thread)))
                .collect();
            Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()))
        });
        popped.push(std::iter::from_fn(|| queue.open().pop(&Unfreed::default())).collect());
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
        (0..9).for_each(|count| _ = queue.open().push([word(0, count)]));
    });
}
