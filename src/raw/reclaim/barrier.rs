//! A memory barrier that one thread runs on behalf of all, so that readers need none.

use crate::sync::{SeqCst, fence};

#[cfg(all(target_os = "linux", not(any(rainbarrel_loom, miri))))]
mod system {
    use libc::{MEMBARRIER_CMD_PRIVATE_EXPEDITED, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED};

    fn membarrier(command: libc::c_int) -> bool {
        // SAFETY: the call takes a command, flags and a processor's number, and no pointer.
        unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
    }

    pub(crate) fn register() -> bool {
        static REGISTERED: std::sync::OnceLock<bool> = std::sync::OnceLock::new();
        *REGISTERED.get_or_init(|| membarrier(MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED) && run())
    }

    pub(crate) fn run() -> bool {
        membarrier(MEMBARRIER_CMD_PRIVATE_EXPEDITED)
    }
}

#[cfg(rainbarrel_loom)]
use crate::sync::model::membarrier as system;

#[cfg(all(any(not(target_os = "linux"), miri), not(rainbarrel_loom)))]
mod system {
    pub(crate) fn register() -> bool {
        false
    }

    pub(crate) fn run() -> bool {
        false
    }
}

/// Who pays for ordering a reader's hazard pointers against a reclaimer's scan.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Barrier {
    /// The reclaimer, with a system call. Readers only keep the compiler from reordering.
    Asymmetric,
    /// Both, with a fence each.
    Symmetric,
}

impl Barrier {
    pub(crate) fn detect() -> Self {
        if system::register() {
            Self::Asymmetric
        } else {
            Self::Symmetric
        }
    }

    /// Marks the point in a reader at which [`Self::across_threads`] acts. It emits no instruction.
    #[inline(always)]
    pub(crate) fn reader_side() {
        std::sync::atomic::compiler_fence(SeqCst);
        #[cfg(rainbarrel_loom)]
        system::pass(crate::raw::reclaim::thread_id::current().number());
    }

    /// Acts as a `SeqCst` fence here and at each other thread's [`Self::reader_side`].
    /// Returns false, and proves nothing, if the system has since forbidden the call.
    #[must_use]
    pub(crate) fn across_threads(self) -> bool {
        fence(SeqCst);
        self == Self::Symmetric || system::run()
    }
}
