//! Changing the list: Harris's marked links, in hash order.
//!
//! Nodes of equal hash form a run, and a new one goes at its end. So two inserts of one key
//! compete for the same link, and the loser sees the winner. A replacement is linked behind the
//! old node by the swap that marks it, so the key is never absent in between.

use crate::raw::reclaim::retired::Retired;
use crate::raw::table::link::{Link, LinkCell, Target};
use crate::raw::table::node::{Content, Node};
use crate::raw::{Attributes, Entry, Guard, MapTypes, OwnedNode, Unlinked, prefetch_to_write};
use crate::sync::Relaxed;
use std::hint::select_unpredictable;
use std::mem::ManuallyDrop;
use std::sync::Arc;

/// The place of a key in its list: the matching entry, or where one would go.
pub(crate) struct Position<'g, T: MapTypes> {
    guard: &'g Guard<'g, T>,
    hash: u32,
    /// The word before the place, and what it held: never marked.
    before: &'g LinkCell,
    link: Link,
    entry: Option<Entry<'g, T>>,
}

impl<T: MapTypes> Clone for Position<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: MapTypes> Copy for Position<'_, T> {}

impl<'m, T: MapTypes> Guard<'m, T> {
    /// Like [`Self::find`], for a caller that means to write.
    ///
    /// Stops at a match or before the first element above `hash`, and unlinks every marked node
    /// on the way. It starts again only when another thread has changed the list.
    #[inline(always)]
    pub(crate) fn locate<'g>(
        &'g self,
        hash: u32,
        mut matches: impl FnMut(Entry<'g, T>) -> bool,
    ) -> Position<'g, T> {
        let buckets = &self.map.buckets;
        let mut before = buckets.of(hash);
        // Both are likely to be written, and can be on their way from other cores together.
        prefetch_to_write(before);
        let mut link = Link::load(before);
        if let Some(first) = link.first_node() {
            prefetch_to_write(first.as_ptr());
            let fields = Entry::new(self, first).fields();
            let next = Link::load(&fields.next);
            // As in `find`.
            let passes = (fields.hash < hash) & !next.is_marked();
            before = select_unpredictable(passes, &fields.next, before);
            link = select_unpredictable(passes, next, link);
        } else if !link.is_ready() {
            std::hint::cold_path();
            (before, link) = buckets.start(hash);
        }
        let entry = loop {
            match link.target() {
                Target::Node(node) => {
                    let entry = Entry::new(self, node);
                    if entry.hash() > hash {
                        break None;
                    }
                    let next = Link::load(&entry.fields().next);
                    if next.is_marked() {
                        std::hint::cold_path();
                        match link.cas(before, link.redirected(next)) {
                            Ok(()) => link = link.redirected(next),
                            Err(_) => (before, link) = buckets.start(hash),
                        }
                    } else if entry.hash() == hash && matches(entry) {
                        break Some(entry);
                    } else {
                        (before, link) = (&entry.fields().next, next);
                    }
                }
                Target::Bucket(position) if position > u64::from(hash) => break None,
                Target::Bucket(position) => {
                    // SAFETY: a link only leads to a bucket that is allocated.
                    before = unsafe { buckets.at(position as u32) };
                    link = Link::load(before);
                }
            }
        };
        Position {
            guard: self,
            hash,
            before,
            link,
            entry,
        }
    }

    /// After this, no node of `hash` that was marked before the call is linked.
    #[inline(never)]
    fn unlink_marked(&self, hash: u32) {
        self.locate(hash, |_| false);
    }

    /// Puts the bucket at `position` into the list, before the nodes that will be its own.
    ///
    /// # Safety
    /// The bucket is allocated, and nobody else ever links it.
    pub(in crate::raw) unsafe fn link_bucket(&self, position: u32) {
        // SAFETY: the caller's promise.
        let bucket = unsafe { self.map.buckets.at(position) };
        let mut link = loop {
            let Position { before, link, .. } = self.locate(position - 1, |_| false);
            // `Relaxed`: the swap below releases it.
            bucket.store(link.bare().raw(), Relaxed);
            if link
                .cas(before, link.redirected(Link::to_bucket(position)))
                .is_ok()
            {
                break link.bare();
            }
        };
        // Threads that pass through the bucket may already be changing it.
        while let Err(changed) = link.cas(bucket, link.ready()) {
            link = changed;
        }
    }

    /// A node for [`Position::put`].
    #[inline(always)]
    pub(crate) fn draft(
        &self,
        hash: u32,
        key: T::Key,
        value: T::Value,
        attributes: &Attributes,
    ) -> OwnedNode<'_, T> {
        OwnedNode::new(self, hash, key, Content::Value(value), attributes, None)
    }

    /// A node with no value, that holds a key's place.
    pub(crate) fn draft_vacant(
        &self,
        hash: u32,
        key: T::Key,
        attachment: Arc<T::Attachment>,
    ) -> OwnedNode<'_, T> {
        OwnedNode::new(
            self,
            hash,
            key,
            Content::Vacant,
            &Attributes::PLAIN,
            Some(attachment),
        )
    }

    /// A node that, put in the place of `entry`, takes over its value without moving it.
    pub(crate) fn redraft<'g>(
        &'g self,
        entry: Entry<'g, T>,
        key: T::Key,
        attributes: &Attributes,
        attachment: Option<Arc<T::Attachment>>,
    ) -> OwnedNode<'g, T> {
        assert!(
            !entry.is_placeholder(),
            "a vacant entry has no value to take over"
        );
        // SAFETY: the entry's guard keeps the node.
        let origin = unsafe { Node::origin(entry.node) }.unwrap_or(entry.node);
        OwnedNode::new(
            self,
            entry.hash(),
            key,
            Content::Origin(origin),
            attributes,
            attachment,
        )
    }

    /// Takes `entry` out of the map, unless another thread did.
    #[inline]
    pub(crate) fn remove<'g>(&'g self, entry: Entry<'g, T>) -> Option<Unlinked<'g, T>> {
        self.locate(entry.hash(), |other| other == entry).remove()
    }
}

impl<'g, T: MapTypes> Position<'g, T> {
    #[inline]
    pub(crate) fn entry(&self) -> Option<Entry<'g, T>> {
        self.entry
    }

    /// Links `draft` at this position, in place of the entry there if there is one, which it returns
    /// too. Hands the draft back if another thread changed the position first.
    #[inline(always)]
    pub(crate) fn put(self, draft: OwnedNode<'g, T>) -> Result<Put<'g, T>, OwnedNode<'g, T>> {
        let new = Entry::new(self.guard, draft.0.node);
        assert!(
            new.hash() == self.hash,
            "a draft goes where its hash belongs"
        );
        assert!(
            std::ptr::eq(draft.1, &self.guard.seat.pool),
            "a draft's memory is its own map's"
        );
        // SAFETY: the draft is alive.
        let origin = unsafe { Node::origin(new.node) };
        let Some(old) = self.entry else {
            assert!(
                origin.is_none(),
                "a value is taken over from the entry that has it"
            );
            // `Relaxed`, here and below: the swap releases the whole node.
            new.fields().next.store(self.link.bare().raw(), Relaxed);
            return match self
                .link
                .cas(self.before, self.link.redirected(Link::to_node(new.node)))
            {
                Ok(()) => Ok(Put::linked(draft, new, None)),
                Err(_) => Err(draft),
            };
        };
        // SAFETY: the guard keeps the old node.
        let old_origin = || unsafe { Node::origin(old.node) };
        assert!(
            origin.is_none_or(|origin| origin == old_origin().unwrap_or(old.node)),
            "a value is taken over from the entry that has it"
        );
        new.freq().store(old.freq().load(Relaxed), Relaxed);
        new.queue().store(old.queue().load(Relaxed), Relaxed);
        let mut next = Link::load(&old.fields().next);
        loop {
            if next.is_marked() {
                return Err(draft);
            }
            new.fields().next.store(next.raw(), Relaxed);
            match next.cas(&old.fields().next, Link::to_node(new.node).marked()) {
                Ok(()) => break,
                Err(changed) => next = changed,
            }
        }
        self.unlink(Link::to_node(new.node));
        if origin.is_none() {
            return Ok(Put::linked(draft, new, Some(Unlinked(old, self.guard))));
        }
        // The origin now belongs to the new node. A node in between is only a shell.
        if old_origin().is_some() {
            // SAFETY: we marked and unlinked it.
            unsafe { self.guard.retire(Retired::shell(old.node)) };
        }
        Ok(Put::linked(draft, new, None))
    }

    /// Takes this position's entry out of the map, unless another thread did or there is none.
    #[inline(always)]
    pub(crate) fn remove(self) -> Option<Unlinked<'g, T>> {
        let entry = self.entry?;
        self.unlink(entry.mark()?);
        Some(Unlinked(entry, self.guard))
    }

    #[inline(always)]
    fn unlink(self, next: Link) {
        if self
            .link
            .cas(self.before, self.link.redirected(next))
            .is_err()
        {
            std::hint::cold_path();
            self.guard.unlink_marked(self.hash);
        }
    }
}

/// What [`Position::put`] did.
pub(crate) struct Put<'g, T: MapTypes> {
    pub(crate) new: Entry<'g, T>,
    /// `None` if there was no entry, or if the new one took over its value.
    pub(crate) old: Option<Unlinked<'g, T>>,
}

impl<'g, T: MapTypes> Put<'g, T> {
    #[inline(always)]
    fn linked(draft: OwnedNode<'g, T>, new: Entry<'g, T>, old: Option<Unlinked<'g, T>>) -> Self {
        let _now_the_maps = ManuallyDrop::new(draft);
        Self { new, old }
    }
}

impl<'g, T: MapTypes> Entry<'g, T> {
    /// Returns what follows the node, if this thread is the one that marked it.
    #[inline(always)]
    fn mark(self) -> Option<Link> {
        let cell = &self.fields().next;
        let mut next = Link::load(cell);
        while !next.is_marked() {
            match next.cas(cell, next.marked()) {
                Ok(()) => return Some(next),
                Err(changed) => next = changed,
            }
        }
        None
    }
}
