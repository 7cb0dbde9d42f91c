//! Changing the list: Harris's marked links, in hash order.
//!
//! Nodes of equal hash form a run, and a new one goes at its end. So two inserts of one key
//! compete for the same link, and the loser sees the winner. A successor is linked behind the old
//! node by the CAS that marks it, so the key is never absent in between.

use super::entry::Entry;
use super::guard::{Guard, Search};
use super::handles::{OwnedNode, Protected, Unlinked};
use super::item::shared_value;
use super::link::{Link, LinkCell, Target};
use super::node::pending_state::{CLOSED, OBSERVED};
use super::node::{Header, flag};
use super::search::Cursor;
use crate::hint::cold_path;
use crate::raw::reclaim::Reach;
use crate::raw::util::prefetch_to_write;
use crate::sync::{Relaxed, SeqCst};
use std::ptr::{self, NonNull};

/// The place of a key in the list: the matching entry, or where one would go.
pub(crate) struct Position<'g> {
    pub(super) guard: &'g Guard<'g>,
    /// Protects `entry` or `pending`, and the node that has `before`.
    pub(super) cursor: Cursor<'g>,
    pub(super) reach: Reach,
    hash: u32,
    /// The word before the place, and what it held: never marked.
    before: &'g LinkCell,
    link: Link,
    pub(super) entry: Option<Entry<'g>>,
    /// Set in place of `entry` if the match had no value yet.
    pub(super) pending: Option<NonNull<Header>>,
    /// The last node that the search passed, for a model to check that it is still there.
    #[cfg(rainbarrel_loom)]
    previous: Option<&'g Header>,
}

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
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn locate(
        guard: &'g Guard<'g>,
        hash: u32,
        matches: impl FnMut(Entry<'_>) -> bool,
    ) -> Self {
        Self::locate_node(guard, hash, Reach::Header, matches)
    }

    /// Where `entry` is, if it is still in the table.
    #[inline]
    pub(crate) fn of(guard: &'g Guard<'g>, entry: Entry<'_>) -> Self {
        Self::locate(guard, entry.hash(), |other| other.node == entry.node)
    }

    /// It unlinks every marked element on the way, and starts again only when another thread has
    /// changed the list or begun an epoch. With [`Reach::Whole`], `matches` is also shown pending
    /// nodes, and may look only at their keys.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn locate_node(
        guard: &'g Guard<'g>,
        hash: u32,
        reach: Reach,
        mut matches: impl FnMut(Entry<'_>) -> bool,
    ) -> Self {
        let mut cursor = guard.cursor(match reach {
            Reach::Whole => Search::First,
            Reach::Header => Search::Second,
        });
        #[cfg(rainbarrel_loom)]
        let mut previous = None;
        let (before, link, entry, pending) = 'search: loop {
            let mut before = cursor.directory().of(hash);
            prefetch_to_write(before);
            let mut link = Link::load(before);
            if !link.is_ready() {
                cold_path();
                (before, link) = cursor.directory().start(hash);
            }
            // The `else` of each `let` leaves this loop, as the search is outdated.
            loop {
                let (cell, next) = match link.target() {
                    Target::Node(node) => {
                        // It is likely to be written, and can be on its way from another core.
                        prefetch_to_write(node.as_ptr());
                        // SAFETY: a node that has `before` has become the previous one by now.
                        let Ok(header) = (unsafe { cursor.protect::<false>(node, reach) }) else {
                            break;
                        };
                        if header.hash > hash {
                            break 'search (before, link, None, None);
                        }
                        let mut next = Link::load(&header.next);
                        if header.hash == hash {
                            // SAFETY: the cursor protects the node.
                            let entry = unsafe { Entry::new(node) };
                            if next.is_entry() {
                                if matches(entry) {
                                    break 'search (before, link, Some(entry), None);
                                }
                            } else if reach == Reach::Whole && !next.is_marked() {
                                cold_path();
                                let state = header.indexed.fetch_or(OBSERVED, SeqCst);
                                if state & CLOSED == 0 && matches(entry) {
                                    break 'search (before, link, None, Some(node));
                                }
                                next = Link::load(&header.next);
                            }
                            cold_path();
                            let Ok(resumed) = cursor.resume(header, next) else {
                                break;
                            };
                            next = resumed;
                        }
                        if !next.is_marked() {
                            cursor.hazards.set_previous(node);
                            #[cfg(rainbarrel_loom)]
                            previous.replace(header);
                        }
                        (&header.next, next)
                    }
                    Target::Bucket(_) if link.ends_search_for(hash) => {
                        break 'search (before, link, None, None);
                    }
                    Target::Bucket(position) => {
                        cold_path();
                        // SAFETY: the link was just read.
                        let Ok(cell) = (unsafe { cursor.bucket::<false>(position) }) else {
                            break;
                        };
                        (cell, Link::load(cell))
                    }
                };
                if !next.is_marked() {
                    (before, link) = (cell, next);
                    continue;
                }
                cold_path();
                match link.cas(before, link.redirected(next)) {
                    Ok(()) => link = link.redirected(next),
                    Err(_) => continue 'search,
                }
            }
            cold_path();
            cursor.renew();
        };
        Self {
            guard,
            cursor,
            reach,
            hash,
            before,
            link,
            entry,
            pending,
            #[cfg(rainbarrel_loom)]
            previous,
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
            if place.site().redirect(link_to_it) {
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
        self.entry
    }

    /// Whether nothing has matched, not even a pending node.
    #[inline(always)]
    pub(crate) fn is_vacant(&self) -> bool {
        self.entry.is_none() && self.pending.is_none()
    }

    /// The entry, unless there is only a placeholder.
    #[inline(always)]
    pub(crate) fn entry_with_value(&self) -> Option<Entry<'_>> {
        self.entry().filter(|entry| !entry.is_placeholder())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn into_protected(self) -> Option<Protected<'g>> {
        let Self {
            cursor,
            entry,
            reach,
            ..
        } = self;
        Some(Protected {
            cursor,
            entry: entry?,
            reach,
        })
    }

    #[inline(always)]
    fn site(&self) -> Site<'g> {
        #[cfg(rainbarrel_loom)]
        (self.previous)
            .filter(|header| ptr::eq(&header.next, self.before))
            .inspect(|header| header.canary.touch());
        Site {
            guard: self.guard,
            before: self.before,
            link: self.link,
        }
    }

    /// Links `node` here, in place of the entry if there is one. Hands it back if another thread
    /// changed the position first.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn put(&mut self, node: OwnedNode<'g>) -> Result<Put<'_, 'g>, OwnedNode<'g>> {
        self.link_node(node, false)
    }

    /// [`Self::put`]. If the node `is_pending`, the caller must not use `new`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn link_node(
        &mut self,
        node: OwnedNode<'g>,
        is_pending: bool,
    ) -> Result<Put<'_, 'g>, OwnedNode<'g>> {
        let (new, old, mut unlinked) = (node.entry, self.entry, None);
        assert!(
            ptr::eq(node.guard, self.guard),
            "a node's memory is its own table's"
        );
        assert!(
            new.hash() == self.hash,
            "a node goes where its hash belongs"
        );
        // It is ours until it is linked, and protected from then on.
        self.cursor.hazards.set_linked(new.node);
        let site = self.site();
        let is_linked = match (old, self.pending) {
            _ if !is_pending && new.has(flag::SHARED_VALUE) => self.replace_sharing(new),
            (Some(old), _) => {
                unlinked = Some(site.unlinked(old));
                site.replace(old, new, is_pending)
            }
            (None, Some(pending)) => site.replace_pending(pending, Some((new, is_pending))),
            (None, None) => site.redirect(lead(new, self.link.bare(), is_pending)),
        };
        if !is_linked {
            cold_path();
            return Err(node);
        }
        std::mem::forget(node);
        Ok(Put { new, old, unlinked })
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
        (self.pending).is_some_and(|pending| self.site().replace_pending(pending, None))
    }

    #[inline(always)]
    fn replace_sharing(&self, new: Entry<'_>) -> bool {
        let old = (self.entry).filter(|old| self.reach == Reach::Whole && !old.is_placeholder());
        let old = old.expect("a value is shared with the entry that has it");
        // SAFETY: the cursor protects the whole of the one, and the other is ours.
        unsafe { self.site().replace_sharing(old, new) }
    }

    /// Takes the entry out of the table, unless another thread did or there is none.
    #[inline(always)]
    pub(crate) fn remove(&self) -> Option<Unlinked<'g>> {
        let (entry, site) = (self.entry?, self.site());
        site.unlink(entry, Link::mark(&entry.header().next)?);
        Some(site.unlinked(entry))
    }
}

/// The word before a position, and what it held. The rare cases take this by value, so that the
/// position can stay in registers. It does not outlive the position, which protects the word.
#[derive(Clone, Copy)]
struct Site<'g> {
    guard: &'g Guard<'g>,
    before: &'g LinkCell,
    link: Link,
}

/// Has `new` lead to `next`, and returns the link to `new`.
#[inline(always)]
fn lead(new: Entry<'_>, next: Link, is_pending: bool) -> Link {
    let next = if is_pending { next.pending() } else { next };
    // `Relaxed`, here and for the hints: the CAS that links the node releases all of it.
    new.header().next.store(next.raw(), Relaxed);
    Link::to_node(new.node)
}

impl<'g> Site<'g> {
    /// Makes the word lead to `next`, unless another thread has changed it.
    #[inline(always)]
    fn redirect(self, next: Link) -> bool {
        let redirected = self.link.redirected(next);
        self.link.cas(self.before, redirected).is_ok()
    }

    /// For an entry that this thread has just marked, and that leads to `next`.
    #[inline(always)]
    fn unlink(self, marked: Entry<'_>, next: Link) {
        if !self.redirect(next) {
            cold_path();
            Position::unlink_marked(self.guard, marked.hash());
        }
    }

    /// For an entry that this thread has marked.
    #[inline(always)]
    fn unlinked(self, entry: Entry<'g>) -> Unlinked<'g> {
        let guard = self.guard;
        Unlinked { entry, guard }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn replace(self, old: Entry<'_>, new: Entry<'_>, is_pending: bool) -> bool {
        if !is_pending {
            new.freq().store(old.freq().load(Relaxed), Relaxed);
            new.queue().store(old.queue().load(Relaxed), Relaxed);
        }
        let cell = &old.header().next;
        let mut next = Link::load(cell);
        while !next.is_marked() {
            match next.cas(cell, lead(new, next, is_pending).marked()) {
                Ok(()) => {
                    self.unlink(old, Link::to_node(new.node));
                    return true;
                }
                Err(changed) => next = changed,
            }
        }
        false
    }

    /// Takes a node out of the list, if it is still pending, and links its `successor`, which may be
    /// pending too. The node's maker frees it.
    #[cold]
    fn replace_pending(self, node: NonNull<Header>, successor: Option<(Entry<'_>, bool)>) -> bool {
        // SAFETY: the position protects the node.
        let pending = unsafe { Entry::new(node) };
        let link_successor =
            |next| successor.map_or(next, |(new, is_pending)| lead(new, next, is_pending));
        let next = Link::mark_pending(&pending.header().next, link_successor);
        next.inspect(|&next| self.unlink(pending, next)).is_some()
    }

    /// # Safety
    /// The contents of neither node are dropped meanwhile.
    #[inline(never)]
    unsafe fn replace_sharing(self, old: Entry<'g>, new: Entry<'_>) -> bool {
        // SAFETY: the caller's promise.
        let [old_shared, shared] = [old, new].map(|entry| unsafe { shared_value(entry) });
        let shared = shared.expect("the caller has seen the flag");
        let holder = old_shared.as_ref().map_or(old.node, |shared| shared.node);
        assert!(
            shared.node == holder,
            "a value is shared with the entry that has it"
        );
        if old_shared.is_some() {
            let is_replaced = self.replace(old, new, false);
            if is_replaced {
                self.unlinked(old).retire();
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
}
