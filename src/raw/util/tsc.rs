//! The processor's time-stamp counter, read without a call.

use std::sync::LazyLock;

/// Whether the kernel keeps time by the counter. It does so only if the counter is steady, and the
/// same on every core.
pub(crate) fn kernel_uses_tsc() -> bool {
    const SOURCE: &str = "/sys/devices/system/clocksource/clocksource0/current_clocksource";
    static USES_TSC: LazyLock<bool> =
        LazyLock::new(|| std::fs::read(SOURCE).is_ok_and(|name| name == b"tsc\n"));
    cfg!(all(target_os = "linux", target_arch = "x86_64", not(miri))) && *USES_TSC
}

/// Means nothing unless [`kernel_uses_tsc`].
#[inline(always)]
pub(crate) fn rdtsc() -> u64 {
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    return unsafe { std::arch::x86_64::_rdtsc() };
    #[cfg(not(all(target_arch = "x86_64", not(miri))))]
    0
}
