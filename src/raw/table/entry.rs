//! A safe handle to all of a node but its key and its value.

use super::link::Link;
use super::node::{Attributes, Header, Owner, Shape, Word, flag};
use crate::sync::{AtomicI64, AtomicU8, SeqCst};
use std::marker::PhantomData;
use std::ptr::NonNull;

/// A node that is not freed during `'a`, though it may leave the table at any time.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub(super) node: NonNull<Header>,
    /// A copy, since the compiler cannot know that they never change.
    pub(super) flags: u8,
    lifetime: PhantomData<&'a Header>,
}

impl PartialEq for Entry<'_> {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        self.node == other.node
    }
}

impl<'a> Entry<'a> {
    /// # Safety
    /// The node is not freed during `'a`.
    #[inline(always)]
    pub(super) unsafe fn new(node: NonNull<Header>) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self::with_flags(node, Header::of(node).flags) }
    }

    /// # Safety
    /// As for [`Self::new`], and these are its `flags`.
    #[inline(always)]
    pub(super) unsafe fn with_flags(node: NonNull<Header>, flags: u8) -> Self {
        Self {
            node,
            flags,
            lifetime: PhantomData,
        }
    }

    #[inline(always)]
    pub(super) fn header(self) -> &'a Header {
        // SAFETY: the promise of `new`.
        unsafe { Header::of(self.node) }
    }

    #[inline(always)]
    pub(super) fn word(self, flag: u8) -> Option<&'a Word> {
        // SAFETY: the promise of `new`.
        unsafe { Header::word(self.node, self.flags, flag) }
    }

    #[inline(always)]
    fn bits(self, flag: u8) -> Option<u64> {
        // SAFETY: only called for the words that are written as bits.
        self.word(flag).map(|word| unsafe { word.bits })
    }

    #[inline(always)]
    pub(super) fn has(self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    #[inline(always)]
    pub(crate) fn hash(self) -> u32 {
        self.header().hash
    }

    /// Tells the entry from all others, for as long as it is not freed.
    #[inline(always)]
    pub(crate) fn address(self) -> usize {
        self.node.addr().get()
    }

    /// Whether it has a value of its own, a weight of 1 and at most a deadline besides.
    #[inline(always)]
    pub(crate) fn has_only_deadline(self) -> bool {
        !self.has(!flag::DEADLINE)
    }

    /// Whether it has just these words and a value of its own, and is not pinned.
    #[inline(always)]
    pub(crate) fn has_shape(self, shape: Shape) -> bool {
        self.flags == shape.0
    }

    /// Whether it is evictable, and has a value of its own and no attachment.
    #[inline(always)]
    pub(crate) fn is_evictable_value(self) -> bool {
        !self.has(flag::PINNED | flag::PLACEHOLDER | flag::ATTACHMENT | flag::SHARED_VALUE)
            && self.weight() != 0
    }

    /// Whether it only holds a key's place, and has no value.
    #[inline(always)]
    pub(crate) fn is_placeholder(self) -> bool {
        self.has(flag::PLACEHOLDER)
    }

    #[inline(always)]
    pub(crate) fn is_pinned(self) -> bool {
        self.has(flag::PINNED)
    }

    /// Whether evicting it would make room.
    #[inline(always)]
    pub(crate) fn is_evictable(self) -> bool {
        !self.has(flag::PINNED | flag::PLACEHOLDER) && self.weight() != 0
    }

    /// Whether it is evictable, and records this `owner`.
    #[inline(always)]
    pub(crate) fn is_evictable_of(self, owner: Owner) -> bool {
        let is_so = |entry: Self| entry.owner() == Some(owner) && entry.is_evictable();
        // Apart, since the compiler then knows where the words are.
        if self.has_shape(Shape::usual(true)) {
            return is_so(self);
        }
        crate::hint::cold_path();
        is_so(self)
    }

    /// Whether its value is that of an earlier entry.
    #[inline(always)]
    pub(crate) fn shares_value(self) -> bool {
        self.has(flag::SHARED_VALUE)
    }

    #[inline(always)]
    pub(crate) fn has_attachment(self) -> bool {
        self.has(flag::ATTACHMENT)
    }

    /// Whether the entry is still the table's. Once false, it stays false.
    #[inline]
    pub(crate) fn is_linked(self) -> bool {
        !Link::load(&self.header().next).is_marked()
    }

    #[inline(always)]
    pub(crate) fn weight(self) -> u32 {
        // SAFETY: the promise of `new`.
        unsafe { Header::weight(self.node, self.flags) }
    }

    #[inline(always)]
    pub(crate) fn deadline(self) -> Option<&'a AtomicI64> {
        // SAFETY: this word was written as a deadline.
        (self.word(flag::DEADLINE)).map(|word| unsafe { &*word.deadline })
    }

    #[inline(always)]
    pub(crate) fn hard_deadline(self) -> Option<i64> {
        self.bits(flag::HARD_DEADLINE).map(|bits| bits as i64)
    }

    #[inline(always)]
    pub(crate) fn owner(self) -> Option<Owner> {
        Some(Owner {
            account: self.bits(flag::OWNER)?,
            generation: (self.bits(flag::WEIGHT)? >> 32) as u32,
        })
    }

    /// What a successor needs in order to change nothing.
    pub(crate) fn attributes(self) -> Attributes {
        Attributes {
            weight: self.weight(),
            pinned: self.is_pinned(),
            deadline: self.deadline().map(|deadline| deadline.load(SeqCst)),
            hard_deadline: self.hard_deadline(),
            owner: self.owner(),
        }
    }

    /// How much the entry was read lately. A hint, like the next one. A successor inherits both.
    #[inline(always)]
    pub(crate) fn freq(self) -> &'a AtomicU8 {
        &self.header().freq
    }

    /// Which part of the eviction policy has the entry.
    #[inline(always)]
    pub(crate) fn queue(self) -> &'a AtomicU8 {
        &self.header().queue
    }

    /// Set once a timer of the expiry index is due no later than the entry.
    #[inline(always)]
    pub(crate) fn indexed(self) -> &'a AtomicU8 {
        &self.header().indexed
    }
}
