//! A value that can be moved out through a shared reference, once.

use crate::sync::{AtomicBool, Relaxed};
use std::cell::UnsafeCell;
use std::fmt;

/// Holds a value that is not `Clone` in a cache, so that one caller can take it out.
///
/// ```
/// use rainbarrel::{Cache, Takeable};
///
/// struct Ticket(u64);
/// let tickets = Cache::new(100);
/// tickets.insert("example.ch.", Takeable::new(Ticket(7)));
///
/// let ticket = tickets.remove_with("example.ch.", |_, ticket| ticket.take()).flatten();
/// assert_eq!(ticket.unwrap().0, 7);
/// ```
pub struct Takeable<T> {
    taken: AtomicBool,
    value: UnsafeCell<Option<T>>,
}

// SAFETY: the value is never shared, only moved to the one thread that takes it.
unsafe impl<T: Send> Sync for Takeable<T> {}

impl<T> Takeable<T> {
    /// Wraps `value`.
    pub fn new(value: T) -> Self {
        Self {
            taken: AtomicBool::new(false),
            value: UnsafeCell::new(Some(value)),
        }
    }

    /// Returns the value to the first caller, and `None` to all others. It never waits.
    pub fn take(&self) -> Option<T> {
        // `Relaxed`: the value was written before `self` was shared, and only one thread goes on.
        if self.taken.swap(true, Relaxed) {
            return None;
        }
        // SAFETY: the swap lets one caller in, ever.
        unsafe { (*self.value.get()).take() }
    }

    /// Whether a caller has taken the value.
    pub fn is_taken(&self) -> bool {
        self.taken.load(Relaxed)
    }
}

impl<T> fmt::Debug for Takeable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Takeable")
            .field("taken", &self.taken.load(Relaxed))
            .finish()
    }
}
