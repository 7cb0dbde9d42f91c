//! Arrays of atomics that start as zeros.

use crate::sync::{AtomicI64, AtomicPtr, AtomicU16, AtomicU32, AtomicU64};

/// # Safety
/// Outside loom, all zero bytes must be the type's default value.
pub(crate) unsafe trait Zeroed: Default {}

// SAFETY: an atomic integer has the representation of its integer.
unsafe impl Zeroed for AtomicU16 {}
// SAFETY: as above.
unsafe impl Zeroed for AtomicU32 {}
// SAFETY: as above.
unsafe impl Zeroed for AtomicU64 {}
// SAFETY: as above.
unsafe impl Zeroed for AtomicI64 {}
// SAFETY: an atomic pointer has the representation of a pointer, and null is zero.
unsafe impl<T> Zeroed for AtomicPtr<T> {}

/// A large array comes from the system untouched, so allocating it causes no pause.
pub(crate) fn zeroed_slice<T: Zeroed>(len: usize) -> Box<[T]> {
    if cfg!(rainbarrel_loom) {
        return (0..len).map(|_| T::default()).collect();
    }
    // SAFETY: `Zeroed` promises that these bytes are a value.
    unsafe { Box::new_zeroed_slice(len).assume_init() }
}
