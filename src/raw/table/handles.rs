//! The handles to the nodes that a writing thread protects or owns.

use super::entry::Entry;
use super::guard::Guard;
use super::item::{Item, MapTypes};
use super::node::{Header, Owner};
use super::search::Cursor;
use crate::raw::reclaim::{Hazards, Reach};
use crate::types::RemovalCause;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;

/// A node that a search has found, and protects for as long as this lasts.
pub(crate) struct Protected<'g> {
    pub(super) cursor: Cursor<'g>,
    pub(super) entry: Entry<'g>,
    pub(super) reach: Reach,
}

impl Protected<'_> {
    #[inline(always)]
    pub(crate) fn entry(&self) -> Entry<'_> {
        self.entry
    }
}

/// A protected node that has a value of its own.
pub(crate) struct Held<'g, T: MapTypes> {
    hazards: &'g Hazards,
    node: NonNull<Header>,
    types: PhantomData<Item<'g, T>>,
}

impl<'g, T: MapTypes> Held<'g, T> {
    /// # Safety
    /// The node has these types and a value of its own, and is protected whole.
    #[inline(always)]
    pub(super) unsafe fn new(found: Protected<'g>) -> Self {
        let found = ManuallyDrop::new(found);
        Self {
            hazards: found.cursor.hazards,
            node: found.entry.node,
            types: PhantomData,
        }
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> HeldRef<'_, T> {
        HeldRef(self.node, PhantomData)
    }
}

impl<T: MapTypes> Drop for Held<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.hazards.release();
    }
}

/// A borrow of a [`Held`] node, in one word.
pub(crate) struct HeldRef<'a, T: MapTypes>(NonNull<Header>, PhantomData<Item<'a, T>>);

impl<T: MapTypes> Clone for HeldRef<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: MapTypes> Copy for HeldRef<'_, T> {}

impl<'a, T: MapTypes> HeldRef<'a, T> {
    #[inline(always)]
    pub(crate) fn item(self) -> Item<'a, T> {
        // SAFETY: the promise of `Held::new`.
        unsafe { Item::new(self.0) }
    }

    #[inline(always)]
    pub(crate) fn value(self) -> &'a T::Value {
        // SAFETY: the same.
        unsafe { self.item().inline_value().unwrap_unchecked() }
    }
}

/// A node that no other thread has seen.
pub(crate) struct OwnedNode<'g> {
    pub(super) entry: Entry<'g>,
    pub(super) guard: &'g Guard<'g>,
}

impl OwnedNode<'_> {
    #[inline(always)]
    pub(crate) fn entry(&self) -> Entry<'_> {
        self.entry
    }

    /// Has no effect unless the node's attributes had an owner.
    #[inline]
    pub(crate) fn set_owner(&mut self, owner: Owner) {
        let (flags, weight) = (self.entry.flags, self.entry.weight());
        // SAFETY: the node is ours alone, and these are its flags.
        unsafe { Header::write_weight_and_owner(self.entry.node, flags, weight, owner) };
    }

    /// Frees a node whose contents have been dropped, and retires the `value_node` that it has left.
    ///
    /// # Safety
    /// That is so, and this is done once.
    pub(super) unsafe fn release(&self, value_node: Option<NonNull<Header>>) {
        // SAFETY: the node was never shared.
        unsafe { self.guard.call().deallocate(self.entry.node) };
        if let Some(value_node) = value_node {
            // SAFETY: it has been unlinked, and the last of its sharers has given it to us.
            unsafe { self.guard.call().retire(value_node) };
        }
    }
}

impl Drop for OwnedNode<'_> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        #[inline(never)]
        fn destroy(entry: Entry<'_>, guard: &Guard<'_>) {
            let drop_contents = guard.table().reclaimer.node_type.drop_contents;
            // SAFETY: the node was never shared.
            let value_node = unsafe { drop_contents(entry.node) };
            // SAFETY: just done.
            unsafe { ManuallyDrop::new(OwnedNode { entry, guard }).release(value_node) };
        }
        // By value, so that the handle can stay in registers.
        destroy(self.entry, self.guard);
    }
}

/// A node that this thread took out of the table, and must hand to reclamation (rule 3).
#[must_use]
pub(crate) struct Unlinked<'g> {
    /// Nobody frees the node before it is retired.
    pub(super) entry: Entry<'g>,
    pub(super) guard: &'g Guard<'g>,
}

impl Unlinked<'_> {
    #[inline(always)]
    pub(crate) fn entry(&self) -> Entry<'_> {
        self.entry
    }

    #[inline(always)]
    pub(crate) fn retire(self) {
        let Entry { node, flags, .. } = self.entry;
        // SAFETY: the node is unlinked, and this handle was the only right to retire it.
        unsafe { self.guard.call().retire_with_flags(node, flags) };
    }

    /// Keeps the node for `Map::report_removals`, which shows it to the listener and retires it.
    #[inline]
    pub(crate) fn report(self, cause: RemovalCause) {
        let writer = &self.guard.writer;
        writer
            .unreported
            .borrow_mut()
            .push_back((self.entry.node, cause));
        writer.has_deferred_work.set(true);
    }
}
