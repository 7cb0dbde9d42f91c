//! Hazard pointers: the nodes that one search is using.
//!
//! Only the owning thread stores them. Its stores are `Release`, so that what it did with the node
//! named before happens before the `Acquire` load that finds that node no longer named.

use crate::raw::table::node::Header;
use crate::raw::util::OnceBox;
use crate::sync::{Acquire, AtomicPtr, Relaxed, Release};
use std::ptr::{self, NonNull};

/// How much of a node a hazard pointer protects. It is the pointer's low bit.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reach {
    /// The header and the extra words. The key and the value may be dropped.
    Header = 1,
    /// All of it.
    Whole = 0,
}

/// The pointers of one search. Searches that overlap on one thread use a chain of these.
#[derive(Default)]
pub(crate) struct Hazards {
    /// Null while no search has these. The other two are not cleared, and count only otherwise.
    current: AtomicPtr<Header>,
    previous: AtomicPtr<Header>,
    linked: AtomicPtr<Header>,
    next: OnceBox<Hazards>,
}

impl Hazards {
    /// For the owner. `Relaxed`: it reads its own word.
    #[inline(always)]
    fn try_acquire(&self) -> bool {
        let is_free = self.current.load(Relaxed).is_null();
        if is_free {
            self.current
                .store(ptr::without_provenance_mut(Reach::Header as usize), Release);
        }
        is_free
    }

    /// The first of the chain that no search has.
    #[inline(always)]
    pub(crate) fn acquire(&self) -> &Self {
        match self.try_acquire() {
            true => self,
            false => {
                crate::hint::cold_path();
                self.acquire_later()
            }
        }
    }

    /// The first of the chain, after this one, that no search has.
    #[cold]
    #[inline(never)]
    pub(crate) fn acquire_later(&self) -> &Self {
        let mut hazards = self.next.get_or_init(Self::default);
        while !hazards.try_acquire() {
            hazards = hazards.next.get_or_init(Self::default);
        }
        hazards
    }

    #[inline(always)]
    pub(crate) fn release(&self) {
        self.current.store(ptr::null_mut(), Release);
    }

    /// Names the node that the search is at. That protects it only if the epoch is then current.
    #[inline(always)]
    pub(crate) fn set_current(&self, node: NonNull<Header>, reach: Reach) {
        let tagged = node.as_ptr().wrapping_byte_add(reach as usize);
        self.current.store(tagged, Release);
    }

    /// Keeps the header of the current node protected while the search goes on to the next.
    #[inline(always)]
    pub(crate) fn set_previous(&self, node: NonNull<Header>) {
        self.previous.store(node.as_ptr(), Release);
    }

    /// Protects the header of a node that this thread has yet to link, which needs no check.
    #[inline(always)]
    pub(crate) fn set_linked(&self, node: NonNull<Header>) {
        self.linked.store(node.as_ptr(), Release);
    }

    fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |hazards| hazards.next.get())
    }

    pub(super) fn any_later_in_use(&self) -> bool {
        (self.chain().skip(1)).any(|hazards| !hazards.current.load(Acquire).is_null())
    }

    /// Shows `visit` each address that the chain names, apart from its `skipped` first members.
    pub(super) fn for_each(&self, skipped: usize, mut visit: impl FnMut(usize, Reach)) {
        for hazards in self.chain().skip(skipped) {
            let current = hazards.current.load(Acquire).addr();
            if current != 0 {
                let reach = [Reach::Whole, Reach::Header][current & 1];
                visit(current & !1, reach);
                visit(hazards.previous.load(Acquire).addr(), Reach::Header);
                visit(hazards.linked.load(Acquire).addr(), Reach::Header);
            }
        }
    }
}
