//! Makes a use of a freed node or directory fail a loom model. In other builds this is nothing at all.

#[cfg(rainbarrel_loom)]
pub(crate) use modelled::{Canary, dealloc, drop_box};
#[cfg(not(rainbarrel_loom))]
pub(crate) use std::{alloc::dealloc, mem::drop as drop_box};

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

/// A canary for an object whose life ends when it is dropped. A clone has a life of its own.
pub(crate) struct DropCanary(pub(crate) Canary);

impl Clone for DropCanary {
    fn clone(&self) -> Self {
        Self(Canary::new())
    }
}

impl Drop for DropCanary {
    fn drop(&mut self) {
        self.0.arm();
    }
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
                "a node, its key or value, or a directory was used after its end"
            );
        }

        pub(crate) fn arm(&self) {
            assert!(!self.0.replace(true), "a node was freed twice");
        }
    }

    /// Drops an `object` that is not empty, and gives its memory to [`dealloc`].
    pub(crate) fn drop_box<T: ?Sized>(object: Box<T>) {
        let (layout, object) = (Layout::for_value(&*object), Box::into_raw(object));
        assert!(layout.size() > 0);
        // SAFETY: the box was ours.
        unsafe { object.drop_in_place() };
        // SAFETY: this is the box's memory, and its layout.
        unsafe { dealloc(object.cast(), layout) };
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
