//! The standard atomics, with a hook before each access, so that a test can stop a thread at any
//! step of the engine. Only in a checking build, and no part of the crate's API.

use std::cell::Cell;
use std::sync::atomic;

thread_local! {
    static HOOK: Cell<Option<fn()>> = const { Cell::new(None) };
}

/// Makes the calling thread run `hook` before each of its atomic accesses in any cache.
pub fn before_each(hook: Option<fn()>) {
    HOOK.set(hook);
}

#[derive(Default, Debug)]
#[repr(transparent)]
pub(crate) struct Hooked<A>(A);

impl<A> Hooked<A> {
    pub(crate) fn new<T>(value: T) -> Self
    where
        A: From<T> + Holds<Value = T>,
    {
        Self(value.into())
    }
}

/// Every access goes through here.
impl<A> std::ops::Deref for Hooked<A> {
    type Target = A;

    #[inline]
    fn deref(&self) -> &A {
        if let Some(hook) = HOOK.get() {
            hook();
        }
        &self.0
    }
}

/// Lets `new` infer the type of a literal.
pub(crate) trait Holds {
    type Value;
}

macro_rules! hooked {
    ($($name:ident $(<$pointee:ident>)?: $value:ty),*) => {$(
        pub(crate) type $name $(<$pointee>)? = Hooked<atomic::$name $(<$pointee>)?>;

        impl $(<$pointee>)? Holds for atomic::$name $(<$pointee>)? {
            type Value = $value;
        }
    )*};
}

hooked!(
    AtomicBool: bool, AtomicI64: i64, AtomicPtr<T>: *mut T, AtomicU8: u8, AtomicU16: u16,
    AtomicU32: u32, AtomicU64: u64, AtomicUsize: usize
);
