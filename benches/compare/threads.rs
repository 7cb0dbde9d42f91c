//! Starts threads together.

use std::sync::Barrier;

/// Runs `work` on this many threads, which start together and are told their index.
pub(crate) fn together<T: Send>(threads: usize, work: &(dyn Fn(usize) -> T + Sync)) -> Vec<T> {
    let barrier = &Barrier::new(threads);
    std::thread::scope(|scope| {
        let spawn = |index| {
            scope.spawn(move || {
                barrier.wait();
                work(index)
            })
        };
        let handles: Vec<_> = (0..threads).map(spawn).collect();
        handles
            .into_iter()
            .map(|handle| handle.join().expect("a worker"))
            .collect()
    })
}
