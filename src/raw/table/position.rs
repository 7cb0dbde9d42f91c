//! Changing the list: Harris's marked links, in hash order.
//!
//! Nodes of equal hash form a run, and a new one goes at its end. So two inserts of one key
//! compete for the same link, and the loser sees the winner. A successor is linked behind the old
//! node by the CAS that marks it, so the key is never absent in between.

use super::entry::Entry;
use super::guard::{Guard, OwnedNode, Protected, Unlinked};
use super::item::shared_value;
use super::link::{Link, LinkCell, Target};
use super::node::pending_state::{CLOSED, OBSERVED};
use super::node::{Header, flag};
use super::search::{Cursor, Outdated};
use crate::raw::reclaim::Reach;
use crate::raw::util::prefetch_to_write;
use crate::sync::{Relaxed, SeqCst};
use std::hint::select_unpredictable;
use std::ptr::{self, NonNull};

/// The place of a key in the list: the matching entry, or where one would go.
pub(crate) struct Position<'g> {
    pub(super) guard: &'g Guard<'g>,
    /// Protects `node`, and the node that has `before`.
    cursor: Cursor<'g>,
    pub(super) reach: Reach,
    hash: u32,
    /// The word before the place, and what it held: never marked.
    before: &'g LinkCell,
    link: Link,
    pub(super) node: Option<NonNull<Header>>,
    /// Set in place of `node` if the match had no value yet.
    pub(super) pending: Option<NonNull<Header>>,
}

/// A word, what it held, and the entry or else the pending node that it leads to.
type Place<'g> = (
    &'g LinkCell,
    Link,
    Option<NonNull<Header>>,
    Option<NonNull<Header>>,
);

/// What [`Position::put`] did.
pub(crate) struct Put<'p, 'g> {
    pub(crate) new: Entry<'p>,
    /// The entry whose place it took.
    pub(crate) old: Option<Entry<'p>>,
    /// That entry again, unless the new one shares its value.
    pub(crate) unlinked: Option<Unlinked<'g>>,
}

impl<'g> Position<'g> {
    /// Stops at an entry of `hash` that `matches`, or before the first element above `hash`.
    #[inline(always)]
    pub(crate) fn locate(
        guard: &'g Guard<'g>,
        hash: u32,
        mut matches: impl FnMut(Entry<'_>) -> bool,
    ) -> Self {
        // SAFETY: the search protects the node meanwhile.
        Self::locate_node(guard, hash, Reach::Header, |node| {
            matches(unsafe { Entry::new(node) })
        })
    }

    /// Where `entry` is, if it is still in the table.
    #[inline]
    pub(crate) fn of(guard: &'g Guard<'g>, entry: Entry<'_>) -> Self {
        Self::locate(guard, entry.hash(), |other| other.0 == entry.0)
    }

    /// It unlinks every marked element on the way, and starts again only when another thread has
    /// changed the list or begun an epoch. With [`Reach::Whole`], `matches` is also shown pending
    /// nodes, and may look only at their keys.
    #[inline(always)]
    pub(super) fn locate_node(
        guard: &'g Guard<'g>,
        hash: u32,
        reach: Reach,
        mut matches: impl FnMut(NonNull<Header>) -> bool,
    ) -> Self {
        let mut cursor = guard.cursor();
        loop {
            match Self::try_locate(&mut cursor, hash, reach, &mut matches) {
                Ok((before, link, node, pending)) => {
                    return Self {
                        guard,
                        cursor,
                        reach,
                        hash,
                        before,
                        link,
                        node,
                        pending,
                    };
                }
                Err(Outdated) => cursor.renew(),
            }
        }
    }

    #[inline(always)]
    fn try_locate(
        cursor: &mut Cursor<'g>,
        hash: u32,
        reach: Reach,
        mut matches: impl FnMut(NonNull<Header>) -> bool,
    ) -> Result<Place<'g>, Outdated> {
        let directory = cursor.directory();
        let mut before = directory.of(hash);
        // Both are likely to be written, and can be on their way from other cores together.
        prefetch_to_write(before);
        let mut link = Link::load(before);
        if let Some(first) = link.first_node() {
            prefetch_to_write(first.as_ptr());
            // SAFETY: here and below, a node that has `before` becomes the previous one before the
            // next is protected, and the check that follows covers both.
            let header = unsafe { cursor.protect::<false>(first, reach) }?;
            let next = Link::load(&header.next);
            // No branch chooses between the first two nodes, since it could not be predicted.
            let passes = (header.hash < hash) & !next.is_marked();
            before = select_unpredictable(passes, &header.next, before);
            link = select_unpredictable(passes, next, link);
        } else if !link.is_ready() {
            crate::hint::cold_path();
            (before, link) = directory.start(hash);
        }
        loop {
            let (cell, next) = match link.target() {
                Target::Node(node) => {
                    // A node's link is its first word. A bucket's address names no node.
                    cursor
                        .hazards
                        .set_previous(ptr::from_ref(before).cast_mut().cast());
                    // SAFETY: as above.
                    let header = unsafe { cursor.protect::<false>(node, reach) }?;
                    if header.hash > hash {
                        return Ok((before, link, None, None));
                    }
                    let mut next = Link::load(&header.next);
                    if header.hash == hash && next.is_entry() {
                        if matches(node) {
                            return Ok((before, link, Some(node), None));
                        }
                        next = cursor.resume(header, next)?;
                    } else if header.hash == hash && !next.is_marked() && reach == Reach::Whole {
                        crate::hint::cold_path();
                        if header.indexed.fetch_or(OBSERVED, SeqCst) & CLOSED == 0 && matches(node)
                        {
                            return Ok((before, link, None, Some(node)));
                        }
                        next = cursor.resume(header, Link::load(&header.next))?;
                    }
                    (&header.next, next)
                }
                Target::Bucket(position) if position > u64::from(hash) => {
                    return Ok((before, link, None, None));
                }
                Target::Bucket(position) => {
                    // SAFETY: the link was just read.
                    let cell = unsafe { cursor.bucket::<false>(position) }?;
                    (cell, Link::load(cell))
                }
            };
            if !next.is_marked() {
                (before, link) = (cell, next);
                continue;
            }
            crate::hint::cold_path();
            match link.cas(before, link.redirected(next)) {
                Ok(()) => link = link.redirected(next),
                Err(_) => (before, link) = cursor.directory().start(hash),
            }
        }
    }

    /// After this, no node of `hash` or bucket at it that was marked before the call is linked.
    #[inline(never)]
    pub(super) fn unlink_marked(guard: &Guard<'_>, hash: u32) {
        Position::locate(guard, hash, |_| false);
    }

    /// Puts the `bucket` at `position` into the list, before the nodes that will be its own.
    ///
    /// # Safety
    /// `link_to_it` leads to it, and nobody else ever links it.
    pub(super) unsafe fn link_bucket(
        guard: &Guard<'_>,
        position: u32,
        bucket: &LinkCell,
        link_to_it: Link,
    ) {
        let mut link = loop {
            let place = Position::locate(guard, position - 1, |_| false);
            // `Relaxed`: the CAS below releases it.
            bucket.store(place.link.bare().raw(), Relaxed);
            if place.redirect(link_to_it) {
                break place.link.bare();
            }
        };
        // Threads that pass through the bucket may already be changing it.
        while let Err(changed) = link.cas(bucket, link.ready()) {
            link = changed;
        }
    }

    #[inline(always)]
    pub(crate) fn entry(&self) -> Option<Entry<'_>> {
        // SAFETY: the cursor protects the node.
        self.node.map(|node| unsafe { Entry::new(node) })
    }

    /// The entry, unless there is only a placeholder.
    #[inline(always)]
    pub(crate) fn entry_with_value(&self) -> Option<Entry<'_>> {
        self.entry().filter(|entry| !entry.is_placeholder())
    }

    #[inline(always)]
    pub(crate) fn into_protected(self) -> Option<Protected<'g>> {
        let Self {
            cursor,
            node,
            reach,
            ..
        } = self;
        Some(Protected {
            cursor,
            node: node?,
            reach,
        })
    }

    /// Makes the word before the place lead to `next`, unless another thread has changed it.
    #[inline(always)]
    fn redirect(&self, next: Link) -> bool {
        self.link
            .cas(self.before, self.link.redirected(next))
            .is_ok()
    }

    /// Links `node` here, in place of the entry if there is one. Hands it back if another thread
    /// changed the position first.
    #[inline(always)]
    pub(crate) fn put(&mut self, node: OwnedNode<'g>) -> Result<Put<'_, 'g>, OwnedNode<'g>> {
        self.link_node(node, false)
    }

    /// [`Self::put`]. If the node `is_pending`, the caller must not use `new`.
    #[inline(always)]
    pub(super) fn link_node(
        &mut self,
        node: OwnedNode<'g>,
        is_pending: bool,
    ) -> Result<Put<'_, 'g>, OwnedNode<'g>> {
        assert!(
            ptr::eq(node.guard.table, self.guard.table),
            "a node's memory is its own table's"
        );
        self.cursor.hazards.set_linked(node.node);
        // SAFETY: it is ours until it is linked, and the cursor protects it from then on.
        let new = unsafe { Entry::new(node.node) };
        assert!(
            new.hash() == self.hash,
            "a node goes where its hash belongs"
        );
        let (old, mut unlinked) = (self.entry(), None);
        let is_linked = match old {
            _ if new.has(flag::SHARED_VALUE) => self.replace_sharing(new),
            Some(old) => {
                unlinked = Some(Unlinked {
                    node: old.0,
                    guard: self.guard,
                });
                self.replace(old, new, is_pending)
            }
            None if self.pending.is_some() => {
                self.replace_pending(|next| Self::lead(new, next, is_pending))
            }
            None => {
                Self::lead(new, self.link.bare(), is_pending);
                self.redirect(Link::to_node(new.0))
            }
        };
        if !is_linked {
            return Err(node);
        }
        std::mem::forget(node);
        Ok(Put { new, old, unlinked })
    }

    /// Has `new` lead to `next`, and returns the link to `new`.
    #[inline(always)]
    fn lead(new: Entry<'_>, next: Link, is_pending: bool) -> Link {
        // `Relaxed`, here and for the hints: the CAS that links the node releases all of it.
        (new.header().next).store(
            if is_pending { next.pending() } else { next }.raw(),
            Relaxed,
        );
        Link::to_node(new.0)
    }

    /// Takes the pending node out of the list, if it still has no value. Its maker frees it.
    #[cold]
    fn replace_pending(&self, link_successor: impl Fn(Link) -> Link) -> bool {
        // SAFETY: the cursor protects the node.
        let header = self.pending.map(|node| unsafe { Header::of(node) });
        let next = header.and_then(|header| Link::mark_pending(&header.next, link_successor));
        next.inspect(|&next| self.unlink(next)).is_some()
    }

    /// The address of the pending node, if that is what matched.
    #[inline(always)]
    pub(crate) fn pending(&self) -> Option<usize> {
        self.pending.map(|node| node.addr().get())
    }

    /// Whether that node is still in the table, and still has no value.
    pub(crate) fn is_still_pending(&self) -> bool {
        // SAFETY: the cursor protects the node.
        let link = self
            .pending
            .map(|node| Link::load(unsafe { &Header::of(node).next }));
        link.is_some_and(|link| link.is_pending() && !link.is_marked())
    }

    /// Takes it out of the table if so, which keeps it from getting a value.
    pub(crate) fn remove_pending(&self) -> bool {
        self.replace_pending(|next| next)
    }

    #[inline(always)]
    fn replace(&self, old: Entry<'_>, new: Entry<'_>, is_pending: bool) -> bool {
        if !is_pending {
            new.freq().store(old.freq().load(Relaxed), Relaxed);
            new.queue().store(old.queue().load(Relaxed), Relaxed);
        }
        let mut next = Link::load(&old.header().next);
        while !next.is_marked() {
            match next.cas(
                &old.header().next,
                Self::lead(new, next, is_pending).marked(),
            ) {
                Ok(()) => {
                    self.unlink(Link::to_node(new.0));
                    return true;
                }
                Err(changed) => next = changed,
            }
        }
        false
    }

    #[inline(never)]
    fn replace_sharing(&self, new: Entry<'_>) -> bool {
        let old = self
            .entry()
            .filter(|old| self.reach == Reach::Whole && !old.is_placeholder());
        let old = old.expect("a value is shared with the entry that has it");
        // SAFETY: the cursor protects the whole of the one, and the other is ours.
        let [old_shared, shared] = [old, new].map(|entry| unsafe { shared_value(entry.0) });
        let shared = shared.expect("the caller has seen the flag");
        let holder = old_shared.as_ref().map_or(old.0, |shared| shared.node);
        assert!(
            shared.node == holder,
            "a value is shared with the entry that has it"
        );
        if old_shared.is_some() {
            let is_replaced = self.replace(old, new, false);
            if is_replaced {
                Unlinked {
                    node: old.0,
                    guard: self.guard,
                }
                .retire();
            }
            return is_replaced;
        }
        // The old node is retired by the last that shares its value, which may be at once.
        shared.is_owned.store(true, Relaxed);
        let is_replaced = self.replace(old, new, false);
        if !is_replaced {
            shared.is_owned.store(false, Relaxed);
        }
        is_replaced
    }

    /// Takes the entry out of the table, unless another thread did or there is none.
    #[inline(always)]
    pub(crate) fn remove(&self) -> Option<Unlinked<'g>> {
        let entry = self.entry()?;
        self.unlink(Link::mark(&entry.header().next)?);
        Some(Unlinked {
            node: entry.0,
            guard: self.guard,
        })
    }

    #[inline(always)]
    fn unlink(&self, next: Link) {
        if !self.redirect(next) {
            crate::hint::cold_path();
            Self::unlink_marked(self.guard, self.hash);
        }
    }
}
