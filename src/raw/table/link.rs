//! The word that leads from one element of a list to the next.

use super::node::Header;
use crate::sync::{AtomicPtr, SeqCst};
use std::ptr::{self, NonNull};

/// The node or bucket that holds this word has left the list, or is leaving it.
const MARKED: usize = 1;
/// The word leads to a bucket, and holds its position in hash space instead of an address.
const TO_BUCKET: usize = 2;
/// The bucket that holds this word is in the list, so searches may start from it.
const READY: usize = 4;
/// The node that holds this word has no value yet. Only buckets are ready, so the bit is free.
const PENDING: usize = READY;
const FLAGS: usize = MARKED | TO_BUCKET | READY;

/// Tells a link to a bucket from one to the bucket that stood there before the table last shrank.
const GENERATION: usize = 8;

/// Positions leave room for those four bits, which bounds a table at 2^28 buckets.
pub(super) const MAX_DEPTH: u32 = 28;

/// Where a link is stored: a node's `next`, or a bucket.
pub(super) type LinkCell = AtomicPtr<()>;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Link(*mut ());

pub(super) enum Target {
    Node(NonNull<Header>),
    /// The bucket at this position; 2^32 is the end of the list.
    Bucket(u64),
}

impl Link {
    /// The list ends by leading back to bucket 0.
    pub(super) const END: Self = Self::to_bucket(0, false);

    pub(super) const fn to_bucket(position: u32, generation: bool) -> Self {
        Self(ptr::without_provenance_mut(
            position as usize | TO_BUCKET | (generation as usize * GENERATION),
        ))
    }

    #[inline]
    pub(super) fn to_node(node: NonNull<Header>) -> Self {
        Self(node.as_ptr().cast())
    }

    #[inline]
    pub(super) fn load(cell: &LinkCell) -> Self {
        Self(cell.load(SeqCst))
    }

    #[inline]
    pub(super) fn from_raw(raw: *mut ()) -> Self {
        Self(raw)
    }

    #[inline]
    pub(super) fn raw(self) -> *mut () {
        self.0
    }

    /// Changes `cell` from `self` to `new`, or returns what it holds instead.
    #[inline]
    pub(super) fn cas(self, cell: &LinkCell, new: Self) -> Result<(), Self> {
        cell.compare_exchange(self.0, new.0, SeqCst, SeqCst)
            .map(drop)
            .map_err(Self)
    }

    /// Marks `cell`. Returns what it leads to, if this thread is the one that marked it.
    #[inline(always)]
    pub(super) fn mark(cell: &LinkCell) -> Option<Self> {
        let mut link = Self::load(cell);
        while !link.is_marked() {
            match link.cas(cell, link.bare().marked()) {
                Ok(()) => return Some(link),
                Err(changed) => link = changed,
            }
        }
        None
    }

    /// Marks the word of a node if it is still pending, and returns what it then leads to: what
    /// `link_successor` makes of the link that it had.
    pub(super) fn mark_pending(
        cell: &LinkCell,
        link_successor: impl Fn(Self) -> Self,
    ) -> Option<Self> {
        let mut link = Self::load(cell);
        while link.is_pending() && !link.is_marked() {
            let next = link_successor(link.bare());
            match link.cas(cell, next.pending().marked()) {
                Ok(()) => return Some(next),
                Err(changed) => link = changed,
            }
        }
        None
    }

    /// Not for a bucket that was never written.
    #[inline]
    pub(super) fn target(self) -> Target {
        if self.0.addr() & TO_BUCKET != 0 {
            let position = (self.0.addr() & !(FLAGS | GENERATION)) as u32;
            return Target::Bucket(u64::from(position.wrapping_sub(1)) + 1);
        }
        // SAFETY: every link without `TO_BUCKET` was made from a node's address.
        Target::Node(unsafe { NonNull::new_unchecked(self.bare().0.cast()) })
    }

    /// Whether this leads to a bucket that lies beyond `hash`, or to the end of the list.
    #[inline(always)]
    pub(super) fn ends_search_for(self, hash: u32) -> bool {
        const LOW_BITS: u32 = (FLAGS | GENERATION) as u32;
        let word = self.0.addr();
        word & TO_BUCKET != 0 && (word as u32).wrapping_sub(LOW_BITS + 1) >= hash & !LOW_BITS
    }

    /// The first node of a bucket that is ready and has one. It takes one test.
    #[inline(always)]
    pub(super) fn first_node(self) -> Option<NonNull<Header>> {
        Self(self.0.wrapping_byte_sub(READY)).next_node()
    }

    /// The node that follows an unmarked one, likewise.
    #[inline(always)]
    pub(super) fn next_node(self) -> Option<NonNull<Header>> {
        // SAFETY: a link with no flags was made from a node's address.
        (self.0.addr() & FLAGS == 0).then(|| unsafe { NonNull::new_unchecked(self.0.cast()) })
    }

    /// The same target, without the flags that describe the word's holder.
    #[inline]
    pub(super) fn bare(self) -> Self {
        Self(self.0.map_addr(|word| word & !(MARKED | READY)))
    }

    /// This holder's word, leading to where `next` leads.
    #[inline]
    pub(super) fn redirected(self, next: Self) -> Self {
        Self(
            next.bare()
                .0
                .map_addr(|word| word | (self.0.addr() & READY)),
        )
    }

    #[inline]
    pub(super) fn is_marked(self) -> bool {
        self.0.addr() & MARKED != 0
    }

    #[inline]
    pub(super) fn marked(self) -> Self {
        Self(self.0.map_addr(|word| word | MARKED))
    }

    /// For a node's word: whether the node has no value yet, or never got one.
    #[inline(always)]
    pub(super) fn is_pending(self) -> bool {
        self.0.addr() & PENDING != 0
    }

    #[inline(always)]
    pub(super) fn pending(self) -> Self {
        Self(self.0.map_addr(|word| word | PENDING))
    }

    /// For a node's word: whether the node is neither marked nor pending.
    #[inline(always)]
    pub(super) fn is_entry(self) -> bool {
        self.0.addr() & (MARKED | PENDING) == 0
    }

    #[inline]
    pub(super) fn is_ready(self) -> bool {
        self.0.addr() & READY != 0
    }

    pub(super) fn ready(self) -> Self {
        Self(self.0.map_addr(|word| word | READY))
    }
}
