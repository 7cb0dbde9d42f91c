//! Reading a map without a guard, which needs none of a writing thread's state.

use super::item::{Item, MapTypes};
use super::map::Map;
use super::node::Header;
use super::resize::SPARSE_UP_TO;
use super::search::{Cursor, Outdated};
use super::untyped::{HashRange, Table};
use super::walk::Walk;
use crate::raw::reclaim::{Hazards, Lent, Local, Reach, ThreadIdGuard, Visit, catch_up};
use crate::sync::CHECKING;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;

/// Ends a visit when it is dropped, which may run the destructors of removed keys and values.
struct EndOfVisit<'m>(Visit<'m>);

impl Drop for EndOfVisit<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.end();
    }
}

/// An item that a hazard pointer of the calling thread protects, so that a [`Lender`] can keep it.
pub(crate) struct Found<'a, T: MapTypes> {
    pub(crate) item: Item<'a, T>,
    table: &'a Table,
}

impl<'a, T: MapTypes> Found<'a, T> {
    /// # Safety
    /// `table` has these types, and the calling thread protects the whole `node` during `'a`.
    #[inline(always)]
    unsafe fn new(table: &'a Table, node: NonNull<Header>) -> Self {
        // SAFETY: the caller's promise.
        let item = unsafe { Item::new(node) };
        Self { item, table }
    }
}

impl<T: MapTypes> Clone for Found<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: MapTypes> Copy for Found<'_, T> {}

/// One read under way. It cannot leave its thread, and is dropped before its maker returns.
pub(crate) struct Reader<'m, T: MapTypes> {
    // The order of the fields is the order in which they must be dropped.
    cursor: Cursor<'m>,
    visit: EndOfVisit<'m>,
    _id: Option<ThreadIdGuard>,
    map: PhantomData<&'m Map<T>>,
}

/// Acquires hazard pointers of `local`, the calling thread's record, at the current epoch.
#[inline(never)]
fn enter<'m>(table: &Table, local: &'m Local) -> &'m Hazards {
    loop {
        let hazards = local.hazards.acquire_later();
        if table.reclaimer.epoch.is_current(local.epoch.expected()) {
            return hazards;
        }
        // Outside the read, so that other threads need not look at this one's hazard pointers.
        hazards.release();
        table.reclaimer.acknowledge(local);
    }
}

impl<'m, T: MapTypes> Reader<'m, T> {
    #[inline]
    pub(crate) fn new(map: &'m Map<T>) -> Self {
        let table = map.table();
        let (local, _id) = table.reclaimer.local();
        let (hazards, visit) = (enter(table, local), Visit::new(&table.reclaimer, local));
        Self {
            // SAFETY: `enter` has acquired the hazard pointers and checked the epoch.
            cursor: unsafe { Cursor::new(table, hazards, visit.epoch) },
            visit: EndOfVisit(visit),
            _id,
            map: PhantomData,
        }
    }

    /// The entry of this hash that `matches`.
    #[inline]
    pub(crate) fn find(
        &mut self,
        hash: u32,
        mut matches: impl FnMut(Item<'_, T>) -> bool,
    ) -> Option<Found<'_, T>> {
        // SAFETY: the cursor protects the whole node meanwhile.
        let matches = |node| matches(unsafe { Item::new(node) });
        let node = self.cursor.find(hash, Reach::Whole, matches)?;
        // SAFETY: the cursor protects it for as long as `self` is borrowed.
        Some(unsafe { Found::new(self.cursor.table, node) })
    }

    #[inline(always)]
    pub(crate) fn counter(&self) -> ReadCounter<'m> {
        ReadCounter(self.visit.0.local)
    }

    /// Starts loading what searches for up to `N` hashes will read, if the table has outgrown the
    /// processor's nearer caches.
    #[inline]
    pub(crate) fn prefetch_searches<const N: usize>(&mut self, hashes: &[u32]) {
        if CHECKING || 1 << self.cursor.directory().depth() > SPARSE_UP_TO {
            self.cursor.prefetch_searches::<N>(hashes);
        }
    }

    /// Shows `visit` the entries of the lowest hash in `rest`, and takes all up to that hash off
    /// `rest`. An entry that stays in the map is thus seen exactly once, or else a successor of it.
    /// Returns false if there is none.
    #[inline]
    pub(crate) fn visit_run(
        self,
        rest: &mut HashRange,
        mut visit: impl FnMut(Found<'_, T>),
    ) -> bool {
        let table = self.cursor.table;
        let Some(run) = protect_run(&self.cursor, self.visit.0.local, *rest) else {
            return false;
        };
        rest.start = u64::from(run.hash) + 1;
        for node in std::iter::once(run.first).chain(run.others.iter().map(|other| other.1)) {
            // SAFETY: `protect_run` has protected it, with the reader's cursor or one in `run`.
            visit(unsafe { Found::new(table, node) });
        }
        true
    }
}

/// All entries of one hash. They are protected together, since a search that starts again cannot
/// tell which of them it has seen.
struct Run<'m> {
    hash: u32,
    first: NonNull<Header>,
    others: Vec<(Cursor<'m>, NonNull<Header>)>,
}

/// `keeper` protects the first node.
fn protect_run<'m>(keeper: &Cursor<'m>, local: &'m Local, range: HashRange) -> Option<Run<'m>> {
    if range.start >= range.end {
        return None;
    }
    let table = keeper.table;
    // SAFETY: `keeper` is a call of this thread, and outlasts the run.
    let cursor =
        || unsafe { Cursor::new(table, local.hazards.acquire_later(), local.epoch.expected()) };
    let try_once = || {
        let (mut walk, mut run) = (Walk::new(cursor(), range), None::<Run<'m>>);
        while let Some(node) = walk.try_next::<false>(Reach::Header)? {
            // SAFETY: the walk protects it.
            let hash = unsafe { Header::of(node) }.hash;
            match &mut run {
                None => {
                    keeper.hazards.set_current(node, Reach::Whole);
                    run = Some(Run {
                        hash,
                        first: node,
                        others: Vec::new(),
                    });
                }
                Some(run) => {
                    let other = cursor();
                    other.hazards.set_current(node, Reach::Whole);
                    run.others.push((other, node));
                }
            }
            walk.end_after(hash);
        }
        // One check makes all those hazard pointers valid.
        walk.cursor.check::<false>().map(|()| run)
    };
    loop {
        match try_once() {
            Ok(run) => return run,
            Err(Outdated) => _ = table.reclaimer.acknowledge(local),
        }
    }
}

/// A [`Reader`] for the usual case, in which reading takes no call. The caller must [`Self::end_with`]
/// it: its destructor is for a panic, and is slow so that the reader can stay in registers.
pub(crate) struct DirectReader<'m, T: MapTypes> {
    cursor: ManuallyDrop<Cursor<'m>>,
    local: &'m Local,
    /// What the last search found, and the cursor protects.
    node: Option<NonNull<Header>>,
    map: PhantomData<&'m Map<T>>,
}

impl<T: MapTypes> Drop for DirectReader<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        #[cold]
        #[inline(never)]
        fn end(table: &Table) {
            let (local, _id) = table.reclaimer.local();
            local.abort_direct_read();
            // No epoch is zero.
            catch_up(&table.reclaimer, local, 0);
        }
        end(self.cursor.table);
    }
}

impl<'m, T: MapTypes> DirectReader<'m, T> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn new(map: &'m Map<T>) -> Option<Self> {
        let table = map.table();
        let local = table.reclaimer.direct_local()?;
        let epoch = local.begin_direct_read();
        if !table.reclaimer.epoch.is_surely_current(epoch) {
            crate::hint::cold_path();
            local.end_direct_read(epoch);
            return None;
        }
        Some(Self {
            // SAFETY: the direct read has these hazard pointers, and the epoch has been checked.
            cursor: ManuallyDrop::new(unsafe { Cursor::new(table, &local.hazards, epoch) }),
            local,
            node: None,
            map: PhantomData,
        })
    }

    /// Looks for the first entry of this hash. Returns false if that would take a call.
    #[inline(always)]
    pub(crate) fn search(&mut self, hash: u32) -> bool {
        let node = self
            .cursor
            .try_find::<true>(hash, Reach::Whole, &mut |_| true);
        self.node = *node.as_ref().unwrap_or(&None);
        node.is_ok()
    }

    /// What the last search found.
    #[inline(always)]
    pub(crate) fn found(&self) -> Option<Found<'_, T>> {
        // SAFETY: the cursor protects it until the next search.
        self.node
            .map(|node| unsafe { Found::new(self.cursor.table, node) })
    }

    /// Runs `rest` in a function of its own, so that the caller need not save its registers.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn continue_apart<R>(self, rest: impl FnOnce(Self) -> R) -> R {
        #[inline(never)]
        fn call<'m, T: MapTypes + 'm, R>(
            table: &'m Table,
            local: &'m Local,
            epoch: u64,
            node: Option<NonNull<Header>>,
            rest: impl FnOnce(DirectReader<'m, T>) -> R,
        ) -> R {
            // SAFETY: this is the cursor that the caller has taken apart.
            let cursor = ManuallyDrop::new(unsafe { Cursor::new(table, &local.hazards, epoch) });
            let map = PhantomData;
            rest(DirectReader {
                cursor,
                local,
                node,
                map,
            })
        }
        let this = ManuallyDrop::new(self);
        call(
            this.cursor.table,
            this.local,
            this.cursor.epoch,
            this.node,
            rest,
        )
    }

    #[inline(always)]
    pub(crate) fn counter(&self) -> ReadCounter<'m> {
        ReadCounter(self.local)
    }

    /// Returns `result`. This may run the destructors of removed keys and values.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn end_with<R>(self, result: R) -> R {
        #[cold]
        #[inline(never)]
        fn catch_up_with<R>(table: &Table, local: &Local, epoch: u64, result: R) -> R {
            catch_up(&table.reclaimer, local, epoch);
            result
        }
        let this = ManuallyDrop::new(self);
        let (table, epoch) = (this.cursor.table, this.cursor.epoch);
        this.local.end_direct_read(epoch);
        match table.reclaimer.epoch.is_surely_current(epoch) {
            true => result,
            // A value with a destructor would go through memory to get into that call.
            false if std::mem::needs_drop::<R>() => {
                catch_up(&table.reclaimer, this.local, epoch);
                result
            }
            false => catch_up_with(table, this.local, epoch, result),
        }
    }
}

/// Counts hits and misses for the calling thread.
#[derive(Clone, Copy)]
pub(crate) struct ReadCounter<'m>(&'m Local);

impl ReadCounter<'_> {
    #[inline(always)]
    pub(crate) fn count(self, is_hit: bool) {
        self.0.count_read(is_hit);
    }
}

/// Keeps items readable after their reads have ended, and holds back nothing else. It cannot leave
/// its thread, but may be kept until that ends.
pub(crate) struct Lender<'m, T: MapTypes> {
    map: &'m Map<T>,
    lent: &'m Lent,
    visit: Visit<'m>,
    _id: ThreadIdGuard,
}

impl<'m, T: MapTypes> Lender<'m, T> {
    #[inline]
    pub(crate) fn new(map: &'m Map<T>) -> Self {
        let reclaimer = &map.table().reclaimer;
        let (local, _id) = reclaimer.lasting_local();
        let lent = local.lent.get_or_init(Lent::default).open();
        Self {
            map,
            lent,
            visit: Visit::new(reclaimer, local),
            _id,
        }
    }

    #[inline]
    pub(crate) fn lend(&self, found: Found<'_, T>) -> Item<'_, T> {
        self.map.assert_own(found.table);
        self.lent.insert(found.item.entry().address());
        // SAFETY: it is named in `lent` before its hazard pointer is cleared, and until `refresh`.
        unsafe { Item::new(found.item.entry().node) }
    }

    /// Lets go of all that was lent, which may run the destructors of removed keys and values.
    #[inline]
    pub(crate) fn refresh(&mut self) {
        self.lent.clear();
        self.visit.end();
        self.visit = Visit::new(self.visit.reclaimer, self.visit.local);
    }
}

impl<T: MapTypes> Drop for Lender<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.refresh();
        self.lent.close();
    }
}
