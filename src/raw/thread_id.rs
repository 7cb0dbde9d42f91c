//! Small numbers for threads, reused after a thread ends, that index each map's seats.

use std::marker::PhantomData;

/// Page `n` holds `FIRST_PAGE << n` seats. The last page is never allocated.
pub(super) const PAGES: usize = 24;
const FIRST_PAGE: usize = 8;

/// Where a thread's seat is in every map. No two running threads have the same.
#[derive(Clone, Copy)]
pub(super) struct ThreadId {
    page: u32,
    offset: u32,
}

impl ThreadId {
    /// Finds no seat, which sends its thread to [`Lease::take`].
    const NONE: Self = Self {
        page: PAGES as u32 - 1,
        offset: 0,
    };

    fn from_number(number: usize) -> Self {
        let page = (number / FIRST_PAGE + 1).ilog2();
        assert!(page < Self::NONE.page, "too many threads");
        let offset = (number + FIRST_PAGE - (FIRST_PAGE << page)) as u32;
        Self { page, offset }
    }

    /// Less than [`PAGES`].
    #[inline]
    pub(super) fn page(self) -> usize {
        self.page as usize
    }

    /// Less than the length of the page.
    #[inline]
    pub(super) fn offset(self) -> usize {
        self.offset as usize
    }
}

pub(super) fn page_len(page: usize) -> usize {
    FIRST_PAGE << page
}

/// Keeps the thread's id from being reused. Needed by guards that may outlive the thread's own
/// claim: those kept in, or made by, the destructor of a thread-local.
pub(super) struct Lease(PhantomData<*mut ()>);

pub(super) use registry::current;

/// A non-zero number that no other running thread has, if this one has used a map and is not ending.
pub(crate) fn thread_token() -> Option<u64> {
    let id = current();
    (id.page != ThreadId::NONE.page).then(|| (u64::from(id.page) + 1) << 32 | u64::from(id.offset))
}

#[cfg(not(rainbarrel_loom))]
mod registry {
    use super::{Lease, PhantomData, ThreadId};
    use std::cell::Cell;
    use std::cmp::Reverse;
    use std::collections::BinaryHeap;
    use std::sync::{Mutex, PoisonError};

    struct Numbers {
        issued: usize,
        returned: BinaryHeap<Reverse<usize>>,
    }

    /// Locked when a thread first uses any cache, and when it ends. That also orders a seat's
    /// old owner before its next.
    static NUMBERS: Mutex<Numbers> = Mutex::new(Numbers {
        issued: 0,
        returned: BinaryHeap::new(),
    });

    /// The lease that lasts until the thread ends.
    struct Lifelong {
        _lease: Lease,
    }

    impl Drop for Lifelong {
        fn drop(&mut self) {
            CURRENT.set(ThreadId::NONE);
        }
    }

    thread_local! {
        static CURRENT: Cell<ThreadId> = const { Cell::new(ThreadId::NONE) };
        static NUMBER: Cell<usize> = const { Cell::new(0) };
        static LEASES: Cell<usize> = const { Cell::new(0) };
        static LIFELONG: Lifelong = {
            let lease = count_lease();
            CURRENT.set(ThreadId::from_number(NUMBER.get()));
            Lifelong { _lease: lease }
        };
    }

    /// The calling thread's id, valid until the caller returns, or one that finds no seat.
    #[inline]
    pub(in crate::raw) fn current() -> ThreadId {
        CURRENT.get()
    }

    fn count_lease() -> Lease {
        if LEASES.replace(LEASES.get() + 1) == 0 {
            let mut numbers = NUMBERS.lock().unwrap_or_else(PoisonError::into_inner);
            let number = numbers.returned.pop().map_or(numbers.issued, |n| n.0);
            numbers.issued = numbers.issued.max(number + 1);
            NUMBER.set(number);
        }
        Lease(PhantomData)
    }

    impl Lease {
        pub(in crate::raw) fn take() -> (Self, ThreadId) {
            // This fails once the thread is ending; every guard then takes a lease of its own.
            let _ = LIFELONG.try_with(|_| ());
            (count_lease(), ThreadId::from_number(NUMBER.get()))
        }
    }

    impl Drop for Lease {
        #[inline(never)]
        fn drop(&mut self) {
            if LEASES.replace(LEASES.get() - 1) == 1 {
                let mut numbers = NUMBERS.lock().unwrap_or_else(PoisonError::into_inner);
                numbers.returned.push(Reverse(NUMBER.get()));
            }
        }
    }
}

/// Under loom ids are never reused.
#[cfg(rainbarrel_loom)]
mod registry {
    use super::{Lease, PhantomData, ThreadId};
    use std::cell::Cell;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    loom::lazy_static! {
        static ref ISSUED: AtomicUsize = AtomicUsize::new(0);
    }
    loom::thread_local! {
        static CURRENT: Cell<ThreadId> = Cell::new(ThreadId::NONE);
    }

    pub(in crate::raw) fn current() -> ThreadId {
        CURRENT.with(Cell::get)
    }

    impl Lease {
        pub(in crate::raw) fn take() -> (Self, ThreadId) {
            if current().page == ThreadId::NONE.page {
                let id = ThreadId::from_number(ISSUED.fetch_add(1, Relaxed));
                CURRENT.with(|current| current.set(id));
            }
            (Lease(PhantomData), current())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_fill_each_page_in_order() {
        let places = (0..6).flat_map(|page| (0..page_len(page)).map(move |offset| (page, offset)));
        for (number, place) in places.enumerate() {
            let id = ThreadId::from_number(number);
            assert_eq!((id.page(), id.offset()), place);
        }
    }
}
