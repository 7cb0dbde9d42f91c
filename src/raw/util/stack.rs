//! A list that threads push to and that is only ever emptied whole, which rules out ABA.

use crate::sync::{AcqRel, AtomicPtr, Relaxed};
use std::marker::PhantomData;
use std::ptr::{self, NonNull};

struct Item<T> {
    value: T,
    below: *mut Item<T>,
}

/// Every change is `AcqRel`: a `take_all` sees the pushes before it, and a push after it sees
/// what the taker did before.
pub(crate) struct Stack<T>(AtomicPtr<Item<T>>, PhantomData<std::sync::Mutex<T>>);

impl<T> Default for Stack<T> {
    fn default() -> Self {
        Self(AtomicPtr::default(), PhantomData)
    }
}

impl<T> Stack<T> {
    pub(crate) fn push(&self, value: T) {
        let mut below = self.0.load(Relaxed);
        let item = Box::into_raw(Box::new(Item { value, below }));
        while let Err(changed) = self.0.compare_exchange(below, item, AcqRel, Relaxed) {
            below = changed;
            // SAFETY: the item is not shared until the CAS succeeds.
            unsafe { (*item).below = below };
        }
    }

    /// `Relaxed`: a caller that must not miss a push orders this with a fence.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.load(Relaxed).is_null()
    }

    /// Newest first.
    pub(crate) fn take_all(&self) -> Vec<T> {
        let mut values = Vec::new();
        let mut next = self.0.swap(ptr::null_mut(), AcqRel);
        while let Some(item) = NonNull::new(next) {
            // SAFETY: boxed by `push`, and the swap gave the whole list to us.
            let item = unsafe { Box::from_raw(item.as_ptr()) };
            next = item.below;
            values.push(item.value);
        }
        values
    }
}

impl<T> Drop for Stack<T> {
    fn drop(&mut self) {
        self.take_all();
    }
}
