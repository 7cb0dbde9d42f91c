//! What one authority holds, and the limits that apply to it.

use super::ids::IdQueue;
use crate::engine::alarms::latch::Latch;
use crate::engine::capacity::{Capacity, Cost};
use crate::raw::OnceBox;
use crate::sync::{AtomicBool, AtomicI64, AtomicU8, AtomicU64, SeqCst};
use crate::types::{OverCeiling, Quota, Usage};

/// One entry, or one call under way, in [`Account::refs`].
const ONE_REF: u64 = 2;
/// The account has a quota of its own, which also keeps it open.
const OVERRIDDEN: u64 = 1;

/// A [`Quota`] that can change while in use. A reader may see a mix of the old and the new.
#[derive(Default)]
pub(crate) struct SharedQuota {
    ceiling: AtomicU64,
    floor: AtomicU64,
    pin_budget: AtomicU64,
    hysteresis: AtomicU64,
    over_ceiling: AtomicU8,
}

impl SharedQuota {
    pub(crate) fn set(&self, quota: &Quota) {
        self.ceiling.store(quota.ceiling, SeqCst);
        self.floor.store(quota.floor, SeqCst);
        self.pin_budget.store(quota.pin_budget, SeqCst);
        self.hysteresis.store(quota.effective_hysteresis(), SeqCst);
        self.over_ceiling.store(quota.over_ceiling as u8, SeqCst);
    }

    #[inline]
    pub(crate) fn ceiling(&self) -> u64 {
        self.ceiling.load(SeqCst)
    }

    #[inline]
    pub(crate) fn floor(&self) -> u64 {
        self.floor.load(SeqCst)
    }

    #[inline]
    pub(crate) fn pin_budget(&self) -> u64 {
        self.pin_budget.load(SeqCst)
    }

    #[inline]
    pub(crate) fn is(&self, over_ceiling: OverCeiling) -> bool {
        self.over_ceiling.load(SeqCst) == over_ceiling as u8
    }

    /// Whether the authority may have to evict its own entries, and so must know them.
    #[inline]
    pub(crate) fn needs_queue(&self) -> bool {
        self.is(OverCeiling::EvictOwn) || self.floor() > 0
    }

    /// An enforced ceiling is never passed, so standing right at it does not end the alarm.
    pub(crate) fn ends_alarm_at(&self, weight: u64) -> bool {
        let safe = self.ceiling().saturating_sub(self.hysteresis.load(SeqCst));
        weight == 0 || weight < safe || (weight == safe && self.is(OverCeiling::Report))
    }
}

/// The busy counters come first, so that they share a cache line.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Account {
    /// At zero the account is closed for good, and the authority's next entry opens another.
    refs: AtomicU64,
    /// Can dip below zero while two threads evict the same victim.
    weight: AtomicI64,
    pinned: AtomicU64,
    /// What the account has added to the cache's floor weight.
    floor_weight: AtomicU64,
    pub(crate) alarm: Latch,
    /// Tells the account from others of the same hash.
    pub(crate) serial: u32,
    /// Every entry joins `queue`, whatever the quota. It is never cleared, so that none is
    /// missed or doubled however quota changes and inserts interleave.
    keeps_queue: AtomicBool,
    /// Under fair shares: how many more times it has lately given way than not, and its alarm.
    pub(crate) pressure: AtomicU8,
    pub(crate) held_back: Latch,
    /// The ids of its evictable entries, oldest first, and some of entries that have gone.
    pub(crate) queue: OnceBox<IdQueue>,
    own_quota: OnceBox<SharedQuota>,
}

impl Account {
    /// An account with one reference.
    pub(crate) fn new(serial: u32, keeps_queue: bool) -> Self {
        Self {
            refs: AtomicU64::new(ONE_REF),
            serial,
            keeps_queue: AtomicBool::new(keeps_queue),
            ..Self::default()
        }
    }

    /// Adds a reference, unless the account is closed.
    #[inline]
    pub(crate) fn acquire(&self) -> bool {
        let if_open = |refs: u64| (refs != 0).then_some(refs + ONE_REF);
        self.refs.fetch_update(SeqCst, SeqCst, if_open).is_ok()
    }

    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        self.refs.load(SeqCst) != 0
    }

    /// Returns whether that closed the account.
    #[inline]
    pub(crate) fn release_ref(&self) -> bool {
        self.refs.fetch_sub(ONE_REF, SeqCst) == ONE_REF
    }

    #[inline]
    pub(crate) fn keeps_queue(&self) -> bool {
        self.keeps_queue.load(SeqCst)
    }

    /// Returns whether this call began it. The caller must then enqueue the present entries.
    pub(crate) fn begin_keeping_queue(&self) -> bool {
        !self.keeps_queue.swap(true, SeqCst)
    }

    #[inline]
    pub(crate) fn entries(&self) -> u64 {
        self.refs.load(SeqCst) / ONE_REF
    }

    #[inline]
    pub(crate) fn weight(&self) -> u64 {
        self.weight.load(SeqCst).max(0) as u64
    }

    /// Whether `more` weight would take it over `limit`, which is at least that.
    #[inline]
    pub(crate) fn lacks_room_for(&self, more: u64, limit: u64) -> bool {
        let weight = self.weight.load(SeqCst);
        if weight as u64 <= limit - more {
            return false;
        }
        crate::hint::cold_path();
        weight > 0
    }

    #[inline]
    pub(crate) fn pinned(&self) -> u64 {
        self.pinned.load(SeqCst)
    }

    #[inline]
    pub(crate) fn floor_weight(&self) -> u64 {
        self.floor_weight.load(SeqCst)
    }

    pub(crate) fn usage(&self) -> Usage {
        Usage {
            entries: self.entries(),
            weight: self.weight(),
            pinned_weight: self.pinned(),
        }
    }

    /// Entries, weight, pinned weight and floor weight, for the validator.
    #[cfg(rainbarrel_check)]
    pub(crate) fn unclamped(&self) -> [i64; 4] {
        [
            self.entries() as i64,
            self.weight.load(SeqCst),
            self.pinned() as i64,
            self.floor_weight() as i64,
        ]
    }

    pub(crate) fn own_quota(&self) -> Option<&SharedQuota> {
        (self.own_quota.get()).filter(|_| self.refs.load(SeqCst) & OVERRIDDEN != 0)
    }

    #[inline(always)]
    pub(crate) fn quota_or<'q>(&'q self, default: &'q SharedQuota) -> &'q SharedQuota {
        if self.own_quota.get().is_none() {
            return default;
        }
        crate::hint::cold_path();
        self.own_quota().unwrap_or(default)
    }

    /// The caller has a reference.
    pub(crate) fn set_own_quota(&self, quota: Option<&Quota>) {
        match quota {
            Some(quota) => {
                self.own_quota.get_or_init(SharedQuota::default).set(quota);
                self.refs.fetch_or(OVERRIDDEN, SeqCst)
            }
            None => self.refs.fetch_and(!OVERRIDDEN, SeqCst),
        };
    }

    #[inline]
    pub(crate) fn add_weight(&self, weight: u64, limit: u64) -> bool {
        let within_limit =
            |held: i64| Some(held + weight as i64).filter(|&total| total.max(0) as u64 <= limit);
        weight == 0
            || self
                .weight
                .fetch_update(SeqCst, SeqCst, within_limit)
                .is_ok()
    }

    #[inline]
    pub(crate) fn add_weight_freely(&self, weight: u64) {
        self.weight.fetch_add(weight as i64, SeqCst);
    }

    #[inline]
    pub(crate) fn add_pinned(&self, weight: u64, limit: u64) -> bool {
        let within_limit = |held: u64| Some(held + weight).filter(|&total| total <= limit);
        weight == 0
            || self
                .pinned
                .fetch_update(SeqCst, SeqCst, within_limit)
                .is_ok()
    }

    #[inline]
    pub(crate) fn subtract(&self, cost: Cost) {
        if cost.pinned != 0 {
            self.pinned.fetch_sub(cost.pinned, SeqCst);
        }
        if cost.weight != 0 {
            self.weight.fetch_sub(cost.weight as i64, SeqCst);
        }
    }

    /// Subtracts a victim's weight if the account is above `level`. Doing that before the victim
    /// is removed keeps two threads from both evicting for one excess.
    #[inline]
    pub(crate) fn subtract_if_above(&self, level: u64, weight: u64) -> bool {
        let if_above = |held: i64| (held.max(0) as u64 > level).then_some(held - weight as i64);
        self.weight.fetch_update(SeqCst, SeqCst, if_above).is_ok()
    }

    /// The unpinned weight that `floor` would protect if `leaving` were gone.
    pub(crate) fn floor_weight_without(&self, leaving: Cost, floor: u64) -> u64 {
        let held = Cost {
            weight: self.weight(),
            pinned: self.pinned(),
        };
        let Cost { weight, pinned } = held.beyond(leaving);
        weight.min(floor).saturating_sub(pinned)
    }

    /// Brings the account's share of the floor weight up to date. Whoever changes the share
    /// looks again afterwards, so the last word is right.
    pub(crate) fn update_floor_weight(&self, floor: impl Fn() -> u64, capacity: &Capacity) {
        loop {
            let share = self.floor_weight_without(Cost::default(), floor());
            if share == self.floor_weight() {
                return;
            }
            capacity.add_floor_weight(share as i64 - self.floor_weight.swap(share, SeqCst) as i64);
        }
    }
}
