//! The processor's time-stamp counter, read without a call.

/// `None` on processors where it is left to quanta.
#[inline(always)]
pub(crate) fn rdtsc() -> Option<u64> {
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    return Some(unsafe { std::arch::x86_64::_rdtsc() });
    #[cfg(not(all(target_arch = "x86_64", not(miri))))]
    None
}
