//! Keeps a panic in a user's code from interrupting work that must be finished.

#![forbid(unsafe_code)]

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs `user_code`. If it panics, calls `log` and returns `None`. It never panics itself.
///
/// `log` is a closure because a `tracing` event's target is fixed where the event is written.
#[allow(dead_code, reason = "some sets of features have no caller")]
pub(crate) fn catch_and_log<R>(user_code: impl FnOnce() -> R, log: impl FnOnce()) -> Option<R> {
    match catch_unwind(AssertUnwindSafe(user_code)) {
        Ok(result) => Some(result),
        Err(payload) => {
            log_and_drop(log, payload);
            None
        }
    }
}

/// The second half of [`catch_and_log`], for generic code that should not compile it each time.
#[cold]
pub(crate) fn log_and_drop(log: impl FnOnce(), payload: Box<dyn Any + Send>) {
    // The subscriber and the payload's `Drop` are the user's code too.
    leak_panic(log);
    leak_panic(move || drop(payload));
}

/// The payload is leaked, since dropping it could panic in turn.
fn leak_panic(work: impl FnOnce()) {
    std::mem::forget(catch_unwind(AssertUnwindSafe(work)));
}

#[cfg(test)]
mod tests {
    use super::catch_and_log;
    use std::panic::panic_any;

    #[test]
    fn only_a_panic_is_logged() {
        let mut logged = 0;
        assert_eq!(catch_and_log(|| 7, || logged += 1), Some(7));
        assert_eq!(logged, 0);
        assert_eq!(catch_and_log(|| panic!(), || logged += 1), None::<u8>);
        assert_eq!(logged, 1);
    }

    #[test]
    fn a_logger_and_a_payload_that_panic_are_caught_too() {
        struct Bomb;
        impl Drop for Bomb {
            fn drop(&mut self) {
                panic_any(Bomb);
            }
        }
        let caught = catch_and_log(|| panic_any(Bomb), || panic_any(Bomb));
        assert_eq!(caught, None::<u8>);
    }
}
