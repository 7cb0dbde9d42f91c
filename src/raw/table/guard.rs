//! A thread's permission to change a table.

use super::buckets::Directory;
use super::entry::Entry;
use super::handles::Protected;
use super::node::Header;
use super::search::Cursor;
use super::untyped::{HashRange, Table};
use super::walk::Walk;
use crate::raw::reclaim::{self, Call, Reach, ThreadIdGuard, Writer};
use crate::raw::util::{prefetch, prefetch_to_write};
use crate::sync::Relaxed;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};

/// Added to the epoch of a guard that holds its thread's id, so that its end takes the slow way.
const HOLDS_ID: u64 = 1 << 63;

/// Which hazard pointers a search tries first. Two searches that overlap are quickest if they differ.
#[derive(Clone, Copy)]
pub(crate) enum Search {
    /// For the key that the write is about.
    First,
    /// For another entry, such as a victim.
    Second,
}

/// Owns a [`Guard`]. Dropping it may run the destructors of removed keys and values.
pub(crate) struct OwnedGuard<'m> {
    guard: &'m Guard<'m>,
    /// The thread's epoch as it entered. If another has begun, nodes may have been left with it.
    epoch: u64,
}

impl Drop for OwnedGuard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        Self::leave(self.guard, self.epoch);
    }
}

impl<'m> std::ops::Deref for OwnedGuard<'m> {
    type Target = Guard<'m>;

    #[inline(always)]
    fn deref(&self) -> &Guard<'m> {
        self.guard
    }
}

impl<'m> OwnedGuard<'m> {
    /// The caller drops it before it returns.
    #[inline(always)]
    pub(crate) fn new(table: &'m Table) -> Self {
        let (writer, epoch) = match Call::try_enter(&table.reclaimer) {
            Some((call, epoch)) => (call.writer, epoch),
            None => Self::enter_slowly(table),
        };
        writer.table.set(ptr::from_ref(table).cast());
        // SAFETY: a guard is nothing but the record, and this one now leads to `table`.
        let guard = unsafe { &*ptr::from_ref(writer).cast::<Guard<'m>>() };
        Self { guard, epoch }
    }

    /// Drops it inline, also where the compiler would call its destructor.
    #[inline(always)]
    pub(crate) fn end(self) {
        let this = ManuallyDrop::new(self);
        Self::leave(this.guard, this.epoch);
    }

    #[inline(always)]
    fn leave(guard: &Guard<'_>, epoch: u64) {
        let call = guard.call();
        call.leave();
        if !call.reclaimer.epoch.is_surely_current(epoch) {
            Self::end_slowly(guard, epoch);
        }
    }

    /// The thread's record, which outlasts the guard.
    pub(super) fn writer(&self) -> &'m Writer {
        &self.guard.writer
    }

    #[cold]
    #[inline(never)]
    fn enter_slowly(table: &Table) -> (&Writer, u64) {
        let (local, id) = table.reclaimer.local();
        let (call, epoch) = Call::enter(&table.reclaimer, local);
        let holds_id = id.map(ManuallyDrop::new).map_or(0, |_| HOLDS_ID);
        (call.writer, epoch | holds_id)
    }

    #[cold]
    #[inline(never)]
    fn end_slowly(guard: &Guard<'_>, epoch: u64) {
        // SAFETY: the flag says that `enter_slowly` has left one undropped.
        let _id = (epoch & HOLDS_ID != 0).then(|| unsafe { ThreadIdGuard::resume() });
        let reclaimer = &guard.table().reclaimer;
        reclaim::catch_up(reclaimer, guard.writer.local(), epoch & !HOLDS_ID);
    }

    /// Does this thread's share of freeing, which runs destructors. Returns whether it made a pass:
    /// that happens once for each batch of retired nodes.
    #[inline(always)]
    pub(crate) fn collect(&mut self) -> bool {
        let writer = &self.guard.writer;
        let has_unreported = !writer.unreported.borrow().is_empty();
        writer.has_deferred_work.set(has_unreported);
        // SAFETY: all references that this call has given out borrow `self`.
        unsafe { reclaim::collect(self.guard.call()) }
    }

    /// Frees all that no thread is using, whichever thread retired it.
    pub(crate) fn collect_all(&mut self) {
        // SAFETY: as in `collect`.
        unsafe { reclaim::collect_all(self.guard.call()) };
    }
}

/// Shows that the calling thread is in a write. It holds back no node by itself: each search has
/// hazard pointers of its own. A reference to it is the address of the thread's record.
#[repr(transparent)]
pub(crate) struct Guard<'m> {
    pub(super) writer: Writer,
    table: PhantomData<&'m Table>,
}

/// A guard whose thread keeps data of type `D` in the map.
#[repr(transparent)]
pub(crate) struct TypedGuard<'m, D>(Guard<'m>, PhantomData<D>);

impl<'m, D> TypedGuard<'m, D> {
    /// # Safety
    /// The guard's map was made with that type.
    #[inline(always)]
    pub(super) unsafe fn new<'g>(guard: &'g Guard<'m>) -> &'g Self {
        // SAFETY: it is nothing but the guard.
        unsafe { &*ptr::from_ref(guard).cast() }
    }

    #[inline(always)]
    pub(crate) fn data(&self) -> &D {
        // SAFETY: the promise of `new`. The data lives as long as the table.
        unsafe { self.0.writer.data.pointer.cast().as_ref() }
    }
}

impl<'m, D> std::ops::Deref for TypedGuard<'m, D> {
    type Target = Guard<'m>;

    #[inline(always)]
    fn deref(&self) -> &Guard<'m> {
        &self.0
    }
}

impl<'m> Guard<'m> {
    #[inline(always)]
    pub(crate) fn table(&self) -> &'m Table {
        // SAFETY: `OwnedGuard::new` has set it from a reference that lasts as long.
        unsafe { &*self.writer.table.get().cast() }
    }

    #[inline(always)]
    pub(super) fn call(&self) -> Call<'_> {
        Call {
            reclaimer: &self.table().reclaimer,
            writer: &self.writer,
        }
    }

    #[inline(always)]
    pub(super) fn cursor(&self, search: Search) -> Cursor<'_> {
        let (table, writer) = (self.table(), &self.writer);
        let hazards = writer.hazards[search as usize].acquire();
        // SAFETY: the guard is a call of this thread, and outlasts the cursor.
        unsafe { Cursor::new(table, hazards, writer.expected_epoch.get()) }
    }

    #[inline(always)]
    pub(super) fn directory(&self) -> &Directory {
        // SAFETY: the guard is a call on this table.
        unsafe { self.table().buckets.directory() }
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
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn find(
        &self,
        hash: u32,
        mut matches: impl FnMut(Entry<'_>) -> bool,
    ) -> Option<Protected<'_>> {
        // SAFETY: the cursor protects the node meanwhile.
        let matches = |node| matches(unsafe { Entry::new(node) });
        self.find_node(Search::Second, hash, Reach::Header, matches)
    }

    #[inline(always)]
    pub(super) fn find_node(
        &self,
        search: Search,
        hash: u32,
        reach: Reach,
        matches: impl FnMut(NonNull<Header>) -> bool,
    ) -> Option<Protected<'_>> {
        let mut cursor = self.cursor(search);
        let node = cursor.find(hash, reach, matches)?;
        Some(Protected {
            cursor,
            // SAFETY: the cursor protects the node.
            entry: unsafe { Entry::new(node) },
            reach,
        })
    }

    #[inline]
    pub(crate) fn walk(&self, range: HashRange) -> Walk<'_> {
        Walk::new(self.cursor(Search::Second), range)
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

    /// Starts loading the buckets of `hashes`, and then the first node in each.
    #[inline(always)]
    pub(crate) fn prefetch_all_to_write(&self, hashes: impl Iterator<Item = u32> + Clone) {
        let directory = self.directory();
        let buckets = hashes.map(|hash| directory.of(hash));
        buckets.clone().for_each(|bucket| prefetch_to_write(bucket));
        // `Relaxed`: as above.
        buckets.for_each(|bucket| prefetch_to_write(bucket.load(Relaxed)));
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
        self.cursor(Search::Second).prefetch_searches::<N>(hashes);
    }

    /// Whether this thread should [`Self::collect`], or has noted work of the caller's own. A loop
    /// that removes many entries ends its guard when this is true, to stay within the allowance.
    #[inline(always)]
    pub(crate) fn has_deferred_work(&self) -> bool {
        self.writer.has_deferred_work.get()
    }

    #[inline]
    pub(crate) fn note_deferred_work(&self) {
        self.writer.has_deferred_work.set(true);
    }

    /// Has this thread make a pass as its write ends, as it does after each batch of retired nodes.
    pub(crate) fn request_pass(&self) {
        self.writer.request_pass();
    }

    /// A small number that no other running thread has.
    #[inline(always)]
    pub(crate) fn thread_number(&self) -> usize {
        self.writer.thread_id
    }

    /// Counts a read that was made under this guard.
    #[inline]
    pub(crate) fn count_read(&self, is_hit: bool) {
        self.writer.local().count_read(is_hit);
    }
}
