//! Safe handles to a node in each stage of its life: drafted, linked, and unlinked.

use crate::raw::alloc::pool::Pool;
use crate::raw::reclaim::retired::Retired;
use crate::raw::table::link::Link;
use crate::raw::table::node::{Content, Node, Word, shape};
use crate::raw::{Attributes, Guard, MapTypes};
use crate::sync::{AtomicI64, AtomicU8, SeqCst};
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::Arc;

/// A node that was in the map at some time during the guard, and so stays readable.
pub(crate) struct Entry<'g, T: MapTypes> {
    pub(in crate::raw) node: NonNull<Node<T>>,
    pub(in crate::raw) guard: PhantomData<&'g Guard<'g, T>>,
}

impl<T: MapTypes> Clone for Entry<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: MapTypes> Copy for Entry<'_, T> {}

impl<T: MapTypes> PartialEq for Entry<'_, T> {
    fn eq(&self, other: &Self) -> bool {
        self.node == other.node
    }
}

impl<'g, T: MapTypes> Entry<'g, T> {
    /// For a node that `guard` has reached through its map's links, or has just drafted.
    #[inline(always)]
    pub(in crate::raw) fn new(_guard: &'g Guard<'g, T>, node: NonNull<Node<T>>) -> Self {
        Self {
            node,
            guard: PhantomData,
        }
    }

    #[inline]
    pub(in crate::raw) fn fields(self) -> &'g Node<T> {
        // SAFETY: the guard keeps the node from being freed (rule 4).
        let node = unsafe { self.node.as_ref() };
        node.canary.touch();
        node
    }

    #[inline]
    fn word(self, bit: u8) -> Option<&'g Word> {
        // SAFETY: as in `fields`.
        unsafe { Node::word(self.node, bit) }
    }

    #[inline]
    fn bits(self, bit: u8) -> Option<u64> {
        // SAFETY: only called for the words that are written as bits.
        self.word(bit).map(|word| unsafe { word.bits })
    }

    #[inline]
    pub(crate) fn hash(self) -> u32 {
        self.fields().hash
    }

    /// Tells the entry from all others that the guard can see.
    pub(crate) fn address(self) -> usize {
        self.node.addr().get()
    }

    #[inline]
    pub(crate) fn key(self) -> &'g T::Key {
        &self.fields().key
    }

    /// Whether it has an inline value and, but for a deadline, [`Attributes::PLAIN`].
    #[inline]
    pub(crate) fn is_simple(self) -> bool {
        self.fields().shape & !shape::DEADLINE == 0
    }

    /// The value and the deadline, if the value is inline and reads do not move the deadline.
    #[inline]
    pub(crate) fn timed_value(self) -> Option<(&'g T::Value, &'g AtomicI64)> {
        let node = self.fields();
        let bits = shape::DEADLINE | shape::LIMIT | shape::ORIGIN | shape::VACANT;
        if node.shape & bits != shape::DEADLINE {
            return None;
        }
        // SAFETY: without the last two bits the value is inline.
        Some((unsafe { node.value.assume_init_ref() }, self.deadline()?))
    }

    /// The value, if it is inline and has no deadline: the one test that a hot read makes.
    #[inline]
    pub(crate) fn timeless_value(self) -> Option<&'g T::Value> {
        let node = self.fields();
        let timeless = node.shape & (shape::DEADLINE | shape::ORIGIN | shape::VACANT) == 0;
        // SAFETY: without the last two bits the value is inline.
        timeless.then(|| unsafe { node.value.assume_init_ref() })
    }

    #[inline]
    pub(crate) fn value(self) -> Option<&'g T::Value> {
        // SAFETY: the guard keeps the node, and a node keeps its origin.
        (!self.is_placeholder()).then(|| unsafe { value_of(self.node) })
    }

    #[inline]
    pub(crate) fn is_placeholder(self) -> bool {
        self.fields().shape & shape::VACANT != 0
    }

    #[inline]
    pub(crate) fn is_pinned(self) -> bool {
        self.fields().shape & shape::PINNED != 0
    }

    #[inline]
    pub(crate) fn has_attachment(self) -> bool {
        self.fields().shape & shape::ATTACHED != 0
    }

    /// Whether the entry is still the map's. Once false, it stays false.
    #[inline]
    pub(crate) fn is_linked(self) -> bool {
        !Link::load(&self.fields().next).is_marked()
    }

    #[inline]
    pub(crate) fn weight(self) -> u32 {
        // SAFETY: as in `fields`.
        unsafe { Node::weight(self.node) }
    }

    #[inline]
    pub(crate) fn deadline(self) -> Option<&'g AtomicI64> {
        // SAFETY: this word was written as a deadline.
        self.word(shape::DEADLINE)
            .map(|word| unsafe { &*word.deadline })
    }

    #[inline]
    pub(crate) fn limit(self) -> Option<i64> {
        self.bits(shape::LIMIT).map(|bits| bits as i64)
    }

    #[inline]
    pub(crate) fn owner(self) -> Option<(u64, u32)> {
        Some((
            self.bits(shape::OWNER)?,
            (self.bits(shape::WEIGHT)? >> 32) as u32,
        ))
    }

    /// What [`Guard::redraft`] needs to change nothing.
    pub(crate) fn attributes(self) -> Attributes {
        Attributes {
            weight: self.weight(),
            pinned: self.is_pinned(),
            deadline: self.deadline().map(|deadline| deadline.load(SeqCst)),
            limit: self.limit(),
            owner: self.owner(),
        }
    }

    #[inline]
    pub(crate) fn attachment(self) -> Option<Arc<T::Attachment>> {
        // SAFETY: this word was written as a pointer from `Arc::into_raw`, and the node holds
        // that count while the guard lasts; it is only borrowed here.
        let held =
            unsafe { ManuallyDrop::new(Arc::from_raw(self.word(shape::ATTACHED)?.pointer.cast())) };
        Some(Arc::clone(&held))
    }

    /// How much the entry was read lately. A hint, like the next one.
    #[inline]
    pub(crate) fn freq(self) -> &'g AtomicU8 {
        &self.fields().uses
    }

    /// Which part of the eviction policy has the entry.
    #[inline]
    pub(crate) fn queue(self) -> &'g AtomicU8 {
        &self.fields().area
    }

    /// Set once the expiry index covers the entry.
    #[inline]
    pub(crate) fn indexed(self) -> &'g AtomicU8 {
        &self.fields().indexed
    }
}

/// # Safety
/// The node is not vacant, and neither it nor its origin is freed during `'a`.
#[inline]
pub(in crate::raw) unsafe fn value_of<'a, T: MapTypes>(node: NonNull<Node<T>>) -> &'a T::Value {
    // SAFETY: the caller's promise; an origin always holds its value inline.
    unsafe {
        (*Node::origin(node).unwrap_or(node).as_ptr())
            .value
            .assume_init_ref()
    }
}

/// A node that no other thread has seen.
pub(crate) struct OwnedNode<'g, T: MapTypes>(
    pub(in crate::raw) Entry<'g, T>,
    pub(in crate::raw) &'g Pool<T>,
);

impl<'g, T: MapTypes> OwnedNode<'g, T> {
    #[inline(always)]
    pub(in crate::raw) fn new(
        guard: &'g Guard<'g, T>,
        hash: u32,
        key: T::Key,
        content: Content<T>,
        attributes: &Attributes,
        attachment: Option<Arc<T::Attachment>>,
    ) -> Self {
        let node = Node::create(&guard.seat.pool, hash, key, content, attributes, attachment);
        Self(Entry::new(guard, node), &guard.seat.pool)
    }

    #[inline]
    pub(crate) fn key(&self) -> &T::Key {
        self.0.key()
    }

    #[inline]
    pub(crate) fn value(&self) -> Option<&T::Value> {
        self.0.value()
    }

    #[inline]
    pub(crate) fn hash(&self) -> u32 {
        self.0.hash()
    }

    #[inline]
    pub(crate) fn weight(&self) -> u32 {
        self.0.weight()
    }

    #[inline]
    pub(crate) fn is_pinned(&self) -> bool {
        self.0.is_pinned()
    }

    /// Sets the account and stamp of a draft whose attributes had an owner.
    #[inline]
    pub(crate) fn set_owner(&mut self, (account, stamp): (u64, u32)) {
        let weight = u64::from(self.0.weight());
        for (bit, bits) in [
            (shape::WEIGHT, u64::from(stamp) << 32 | weight),
            (shape::OWNER, account),
        ] {
            // SAFETY: the draft is ours alone, and these words are written as bits.
            unsafe { Node::overwrite(self.0.node, bit, bits) };
        }
    }

    pub(crate) fn into_key(self) -> T::Key {
        let draft = ManuallyDrop::new(self);
        // SAFETY: the node was never shared, and `Drop` will not run.
        unsafe { Node::into_key(draft.0.node, draft.1) }
    }
}

impl<T: MapTypes> Drop for OwnedNode<'_, T> {
    fn drop(&mut self) {
        // SAFETY: the node was never shared. An origin is taken over only by linking.
        unsafe { Node::destroy_shell(self.0.node, self.1) };
    }
}

/// A node that this thread took out of the map, and must hand to reclamation (rule 3).
#[must_use]
pub(crate) struct Unlinked<'g, T: MapTypes>(
    pub(in crate::raw) Entry<'g, T>,
    pub(in crate::raw) &'g Guard<'g, T>,
);

impl<'g, T: MapTypes> Unlinked<'g, T> {
    #[inline]
    pub(crate) fn entry(&self) -> Entry<'g, T> {
        self.0
    }

    #[inline(always)]
    pub(crate) fn retire(self) {
        // SAFETY: the node is unlinked, and this handle was the only right to retire it.
        unsafe { self.1.retire(Retired::whole(self.0.node)) };
    }

    /// Keeps the node for `Outside::announce`, which shows it to the listener and retires it.
    #[inline(never)]
    pub(crate) fn announce(self, cause: T::Cause) {
        if self.0.is_placeholder() {
            return self.retire();
        }
        let seat = self.1.seat;
        seat.unannounced
            .borrow_mut()
            .push_back((self.0.node, cause));
        seat.has_chores.set(true);
    }
}
