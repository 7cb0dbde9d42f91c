//! Arrays of atomics that start as zeros.

use crate::sync::{AtomicI64, AtomicPtr, AtomicU16, AtomicU32, AtomicU64};
use std::alloc::{Layout, alloc_zeroed, handle_alloc_error};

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
    let layout = Layout::array::<T>(len).expect("the array fits in the address space");
    if cfg!(rainbarrel_loom) || layout.size() == 0 {
        return (0..len).map(|_| T::default()).collect();
    }
    // SAFETY: the size is not zero.
    let first = unsafe { alloc_zeroed(layout) }.cast::<T>();
    if first.is_null() {
        handle_alloc_error(layout);
    }
    // SAFETY: this is the layout of such a box, and `Zeroed` promises that the bytes are values.
    unsafe { Box::from_raw(std::ptr::slice_from_raw_parts_mut(first, len)) }
}
