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
/// guesses: the greatest of its first words is taken for an address, and the others for lengths.
///
/// # Safety
/// `owner` is allocated and aligned. It need not hold a value.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) unsafe fn prefetch_owned<T>(owner: *const T) {
    const WORD: usize = size_of::<usize>();

    if !std::mem::needs_drop::<T>() || align_of::<T>() < WORD || size_of::<T>() < WORD {
        return;
    }
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    {
        let mut greatest: *const u8;
        // SAFETY: the word is aligned and within `owner`. It may be padding, which Rust code must not
        // read. To the processor it is only bits, and no branch depends on it, which valgrind would
        // report.
        unsafe {
            std::arch::asm!("mov {}, [{}]", out(reg) greatest, in(reg) owner, options(nostack, readonly));
        }
        macro_rules! words {
            ($($index:literal)*) => {$(
                if size_of::<T>() > $index * WORD {
                    // SAFETY: as above.
                    unsafe {
                        std::arch::asm!(
                            "cmp {word}, [{owner} + {offset}]", "cmovb {word}, [{owner} + {offset}]",
                            word = inout(reg) greatest, owner = in(reg) owner,
                            offset = const $index * WORD, options(nostack, readonly),
                        );
                    }
                }
            )*};
        }
        words!(1 2 3);
        prefetch_to_write(greatest);
    }
    let _ = owner;
}
