//! A box that is filled once, without a lock.

use crate::sync::{AcqRel, Acquire, AtomicPtr, SeqCst};
use std::marker::PhantomData;
use std::ptr;

/// A value that is set once. Unlike `OnceLock`, nobody waits for a stopped initialiser.
pub(crate) struct OnceBox<T>(AtomicPtr<T>, PhantomData<std::sync::OnceLock<T>>);

impl<T> Default for OnceBox<T> {
    fn default() -> Self {
        Self(AtomicPtr::default(), PhantomData)
    }
}

impl<T> OnceBox<T> {
    #[inline]
    pub(crate) fn get(&self) -> Option<&T> {
        // SAFETY: a pointer here is a box that lives as long as `self`. `Acquire` pairs with `init`.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    #[inline]
    pub(crate) fn get_or_init(&self, make: impl FnOnce() -> T) -> &T {
        self.get().unwrap_or_else(|| self.init(make))
    }

    #[cold]
    fn init(&self, make: impl FnOnce() -> T) -> &T {
        let fresh = Box::into_raw(Box::new(make()));
        let kept = match self
            .0
            .compare_exchange(ptr::null_mut(), fresh, AcqRel, Acquire)
        {
            Ok(_) => fresh,
            Err(winner) => {
                // SAFETY: boxed just above, and never shared.
                drop(unsafe { Box::from_raw(fresh) });
                winner
            }
        };
        // SAFETY: as in `get`.
        unsafe { &*kept }
    }
}

impl<T> Drop for OnceBox<T> {
    fn drop(&mut self) {
        // `SeqCst` only for the models, which do not see that an `Arc` has ordered this.
        let value = self.0.load(SeqCst);
        if !value.is_null() {
            // SAFETY: boxed by `init`, and no borrow of `self` is left.
            drop(unsafe { Box::from_raw(value) });
        }
    }
}
