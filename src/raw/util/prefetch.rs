//! Hints that start loading memory before it is needed.

/// Asks the processor to start loading `address`, which need not be valid.
#[inline]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(all(target_arch = "x86_64", not(miri)))]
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
///
/// # Safety
/// `owner` is allocated and aligned. It need not hold a value.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) unsafe fn prefetch_owned<T>(owner: *const T) {
    /// Lower words are lengths and the like.
    const LOWEST_ADDRESS: usize = 1 << 16;

    if !std::mem::needs_drop::<T>() || align_of::<T>() < size_of::<usize>() {
        return;
    }
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    {
        macro_rules! words {
            ($($index:literal)*) => {$(
                if size_of::<T>() > $index * size_of::<usize>() {
                    // SAFETY: the word is aligned and within `owner`. It may be padding, which Rust
                    // code must not read. To the processor it is only bits, and no branch depends
                    // on it, which valgrind would report.
                    unsafe {
                        std::arch::asm!(
                            "mov {word}, [{owner} + {offset}]", "cmp {word}, {lowest}",
                            "cmovb {word}, {owner}", "prefetchw [{word}]",
                            word = out(reg) _, owner = in(reg) owner,
                            offset = const $index * size_of::<usize>(), lowest = const LOWEST_ADDRESS,
                            options(nostack, readonly),
                        );
                    }
                }
            )*};
        }
        words!(0 1 2 3);
    }
    let _ = (owner, LOWEST_ADDRESS);
}
