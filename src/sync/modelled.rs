//! Loom's atomics, with `SeqCst` accesses that are sequentially consistent.
//!
//! Loom treats those as `AcqRel`, and so reports outcomes that cannot happen. Here each becomes
//! a read-modify-write, which always reads the newest value; a load is one that fails. Fences
//! around them would also work, but in loom a fence orders everything before it, which would hide
//! a missing `Release` or a missing fence elsewhere.

use loom::sync::{Mutex, atomic};
use std::sync::atomic::Ordering::{self, SeqCst};
use std::task::Waker;

/// `$rare` is a value that the atomic seldom holds. If it does, a load writes it back.
macro_rules! modelled {
    ($($name:ident $(<$pointee:ident>)?: $value:ty = $rare:expr;)*) => {$(
        #[derive(Debug)]
        pub(crate) struct $name $(<$pointee>)? (atomic::$name $(<$pointee>)?);

        impl $(<$pointee>)? Default for $name $(<$pointee>)? {
            fn default() -> Self {
                Self(Default::default())
            }
        }

        impl $(<$pointee>)? std::ops::Deref for $name $(<$pointee>)? {
            type Target = atomic::$name $(<$pointee>)?;

            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }

        #[allow(dead_code, reason = "no type needs all of these")]
        impl $(<$pointee>)? $name $(<$pointee>)? {
            pub(crate) fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }

            pub(crate) fn load(&self, order: Ordering) -> $value {
                if order != SeqCst {
                    return self.0.load(order);
                }
                let (Ok(value) | Err(value)) = self.0.compare_exchange($rare, $rare, order, order);
                value
            }

            pub(crate) fn store(&self, value: $value, order: Ordering) {
                if order == SeqCst {
                    self.0.swap(value, order);
                } else {
                    self.0.store(value, order);
                }
            }

            pub(crate) fn fetch_update(
                &self,
                success: Ordering,
                failure: Ordering,
                mut change: impl FnMut($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                let mut seen = self.load(failure);
                while let Some(next) = change(seen) {
                    match self.0.compare_exchange(seen, next, success, failure) {
                        Ok(_) => return Ok(seen),
                        Err(changed) => seen = changed,
                    }
                }
                Err(seen)
            }
        }
    )*};
}

modelled! {
    AtomicBool: bool = true;
    AtomicI64: i64 = i64::MIN;
    AtomicPtr<T>: *mut T = std::ptr::without_provenance_mut(usize::MAX);
    AtomicU8: u8 = u8::MAX - 1;
    AtomicU16: u16 = u16::MAX - 1;
    AtomicU32: u32 = u32::MAX - 1;
    AtomicU64: u64 = u64::MAX - 1;
    AtomicUsize: usize = usize::MAX - 1;
}

/// The shipped one does not run under loom, so here each call is one step.
#[derive(Default)]
pub(crate) struct AtomicWaker(Mutex<Option<Waker>>);

impl AtomicWaker {
    pub(crate) fn register(&self, waker: &Waker) {
        *self.0.lock().unwrap() = Some(waker.clone());
    }

    pub(crate) fn take(&self) -> Option<Waker> {
        self.0.lock().unwrap().take()
    }

    pub(crate) fn wake(&self) {
        self.take().into_iter().for_each(Waker::wake);
    }
}
