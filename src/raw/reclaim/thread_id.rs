//! Small numbers for threads, reused after a thread ends, that index each map's records of threads.

use std::marker::PhantomData;

/// A number that no other running thread has.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct ThreadId(usize);

impl ThreadId {
    /// Finds no record, which sends its thread to [`ThreadIdGuard::take`].
    const NONE: Self = Self(usize::MAX);

    #[inline]
    pub(crate) fn number(self) -> usize {
        self.0
    }
}

/// Keeps the thread's id from being reused. Needed by calls and views that may outlive the
/// thread's own hold on it: those kept in, or made by, the destructor of a thread-local.
pub(crate) struct ThreadIdGuard(PhantomData<*mut ()>);

impl ThreadIdGuard {
    /// # Safety
    /// It stands for one that the calling thread has forgotten.
    pub(crate) unsafe fn resume() -> Self {
        Self(PhantomData)
    }
}

pub(crate) use registry::current;

/// A non-zero number that no other running thread has, if this one has used a map and is not ending.
#[inline]
pub(crate) fn thread_token() -> Option<u64> {
    let id = current();
    (id != ThreadId::NONE).then(|| id.0 as u64 + 1)
}

#[cfg(not(rainbarrel_loom))]
mod registry {
    use super::{PhantomData, ThreadId, ThreadIdGuard};
    use std::cell::Cell;
    use std::cmp::Reverse;
    use std::collections::BinaryHeap;
    use std::sync::{Mutex, PoisonError};

    struct Numbers {
        issued: usize,
        returned: BinaryHeap<Reverse<usize>>,
    }

    /// Locked when a thread first uses any cache, and when it ends. That also orders a record's
    /// old owner before its next.
    static NUMBERS: Mutex<Numbers> = Mutex::new(Numbers {
        issued: 0,
        returned: BinaryHeap::new(),
    });

    /// The guard that lasts until the thread ends.
    struct ThreadExitGuard {
        _guard: ThreadIdGuard,
    }

    impl Drop for ThreadExitGuard {
        fn drop(&mut self) {
            CURRENT.set(ThreadId::NONE);
        }
    }

    thread_local! {
        static CURRENT: Cell<ThreadId> = const { Cell::new(ThreadId::NONE) };
        static NUMBER: Cell<usize> = const { Cell::new(0) };
        static GUARDS: Cell<usize> = const { Cell::new(0) };
        static THREAD_EXIT: ThreadExitGuard = {
            let guard = count_guard();
            CURRENT.set(ThreadId(NUMBER.get()));
            ThreadExitGuard { _guard: guard }
        };
    }

    /// The calling thread's id, valid until the caller returns, or one that finds no record.
    #[inline]
    pub(crate) fn current() -> ThreadId {
        CURRENT.get()
    }

    /// Returns how many there were. Only `mem::forget` can overflow the count, and like `Arc`
    /// this then aborts, since a count that wrapped would give the id to a second thread.
    #[inline]
    fn add_guard() -> usize {
        GUARDS.replace((GUARDS.get().checked_add(1)).unwrap_or_else(|| std::process::abort()))
    }

    fn count_guard() -> ThreadIdGuard {
        if add_guard() == 0 {
            let mut numbers = NUMBERS.lock().unwrap_or_else(PoisonError::into_inner);
            let number = numbers.returned.pop().map_or(numbers.issued, |n| n.0);
            numbers.issued = numbers.issued.max(number + 1);
            NUMBER.set(number);
        }
        ThreadIdGuard(PhantomData)
    }

    impl ThreadIdGuard {
        #[inline]
        pub(crate) fn take() -> (Self, ThreadId) {
            match current() {
                ThreadId::NONE => Self::take_first(),
                id => {
                    add_guard();
                    (ThreadIdGuard(PhantomData), id)
                }
            }
        }

        #[cold]
        fn take_first() -> (Self, ThreadId) {
            // This fails once the thread is ending; every call then holds the id by itself.
            let _ = THREAD_EXIT.try_with(|_| ());
            (count_guard(), ThreadId(NUMBER.get()))
        }
    }

    impl Drop for ThreadIdGuard {
        #[inline]
        fn drop(&mut self) {
            if GUARDS.replace(GUARDS.get() - 1) == 1 {
                return_number();
            }
        }
    }

    #[cold]
    fn return_number() {
        let mut numbers = NUMBERS.lock().unwrap_or_else(PoisonError::into_inner);
        numbers.returned.push(Reverse(NUMBER.get()));
    }
}

/// Under loom ids are never reused.
#[cfg(rainbarrel_loom)]
mod registry {
    use super::{PhantomData, ThreadId, ThreadIdGuard};
    use std::cell::Cell;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    loom::lazy_static! {
        static ref ISSUED: AtomicUsize = AtomicUsize::new(0);
    }
    loom::thread_local! {
        static CURRENT: Cell<ThreadId> = Cell::new(ThreadId::NONE);
    }

    pub(crate) fn current() -> ThreadId {
        CURRENT.with(Cell::get)
    }

    impl ThreadIdGuard {
        pub(crate) fn take() -> (Self, ThreadId) {
            if current() == ThreadId::NONE {
                let id = ThreadId(ISSUED.fetch_add(1, Relaxed));
                CURRENT.with(|current| current.set(id));
            }
            (ThreadIdGuard(PhantomData), current())
        }
    }
}
