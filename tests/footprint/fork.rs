use crate::meter::Meter;
use rainbarrel::{Cache, Op};
use std::sync::{Arc, Barrier};
use std::time::Duration;

/// The child has no thread that could end the parent's call.
#[test]
fn a_child_process_frees_though_its_parent_forked_during_a_call() {
    let _turn = Meter::take_turn();
    let builder = Cache::builder().max_capacity(100);
    let cache = builder.time_to_live(Duration::from_secs(3600)).build();
    let (value, step) = (Arc::new(()), Barrier::new(2));
    cache.insert(0, Arc::clone(&value));
    let in_child = || {
        (0..20_000).all(|key| cache.insert(key, Arc::clone(&value)).is_stored())
            && Arc::strong_count(&value) <= 1 + 125 + 1
    };
    let mut status = -1;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            cache.compute(0, |_| {
                _ = (step.wait(), step.wait());
                Op::Keep
            })
        });
        step.wait();
        // SAFETY: the child uses only the cache and the allocator, which the C library prepares
        // for a fork, and it leaves without returning.
        match unsafe { libc::fork() } {
            // SAFETY: as above.
            0 => unsafe { libc::_exit((!in_child()).into()) },
            // SAFETY: `status` is a valid place.
            child => _ = unsafe { libc::waitpid(child, &raw mut status, 0) },
        }
        step.wait();
    });
    assert_eq!(status, 0);
}
