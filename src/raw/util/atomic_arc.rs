//! A shared slot for an `Arc` that threads read and replace without locks.

#[cfg(not(rainbarrel_loom))]
pub(crate) use shipped::AtomicArc;

#[cfg(not(rainbarrel_loom))]
mod shipped {
    use crate::raw::util::zeroed::Zeroed;
    use crate::sync::{AtomicPtr, Relaxed, SeqCst};
    use std::marker::PhantomData;
    use std::ptr;
    use std::sync::Arc;

    /// An old value is let go through crossbeam's epochs, possibly after the slot is gone, so
    /// it must hold no user data. Accesses are `SeqCst`, like those to links.
    pub(crate) struct AtomicArc<T>(AtomicPtr<T>, PhantomData<Arc<T>>);

    impl<T> Default for AtomicArc<T> {
        fn default() -> Self {
            Self(AtomicPtr::default(), PhantomData)
        }
    }

    // SAFETY: the slot is one atomic pointer, and null is empty.
    unsafe impl<T> Zeroed for AtomicArc<T> {}

    fn address<T>(value: Option<&Arc<T>>) -> *mut T {
        value.map_or(ptr::null_mut(), |value| Arc::as_ptr(value).cast_mut())
    }

    impl<T: Send + Sync + 'static> AtomicArc<T> {
        #[inline]
        pub(crate) fn with<R>(&self, read: impl FnOnce(Option<&Arc<T>>) -> R) -> R {
            let _pin = crate::raw::util::collector::pin();
            let pointer = ptr::NonNull::new(self.0.load(SeqCst));
            // SAFETY: the slot's count outlasts the pin, and is only borrowed here.
            let held =
                pointer.map(|p| std::mem::ManuallyDrop::new(unsafe { Arc::from_raw(p.as_ptr()) }));
            read(held.as_deref())
        }

        /// Stores `new` if the slot still holds `current`.
        pub(crate) fn replace(&self, current: Option<&Arc<T>>, new: Option<&Arc<T>>) -> bool {
            let pin = crate::raw::util::collector::pin();
            let count = new.cloned();
            let Ok(old) = self
                .0
                .compare_exchange(address(current), address(new), SeqCst, SeqCst)
            else {
                return false;
            };
            std::mem::forget(count);
            if !old.is_null() {
                // SAFETY: the CAS gave us the slot's count.
                let old = unsafe { Arc::from_raw(old) };
                pin.defer(move || drop(old));
            }
            true
        }
    }

    impl<T> Drop for AtomicArc<T> {
        fn drop(&mut self) {
            // `Relaxed`: nothing is shared any more.
            let pointer = self.0.load(Relaxed);
            if !pointer.is_null() {
                // SAFETY: the slot holds one count.
                drop(unsafe { Arc::from_raw(pointer) });
            }
        }
    }
}

/// crossbeam's epochs do not run under loom, so there each access is one step.
#[cfg(rainbarrel_loom)]
pub(crate) struct AtomicArc<T>(loom::sync::Mutex<Option<std::sync::Arc<T>>>);

#[cfg(rainbarrel_loom)]
mod modelled {
    use super::AtomicArc;
    use std::sync::Arc;

    impl<T> Default for AtomicArc<T> {
        fn default() -> Self {
            Self(loom::sync::Mutex::new(None))
        }
    }

    // SAFETY: the promise only applies outside loom.
    unsafe impl<T> crate::raw::util::zeroed::Zeroed for AtomicArc<T> {}

    impl<T> AtomicArc<T> {
        pub(crate) fn with<R>(&self, read: impl FnOnce(Option<&Arc<T>>) -> R) -> R {
            let held = self.0.lock().unwrap().clone();
            read(held.as_ref())
        }

        pub(crate) fn replace(&self, current: Option<&Arc<T>>, new: Option<&Arc<T>>) -> bool {
            let mut slot = self.0.lock().unwrap();
            let unchanged = slot.as_ref().map(Arc::as_ptr) == current.map(Arc::as_ptr);
            if unchanged {
                *slot = new.cloned();
            }
            unchanged
        }
    }
}

#[cfg(all(test, not(rainbarrel_loom)))]
mod tests;
