use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

static BYTES: AtomicI64 = AtomicI64::new(0);
static PEAK: AtomicI64 = AtomicI64::new(0);
static ALLOCATIONS: AtomicI64 = AtomicI64::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let size = layout.size() as i64;
        PEAK.fetch_max(BYTES.fetch_add(size, Relaxed) + size, Relaxed);
        ALLOCATIONS.fetch_add(1, Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        BYTES.fetch_sub(layout.size() as i64, Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(memory, layout) }
    }
}

/// One test's turn. The test harness still allocates a few kilobytes meanwhile.
pub(crate) struct Meter {
    _turn: MutexGuard<'static, ()>,
}

impl Meter {
    pub(crate) fn take_turn() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        Self {
            _turn: TURN.lock().unwrap_or_else(PoisonError::into_inner),
        }
    }

    /// How many bytes `work` leaves allocated.
    pub(crate) fn growth(&self, work: impl FnOnce()) -> i64 {
        change_of(&BYTES, work)
    }

    /// The most bytes that `work` had allocated at one time.
    pub(crate) fn peak(&self, work: impl FnOnce()) -> i64 {
        PEAK.store(BYTES.load(Relaxed), Relaxed);
        change_of(&PEAK, work)
    }

    pub(crate) fn allocations(&self, work: impl FnOnce()) -> i64 {
        change_of(&ALLOCATIONS, work)
    }
}

fn change_of(counter: &AtomicI64, work: impl FnOnce()) -> i64 {
    let before = counter.load(Relaxed);
    work();
    let change = counter.load(Relaxed) - before;
    println!("measured {change}");
    change
}
