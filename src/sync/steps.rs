//! The standard atomics, with a hook before each access, so that a test can stop a thread at any
//! step of the engine and a benchmark can count the steps. Only in a checking or a tracing build,
//! and no part of the crate's API.

use std::cell::Cell;
use std::panic::Location;
use std::sync::atomic::{self, Ordering};

/// A tracing build sizes its segments and batches for a machine with this many cores.
pub const TRACED_CORES: usize = 64;

/// An atomic access that is about to happen.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    /// Where the atomic is.
    pub address: usize,
    /// Anything but a load. A swap that fails takes the cache line too.
    pub writes: bool,
    /// Where the code is.
    pub site: &'static Location<'static>,
}

thread_local! {
    static HOOK: Cell<Option<fn(Step)>> = const { Cell::new(None) };
}

/// Makes the calling thread run `hook` before each of its atomic accesses in any cache.
pub fn before_each(hook: Option<fn(Step)>) {
    HOOK.set(hook);
}

#[derive(Default, Debug)]
#[repr(transparent)]
pub(crate) struct Hooked<A>(A);

impl<A: Holds> Hooked<A> {
    pub(crate) fn new(value: A::Value) -> Self {
        Self(value.into())
    }

    #[inline]
    #[track_caller]
    pub(crate) fn load(&self, ordering: Ordering) -> A::Value {
        self.announce(false).read(ordering)
    }

    #[inline]
    #[track_caller]
    fn announce(&self, writes: bool) -> &A {
        if let Some(hook) = HOOK.get() {
            hook(Step {
                address: std::ptr::from_ref(self).addr(),
                writes,
                site: Location::caller(),
            });
        }
        &self.0
    }
}

/// Every other access goes through here.
impl<A: Holds> std::ops::Deref for Hooked<A> {
    type Target = A;

    #[inline]
    #[track_caller]
    fn deref(&self) -> &A {
        self.announce(true)
    }
}

/// A standard atomic.
pub(crate) trait Holds: Sized {
    type Value: Into<Self>;

    fn read(&self, ordering: Ordering) -> Self::Value;
}

macro_rules! hooked {
    ($($name:ident $(<$pointee:ident>)?: $value:ty),*) => {$(
        pub(crate) type $name $(<$pointee>)? = Hooked<atomic::$name $(<$pointee>)?>;

        impl $(<$pointee>)? Holds for atomic::$name $(<$pointee>)? {
            type Value = $value;

            fn read(&self, ordering: Ordering) -> $value {
                self.load(ordering)
            }
        }
    )*};
}

hooked!(
    AtomicBool: bool, AtomicI64: i64, AtomicPtr<T>: *mut T, AtomicU8: u8, AtomicU16: u16,
    AtomicU32: u32, AtomicU64: u64, AtomicUsize: usize
);
