//! Allocation helpers: zeroed arrays, values set once, and prefetching.

use crate::sync::{AcqRel, Acquire, AtomicI64, AtomicPtr, AtomicU16, AtomicU32, Release};
use std::marker::PhantomData;
use std::ptr;

/// # Safety
/// Outside loom, all zero bytes must be the type's default value.
pub(crate) unsafe trait Zeroed: Default {}

// SAFETY: an atomic integer has the representation of its integer.
unsafe impl Zeroed for AtomicU16 {}
// SAFETY: as above.
unsafe impl Zeroed for AtomicU32 {}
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

/// Makes sure that `slot` points to a zeroed array of `len`, and returns it. Racing callers each
/// allocate and one wins. `AcqRel` publishes the array to the `Acquire` loads of `slot`.
pub(in crate::raw) fn install_array<T: Zeroed>(slot: &AtomicPtr<T>, len: usize) -> *mut T {
    let present = slot.load(Acquire);
    if !present.is_null() {
        return present;
    }
    let fresh = Box::into_raw(zeroed_slice::<T>(len)).cast::<T>();
    match slot.compare_exchange(ptr::null_mut(), fresh, AcqRel, Acquire) {
        Ok(_) => fresh,
        Err(winner) => {
            // SAFETY: allocated just above with this length, and never shared.
            unsafe { free_array(fresh, len) };
            winner
        }
    }
}

/// # Safety
/// `array` is null, or came from [`install_array`] with this `len` and is not used again.
pub(in crate::raw) unsafe fn free_array<T>(array: *mut T, len: usize) {
    if !array.is_null() {
        // SAFETY: the caller's promise.
        drop(unsafe { Box::from_raw(ptr::slice_from_raw_parts_mut(array, len)) });
    }
}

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
        let value = self.0.load(Acquire);
        if !value.is_null() {
            // SAFETY: boxed by `init`, and no borrow of `self` is left.
            drop(unsafe { Box::from_raw(value) });
        }
    }
}

/// Up to 64 values, each set once and kept to the end, of which one is current.
pub(crate) struct Versions<T> {
    /// Stored with `Release`, for the `Acquire` in `current`.
    current: AtomicPtr<T>,
    all: OnceBox<[OnceBox<T>; 64]>,
}

impl<T> Default for Versions<T> {
    fn default() -> Self {
        Self {
            current: AtomicPtr::default(),
            all: OnceBox::default(),
        }
    }
}

impl<T> Versions<T> {
    #[inline]
    pub(crate) fn current(&self) -> Option<&T> {
        // SAFETY: a pointer here leads into a box of `all`, which lives as long as `self`.
        unsafe { self.current.load(Acquire).as_ref() }
    }

    #[cold]
    pub(crate) fn switch_to(&self, index: usize, make: impl FnOnce() -> T) -> &T {
        let all = self
            .all
            .get_or_init(|| std::array::from_fn(|_| OnceBox::default()));
        let version = all[index].get_or_init(make);
        self.current
            .store(ptr::from_ref(version).cast_mut(), Release);
        version
    }
}

/// Asks the processor to start loading `address`, which need not be valid.
#[inline]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and every x86-64 processor has it.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(all(target_arch = "aarch64", not(miri)))]
    // SAFETY: a prefetch never faults, and changes no register or memory.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

/// [`prefetch`] for memory that is about to be written, so that other cores give it up meanwhile.
#[inline]
pub(crate) fn prefetch_to_write<T>(address: *const T) {
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: a prefetch never faults, and processors without this one skip it.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(all(target_arch = "aarch64", not(miri)))]
    // SAFETY: a prefetch never faults, and changes no register or memory.
    unsafe {
        std::arch::asm!("prfm pstl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

/// Starts loading the heap memory that dropping `owner` will write. The type is opaque, so this
/// guesses: each of its first words that looks like an address is taken for one.
#[inline(always)]
pub(in crate::raw) fn prefetch_owned<T>(owner: &T) {
    /// Lower words are lengths and the like.
    const LOWEST_ADDRESS: usize = 1 << 16;
    const MAX_WORDS: usize = 4;

    if !std::mem::needs_drop::<T>() || align_of::<T>() < size_of::<usize>() {
        return;
    }
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    for index in 0..(size_of::<T>() / size_of::<usize>()).min(MAX_WORDS) {
        let (place, word): (_, usize);
        place = ptr::from_ref(owner).cast::<usize>().wrapping_add(index);
        // SAFETY: the word is aligned and within `owner`. It may be padding, which Rust code must
        // not read; to the processor it is only bits.
        unsafe {
            std::arch::asm!("mov {}, [{}]", lateout(reg) word, in(reg) place, options(nostack, readonly, preserves_flags));
        }
        if word >= LOWEST_ADDRESS {
            prefetch_to_write(ptr::without_provenance::<u8>(word));
        }
    }
    let _ = (owner, LOWEST_ADDRESS, MAX_WORDS);
}
