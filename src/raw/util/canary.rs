//! Makes a use of a freed node fail a loom model. In other builds this is nothing at all.

#[cfg(rainbarrel_loom)]
pub(crate) use modelled::{Canary, dealloc};
#[cfg(not(rainbarrel_loom))]
pub(crate) use std::alloc::dealloc;

#[cfg(not(rainbarrel_loom))]
pub(crate) struct Canary;

#[cfg(not(rainbarrel_loom))]
impl Canary {
    #[inline(always)]
    pub(crate) fn new() -> Self {
        Self
    }

    #[inline(always)]
    pub(crate) fn touch(&self) {}

    #[inline(always)]
    pub(crate) fn arm(&self) {}
}

#[cfg(rainbarrel_loom)]
mod modelled {
    use std::alloc::Layout;
    use std::cell::RefCell;
    use std::collections::VecDeque;

    /// More than one run of a model frees.
    const QUARANTINED_NODES: usize = 1024;

    /// Whether the node has been freed. Loom also checks that its creation happens before each
    /// use, and each use before the freeing.
    pub(crate) struct Canary(loom::cell::Cell<bool>);

    impl Canary {
        pub(crate) fn new() -> Self {
            Self(loom::cell::Cell::new(false))
        }

        pub(crate) fn touch(&self) {
            assert!(
                !self.0.get(),
                "a node, or its key or value, was used after its end"
            );
        }

        pub(crate) fn arm(&self) {
            assert!(!self.0.replace(true), "a node was freed twice");
        }
    }

    /// Keeps the memory for a while, so that the canary in it can still be read.
    ///
    /// # Safety
    /// As for [`std::alloc::dealloc`].
    pub(crate) unsafe fn dealloc(memory: *mut u8, layout: Layout) {
        std::thread_local! {
            static QUARANTINE: RefCell<VecDeque<(*mut u8, Layout)>> = RefCell::default();
        }
        QUARANTINE.with_borrow_mut(|quarantine| {
            quarantine.push_back((memory, layout));
            let excess = quarantine.len().saturating_sub(QUARANTINED_NODES);
            for (memory, layout) in quarantine.drain(..excess) {
                // SAFETY: the promise of the call that brought it here.
                unsafe { std::alloc::dealloc(memory, layout) };
            }
        });
    }
}
