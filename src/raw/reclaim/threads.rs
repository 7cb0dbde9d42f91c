//! The records of all threads that have used a map, and their passage between sleep and waking.

use super::epoch::{Epoch, State};
use super::local::Local;
use super::thread_id::ThreadId;
use crate::raw::util::Pages;
use crate::sync::{
    Acquire, AtomicPtr, AtomicU32, AtomicUsize, CHECKING, Relaxed, Release, SeqCst, fence,
};

/// The records of this many threads are found in one step.
const DIRECT: usize = if CHECKING { 4 } else { 128 };
/// Threads that are not idle are counted in groups of this many ids, to skip the empty groups.
const GROUP: usize = if CHECKING { 2 } else { 16 };
/// Past the first so many groups, they are counted in blocks of as many too.
const BLOCK: usize = 16;

pub(crate) struct Threads {
    /// By thread id. Stored with `Release`, for the `Acquire` in `by_id`.
    locals: Pages<AtomicPtr<Local>, DIRECT>,
    /// Raised before a thread wakes, and lowered after it is idle. The fence in `acknowledge`
    /// orders this and `ids` for the threads that free.
    active: Pages<AtomicU32, { DIRECT / GROUP }>,
    /// The same for each block but the first.
    active_in_block: Pages<AtomicU32, 1>,
    /// All ids so far are lower than this.
    ids: AtomicUsize,
}

impl Threads {
    pub(super) fn new() -> Self {
        Self {
            locals: Pages::new(),
            active: Pages::new(),
            active_in_block: Pages::new(),
            ids: AtomicUsize::new(0),
        }
    }

    /// The calling thread's record. `Relaxed`: only holders of its id have written the slot.
    #[inline(always)]
    pub(super) fn own(&self, id: ThreadId) -> Option<&Local> {
        // SAFETY: records live as long as `self`.
        unsafe { self.locals.get(id.number())?.load(Relaxed).as_ref() }
    }

    /// [`Self::own`], if that takes no call.
    #[inline(always)]
    pub(super) fn own_if_direct(&self, id: ThreadId) -> Option<&Local> {
        // SAFETY: as in `own`.
        unsafe { self.locals.first.get(id.number())?.load(Relaxed).as_ref() }
    }

    /// Makes the record for `id`, which the calling thread holds.
    #[cold]
    pub(super) fn add(&self, id: ThreadId) -> &Local {
        let id = id.number();
        let local = Box::into_raw(Box::new(Local::new(id)));
        self.locals.get_or_allocate(id).store(local, Release);
        self.ids.fetch_max(id + 1, SeqCst);
        // SAFETY: as in `own`.
        unsafe { &*local }
    }

    fn by_id(&self, id: usize) -> Option<&Local> {
        // SAFETY: as in `own`.
        unsafe { self.locals.get(id)?.load(Acquire).as_ref() }
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Local> {
        (0..self.ids.load(Acquire)).filter_map(|id| self.by_id(id))
    }

    /// Shows `visit` each thread that is not idle. One that wakes too late to be seen finds that
    /// what the caller had unlinked is gone.
    #[inline]
    pub(super) fn for_each_active<'t>(&'t self, mut visit: impl FnMut(&'t Local, State)) {
        // Pairs with the fence in `acknowledge`.
        fence(SeqCst);
        let ids = self.ids.load(Acquire);
        // `Acquire` pairs with the decrements in `put_to_sleep`.
        let has_any =
            |count: Option<&AtomicU32>| count.is_some_and(|count| count.load(Acquire) > 0);
        let groups = ids.div_ceil(GROUP);
        let active_groups = (0..groups.div_ceil(BLOCK))
            .filter(|&block| block == 0 || has_any(self.active_in_block.get(block)))
            .flat_map(|block| block * BLOCK..groups.min((block + 1) * BLOCK))
            .filter(|&group| has_any(self.active.get(group)));
        for group in active_groups {
            for local in
                (group * GROUP..ids.min((group + 1) * GROUP)).filter_map(|id| self.by_id(id))
            {
                let state = local.epoch.state();
                if !state.is_idle() {
                    visit(local, state);
                }
            }
        }
    }

    /// The counts that include `local` while it is not idle.
    fn counts_of(&self, local: &Local) -> impl Iterator<Item = &AtomicU32> {
        let (group, block) = (local.id / GROUP, local.id / GROUP / BLOCK);
        let of_block = (block > 0).then(|| self.active_in_block.get_or_allocate(block));
        of_block
            .into_iter()
            .chain([self.active.get_or_allocate(group)])
    }

    /// Publishes that the calling thread, whose record is `local`, has seen the current epoch.
    /// Returns what it checks the epoch against from now on.
    #[cold]
    #[inline(never)]
    pub(super) fn acknowledge(&self, epoch: &Epoch, local: &Local) -> u64 {
        let new = State::awake(epoch.current(), local.is_in_call(), local.lends());
        let (mut old, mut is_counted) = (local.epoch.state(), false);
        loop {
            // Only this thread undoes either condition.
            if old.is_idle() && !std::mem::replace(&mut is_counted, true) {
                self.counts_of(local)
                    .for_each(|count| _ = count.fetch_add(1, SeqCst));
            }
            if let Some(writer) = local.writer.get().filter(|_| old.magazines_are_taken()) {
                writer.magazines.store(std::ptr::null_mut(), Relaxed);
            }
            match local.epoch.cas(old, new) {
                Ok(()) => break,
                Err(changed) => old = changed,
            }
        }
        // Pairs with the fences in `for_each_active` and after a hand-off.
        fence(SeqCst);
        epoch.adopt(&local.epoch, new);
        local.renew_direct_reads();
        if let Some(writer) = local.writer.get() {
            writer.expected_epoch.set(local.epoch.expected());
            if writer.limbo.credit() < writer.schedule.credit.get() {
                writer.request_pass();
            }
        }
        local.epoch.expected()
    }

    /// Puts the threads to sleep that have not acknowledged `begun`, an epoch that has begun.
    /// `me` is left out. Returns false if the system has forbidden the barrier.
    pub(super) fn put_to_sleep(&self, epoch: &Epoch, begun: u64, me: &Local) -> bool {
        let mut lagging = Vec::new();
        self.for_each_active(|local, state| {
            if !state.is_asleep() && state.epoch() < begun && !std::ptr::eq(local, me) {
                lagging.push((local, state));
            }
        });
        if !lagging.is_empty() && !epoch.barrier.across_threads() {
            return false;
        }
        for (local, mut state) in lagging {
            // A thread can publish an epoch that it read just before `begun` began.
            while !state.is_asleep() && state.epoch() < begun {
                let asleep = state.asleep(local.is_in_call(), local.lends());
                match local.epoch.cas(state, asleep) {
                    Ok(()) if asleep.is_idle() => {
                        self.counts_of(local)
                            .for_each(|count| _ = count.fetch_sub(1, SeqCst));
                        break;
                    }
                    Ok(()) => break,
                    Err(changed) => state = changed,
                }
            }
        }
        true
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        for id in 0..self.ids.load(Relaxed) {
            let local = self.locals.get(id).map(|slot| slot.load(Relaxed));
            if let Some(local) = local.filter(|local| !local.is_null()) {
                // SAFETY: boxed by `add`, and nothing is shared any more.
                drop(unsafe { Box::from_raw(local) });
            }
        }
    }
}
