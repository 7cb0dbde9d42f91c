//! A thread's permission to change a table, and the handles to the nodes that it owns or protects.

use super::buckets::Directory;
use super::entry::Entry;
use super::node::{Header, Owner};
use super::search::Cursor;
use super::untyped::{HashRange, Table};
use super::walk::Walk;
use crate::raw::reclaim::{self, Call, Reach, ThreadIdGuard};
use crate::raw::util::{prefetch, prefetch_to_write};
use crate::sync::Relaxed;
use crate::types::RemovalCause;
use std::ptr::NonNull;

/// It holds back no node by itself: each search has hazard pointers of its own. It cannot leave its
/// thread. Dropping it may run the destructors of removed keys and values.
pub(crate) struct Guard<'m> {
    pub(super) table: &'m Table,
    pub(super) call: Call<'m>,
    _id: Option<ThreadIdGuard>,
}

impl Drop for Guard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.call.leave();
        self.call.visit.end();
    }
}

impl<'m> Guard<'m> {
    /// The caller drops it before it returns.
    #[inline(always)]
    pub(crate) fn new(table: &'m Table) -> Self {
        let (local, _id) = table.reclaimer.local();
        let call = Call::enter(&table.reclaimer, local);
        Self { table, call, _id }
    }

    #[inline(always)]
    pub(crate) fn table(&self) -> &'m Table {
        self.table
    }

    #[inline(always)]
    pub(super) fn cursor(&self) -> Cursor<'_> {
        let local = self.call.visit.local;
        // SAFETY: the guard is a call of this thread, and outlasts the cursor.
        unsafe { Cursor::new(self.table, local, local.hazards.acquire()) }
    }

    #[inline(always)]
    pub(super) fn directory(&self) -> &Directory {
        // SAFETY: the guard is a call on this table.
        unsafe { self.table.buckets.directory() }
    }

    /// There are `2^depth` buckets.
    #[inline]
    pub(crate) fn depth(&self) -> u32 {
        self.directory().depth()
    }

    #[cfg(rainbarrel_check)]
    pub(crate) fn greatest_depth(&self) -> u32 {
        self.directory().greatest_depth
    }

    pub(crate) fn bucket_bytes(&self) -> u64 {
        let levels = self.directory().levels.iter();
        levels.map(|level| size_of_val(&*level.cells) as u64).sum()
    }

    /// The entry of this hash that `matches`.
    #[inline(always)]
    pub(crate) fn find(
        &self,
        hash: u32,
        mut matches: impl FnMut(Entry<'_>) -> bool,
    ) -> Option<Protected<'_>> {
        // SAFETY: the cursor protects the node meanwhile.
        self.find_node(hash, Reach::Header, |node| {
            matches(unsafe { Entry::new(node) })
        })
    }

    #[inline(always)]
    pub(super) fn find_node(
        &self,
        hash: u32,
        reach: Reach,
        matches: impl FnMut(NonNull<Header>) -> bool,
    ) -> Option<Protected<'_>> {
        let mut cursor = self.cursor();
        let node = cursor.find(hash, reach, matches)?;
        Some(Protected {
            cursor,
            node,
            reach,
        })
    }

    #[inline]
    pub(crate) fn walk(&self, range: HashRange) -> Walk<'_> {
        Walk::new(self.cursor(), range)
    }

    #[inline(always)]
    pub(crate) fn prefetch_bucket_to_write(&self, hash: u32) {
        prefetch_to_write(self.directory().of(hash));
    }

    /// Starts loading the bucket of `far`, and the first node in the bucket of `near`.
    #[inline(always)]
    pub(crate) fn prefetch_to_write(&self, far: u32, near: u32) {
        let directory = self.directory();
        prefetch_to_write(directory.of(far));
        // `Relaxed`: the word is only used as a hint, whatever it holds.
        prefetch_to_write(directory.of(near).load(Relaxed));
    }

    /// Starts loading the first node of every bucket of `range`.
    pub(crate) fn prefetch_range(&self, range: HashRange) {
        let directory = self.directory();
        for index in range.parts(directory.depth()) {
            let position = HashRange::part(directory.depth(), index).start;
            // `Relaxed`: as above.
            prefetch(directory.of(position as u32).load(Relaxed));
        }
    }

    /// Starts loading what searches for up to `N` hashes will read.
    #[inline]
    pub(crate) fn prefetch_searches<const N: usize>(&self, hashes: &[u32]) {
        self.cursor().prefetch_searches::<N>(hashes);
    }

    /// Whether this thread should [`Self::collect`], or has noted work of the caller's own. A loop
    /// that removes many entries ends its guard when this is true, to stay within the allowance.
    #[inline(always)]
    pub(crate) fn has_deferred_work(&self) -> bool {
        self.call.writer.has_deferred_work.get()
    }

    #[inline]
    pub(crate) fn note_deferred_work(&self) {
        self.call.writer.has_deferred_work.set(true);
    }

    /// Does this thread's share of freeing, which runs destructors. Returns whether it made a pass:
    /// that happens once for each batch of retired nodes.
    #[inline]
    pub(crate) fn collect(&mut self) -> bool {
        let writer = self.call.writer;
        writer
            .has_deferred_work
            .set(!writer.unreported.borrow().is_empty());
        // SAFETY: all references that this call has given out borrow the guard.
        unsafe { reclaim::collect(&self.call) }
    }

    /// Frees all that no thread is using, whichever thread retired it.
    pub(crate) fn collect_all(&mut self) {
        // SAFETY: as in `collect`.
        unsafe { reclaim::collect_all(&self.call) };
    }

    /// Counts a read that was made under this guard.
    #[inline]
    pub(crate) fn count_read(&self, is_hit: bool) {
        self.call.visit.local.count_read(is_hit);
    }
}

/// A node that a search has found, and protects for as long as this lasts.
pub(crate) struct Protected<'g> {
    pub(super) cursor: Cursor<'g>,
    pub(super) node: NonNull<Header>,
    pub(super) reach: Reach,
}

impl Protected<'_> {
    #[inline(always)]
    pub(crate) fn entry(&self) -> Entry<'_> {
        // SAFETY: the cursor protects the node.
        unsafe { Entry::new(self.node) }
    }
}

/// A node that no other thread has seen.
pub(crate) struct OwnedNode<'g> {
    pub(super) node: NonNull<Header>,
    pub(super) guard: &'g Guard<'g>,
}

impl OwnedNode<'_> {
    #[inline(always)]
    pub(crate) fn entry(&self) -> Entry<'_> {
        // SAFETY: the node is ours.
        unsafe { Entry::new(self.node) }
    }

    /// Has no effect unless the node's attributes had an owner.
    #[inline]
    pub(crate) fn set_owner(&mut self, owner: Owner) {
        let (flags, weight) = (self.entry().header().flags, self.entry().weight());
        // SAFETY: the node is ours alone, and these are its flags.
        unsafe { Header::write_weight_and_owner(self.node, flags, weight, owner) };
    }

    /// Frees a node whose contents have been dropped, and retires the `value_node` that it has left.
    ///
    /// # Safety
    /// That is so, and this is done once.
    pub(super) unsafe fn release(&self, value_node: Option<NonNull<Header>>) {
        // SAFETY: the node was never shared.
        unsafe { self.guard.call.deallocate(self.node) };
        if let Some(value_node) = value_node {
            // SAFETY: it has been unlinked, and the last of its sharers has given it to us.
            unsafe { self.guard.call.retire(value_node) };
        }
    }
}

impl Drop for OwnedNode<'_> {
    #[inline(never)]
    fn drop(&mut self) {
        // SAFETY: the node was never shared.
        let value_node = unsafe { (self.guard.table.reclaimer.node_type.drop_contents)(self.node) };
        // SAFETY: just done.
        unsafe { self.release(value_node) };
    }
}

/// A node that this thread took out of the table, and must hand to reclamation (rule 3).
#[must_use]
pub(crate) struct Unlinked<'g> {
    pub(super) node: NonNull<Header>,
    pub(super) guard: &'g Guard<'g>,
}

impl Unlinked<'_> {
    #[inline(always)]
    pub(crate) fn entry(&self) -> Entry<'_> {
        // SAFETY: nobody frees the node before it is retired.
        unsafe { Entry::new(self.node) }
    }

    #[inline(always)]
    pub(crate) fn retire(self) {
        // SAFETY: the node is unlinked, and this handle was the only right to retire it.
        unsafe { self.guard.call.retire(self.node) };
    }

    /// Keeps the node for `Map::report_removals`, which shows it to the listener and retires it.
    #[inline]
    pub(crate) fn report(self, cause: RemovalCause) {
        let writer = self.guard.call.writer;
        writer.unreported.borrow_mut().push_back((self.node, cause));
        writer.has_deferred_work.set(true);
    }
}
