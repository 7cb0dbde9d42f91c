//! The word that leads from one element of a list to the next.

use crate::sync::{AtomicPtr, SeqCst};
use std::ptr::{self, NonNull};

/// The node that holds this word has left the map.
const MARKED: usize = 1;
/// The word leads to a bucket, and holds its position in hash space instead of an address.
const TO_BUCKET: usize = 2;
/// The bucket that holds this word is in the list, so searches may start from it.
const READY: usize = 4;
const FLAGS: usize = MARKED | TO_BUCKET | READY;

/// Positions leave room for the flags, which bounds a map at 2^29 buckets.
pub(in crate::raw) const MAX_DEPTH: u32 = 29;

/// Where a link is stored: a node's `next`, or a bucket.
pub(in crate::raw) type LinkCell = AtomicPtr<()>;

#[derive(Clone, Copy, PartialEq)]
pub(in crate::raw) struct Link(*mut ());

pub(in crate::raw) enum Target<N> {
    Node(NonNull<N>),
    /// The bucket at this position; 2^32 is the end of the list.
    Bucket(u64),
}

impl Link {
    /// The list ends by leading back to bucket 0.
    pub(in crate::raw) const END: Self = Self::to_bucket(0);

    pub(in crate::raw) const fn to_bucket(position: u32) -> Self {
        Self(ptr::without_provenance_mut(position as usize | TO_BUCKET))
    }

    #[inline]
    pub(in crate::raw) fn to_node<N>(node: NonNull<N>) -> Self {
        Self(node.as_ptr().cast())
    }

    #[inline]
    pub(in crate::raw) fn load(cell: &LinkCell) -> Self {
        Self(cell.load(SeqCst))
    }

    #[inline]
    pub(in crate::raw) fn raw(self) -> *mut () {
        self.0
    }

    /// Changes `cell` from `self` to `new`, or returns what it holds instead.
    #[inline]
    pub(in crate::raw) fn cas(self, cell: &LinkCell, new: Self) -> Result<(), Self> {
        let swapped = cell.compare_exchange(self.0, new.0, SeqCst, SeqCst);
        swapped.map(drop).map_err(Self)
    }

    /// Not for a bucket that was never written.
    #[inline]
    pub(in crate::raw) fn target<N>(self) -> Target<N> {
        if self.0.addr() & TO_BUCKET != 0 {
            let position = (self.0.addr() & !FLAGS) as u32;
            return Target::Bucket(u64::from(position.wrapping_sub(1)) + 1);
        }
        // SAFETY: every link without `TO_BUCKET` was made from a node's address.
        Target::Node(unsafe { NonNull::new_unchecked(self.bare().0.cast()) })
    }

    /// The first node of a bucket that is ready and has one. It takes one test.
    #[inline(always)]
    pub(in crate::raw) fn first_node<N>(self) -> Option<NonNull<N>> {
        Self(self.0.wrapping_byte_sub(READY)).next_node()
    }

    /// The node that follows an unmarked one, likewise.
    #[inline(always)]
    pub(in crate::raw) fn next_node<N>(self) -> Option<NonNull<N>> {
        // SAFETY: a link with no flags was made from a node's address.
        (self.0.addr() & FLAGS == 0).then(|| unsafe { NonNull::new_unchecked(self.0.cast()) })
    }

    /// The same target, without the flags that describe the word's holder.
    #[inline]
    pub(in crate::raw) fn bare(self) -> Self {
        Self(self.0.map_addr(|word| word & !(MARKED | READY)))
    }

    /// This holder's word, leading to where `next` leads.
    #[inline]
    pub(in crate::raw) fn redirected(self, next: Self) -> Self {
        Self(
            next.bare()
                .0
                .map_addr(|word| word | (self.0.addr() & READY)),
        )
    }

    #[inline]
    pub(in crate::raw) fn is_marked(self) -> bool {
        self.0.addr() & MARKED != 0
    }

    #[inline]
    pub(in crate::raw) fn marked(self) -> Self {
        Self(self.0.map_addr(|word| word | MARKED))
    }

    #[inline]
    pub(in crate::raw) fn is_ready(self) -> bool {
        self.0.addr() & READY != 0
    }

    pub(in crate::raw) fn ready(self) -> Self {
        Self(self.0.map_addr(|word| word | READY))
    }
}
