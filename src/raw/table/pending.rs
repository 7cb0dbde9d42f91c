//! A node that is linked before it has a value, and gets one in place, with one CAS.
//!
//! A flag in its `next` word says that it is pending, so that CAS fails if the node has been marked.
//! Lookups step over it. Whoever marks it also unlinks it, but it stays its maker's to free, so the
//! maker needs no hazard pointer while it works out the value, and may move to another thread.

use super::entry::Entry;
use super::guard::{Guard, Search};
use super::handles::{Protected, Unlinked};
use super::item::{Item, MapTypes, Node};
use super::link::Link;
use super::map::Map;
use super::node::pending_state::{CLOSED, OBSERVED};
use super::node::{Attributes, Header, Shape, flag};
use super::position::Position;
use super::search::Outdated;
use super::untyped::HashRange;
use crate::hint::cold_path;
use crate::raw::reclaim::Reach;
use crate::sync::{Relaxed, SeqCst};
use crate::time::NEVER;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

/// The maker's handle. If it is dropped unused, the node stays until the map is dropped.
#[must_use]
pub(crate) struct Pending<'m, T: MapTypes> {
    map: &'m Map<T>,
    node: NonNull<Header>,
}

// SAFETY: it gives access to nothing that a shared map does not.
unsafe impl<T: MapTypes> Send for Pending<'_, T> where Map<T>: Sync {}
// SAFETY: as for `Send`.
unsafe impl<T: MapTypes> Sync for Pending<'_, T> where Map<T>: Sync {}

impl<'m, T: MapTypes> Pending<'m, T> {
    /// Links a pending node at `position`, with the extra words of `shape`. Returns it
    /// with the entry whose place it took, or else the key, if the position has changed.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn link<'g>(
        map: &'m Map<T>,
        position: &mut Position<'g>,
        hash: u32,
        key: T::Key,
        shape: Shape,
    ) -> Result<(Self, Option<Unlinked<'g>>), T::Key> {
        let no_value = MaybeUninit::uninit();
        // SAFETY: the node's word says that it is pending, from the next line on.
        let owned = unsafe { map.allocate(position.guard, hash, key, no_value, shape.0) };
        // `Relaxed`: the node is not yet shared.
        (owned.entry.header().next).store(Link::END.pending().raw(), Relaxed);
        let node = owned.entry.node;
        match position.link_node(owned, true) {
            Ok(put) => Ok((Self { map, node }, put.unlinked)),
            Err(owned) => Err(map.take_key(owned)),
        }
    }

    #[inline(always)]
    fn header(&self) -> &Header {
        // SAFETY: only this handle frees the node, or lets others do so.
        unsafe { Header::of(self.node) }
    }

    #[inline(always)]
    pub(crate) fn hash(&self) -> u32 {
        self.header().hash
    }

    /// What [`Position::pending`] gives for it.
    #[inline(always)]
    pub(crate) fn address(&self) -> usize {
        self.node.addr().get()
    }

    #[inline(always)]
    pub(crate) fn key(&self) -> &T::Key {
        // SAFETY: as in `header`, and nothing but the key is read.
        unsafe { Item::<T>::new(self.node) }.key()
    }

    /// Whether the node has room for `attributes`. A word for a weight or a deadline may be spare.
    #[inline(always)]
    pub(crate) fn fits(&self, attributes: &Attributes) -> bool {
        let flags = self.header().flags;
        let wanted = attributes.flags();
        // The second test alone would do. The first is cheaper, and usually enough.
        (flags == Shape::usual(attributes.owner.is_some()).0 && wanted & !flags == 0)
            || wanted | (flags & (flag::WEIGHT | flag::DEADLINE)) == flags
    }

    #[inline(always)]
    pub(crate) fn fits_exactly(&self, attributes: &Attributes) -> bool {
        attributes.flags() == self.header().flags
    }

    /// Whether it is still in the table.
    #[inline(always)]
    pub(crate) fn is_linked(&self) -> bool {
        !Link::load(&self.header().next).is_marked()
    }

    /// Gives the node its value, which makes it an ordinary entry. Returns that, and whether
    /// another thread has compared its key. Fails if the node has left the table.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn complete<'g>(
        self,
        guard: &'g Guard<'g>,
        value: T::Value,
        attributes: &Attributes,
    ) -> Result<(Protected<'g>, bool), (Self, T::Value)> {
        self.map.assert_own(guard.table());
        let (node, cursor) = (self.node, guard.cursor(Search::First));
        // Nobody can retire the node before the CAS, so this needs no check.
        cursor.hazards.set_current(node, Reach::Header);
        let (header, deadline) = (self.header(), attributes.deadline.or(Some(NEVER)));
        let attributes = &Attributes {
            deadline,
            ..*attributes
        };
        // SAFETY: no thread reads the words or the value of a pending node.
        let write = |flags| unsafe { Header::write_attributes(node, flags, attributes) };
        let (flags, usual) = (header.flags, Shape::usual(attributes.owner.is_some()).0);
        match flags == usual {
            true => write(usual),
            false => {
                cold_path();
                write(flags)
            }
        }
        // SAFETY: the place is within the node.
        let place = unsafe { &raw mut (*node.cast::<Node<T>>().as_ptr()).value };
        // SAFETY: as for the words.
        unsafe { place.write(MaybeUninit::new(value)) };
        let mut link = Link::load(&header.next);
        while !link.is_marked() {
            match link.cas(&header.next, link.bare()) {
                Ok(()) => {
                    let is_observed = header.indexed.load(SeqCst) & OBSERVED != 0;
                    return Ok((
                        Protected {
                            cursor,
                            // SAFETY: the cursor protects the node.
                            entry: unsafe { Entry::with_flags(node, flags) },
                            reach: Reach::Header,
                        },
                        is_observed,
                    ));
                }
                Err(changed) => {
                    cold_path();
                    link = changed
                }
            }
        }
        cold_path();
        // SAFETY: written just above, and the node stays pending for good.
        let value = unsafe { place.read().assume_init() };
        Err((self, value))
    }

    /// Takes the node out of the table and frees it. The key is dropped before the guard ends,
    /// unless a thread is comparing it. If one has, `if_observed` runs while the address is unique.
    #[cold]
    pub(crate) fn abandon(self, guard: &Guard<'_>, if_observed: impl FnOnce()) {
        self.map.assert_own(guard.table());
        Link::mark_pending(&self.header().next, |next| next);
        // Also if another thread has marked it, since that one may have stopped.
        Position::unlink_marked(guard, self.hash());
        if self.header().indexed.fetch_or(CLOSED, SeqCst) & OBSERVED != 0 {
            if_observed();
            // SAFETY: it is unlinked, and this handle was the only right to retire it.
            unsafe { guard.call().retire_pending(self.node) };
        } else {
            // SAFETY: no thread has read the key, and none will now.
            unsafe { (Node::<T>::TYPE.drop_contents)(self.node) };
            // SAFETY: as for the other branch.
            unsafe { guard.call().retire_emptied(self.node) };
        }
    }
}

fn for_each_pending(guard: &Guard<'_>, range: HashRange, mut visit: impl FnMut(&Header)) {
    let mut walk = guard.walk(range);
    loop {
        match walk.try_next::<true>(Reach::Header) {
            // SAFETY: the walk protects the node.
            Ok(Some(node)) => visit(unsafe { Header::of(node) }),
            Ok(None) => return,
            Err(Outdated) => walk.restart(),
        }
    }
}

/// Takes the pending nodes of `range` out of the table, which keeps them from getting values.
pub(crate) fn remove_all_pending(guard: &Guard<'_>, range: HashRange) {
    for_each_pending(guard, range, |header| {
        if Link::mark_pending(&header.next, |next| next).is_some() {
            Position::unlink_marked(guard, header.hash);
        }
    });
}

/// The hashes in `range` that have a pending node.
pub(crate) fn pending_hashes(guard: &Guard<'_>, range: HashRange) -> Vec<u32> {
    let mut hashes = Vec::new();
    for_each_pending(guard, range, |header| hashes.push(header.hash));
    hashes.dedup();
    hashes
}
