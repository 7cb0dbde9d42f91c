//! What one authority holds, and the limits that apply to it.

use crate::engine::alarms::Latch;
use crate::engine::capacity::Capacity;
use crate::engine::write::reserve::Cost;
use crate::raw::{OnceBox, Queue};
use crate::sync::{AtomicBool, AtomicI64, AtomicU8, AtomicU64, SeqCst};
use crate::types::{OverCeiling, Quota, Usage};

/// One entry, or one call under way, in [`Account::holders`].
const HOLDER: u64 = 2;
/// The account has a quota of its own, which also keeps it open.
const OVERRIDDEN: u64 = 1;

/// A [`Quota`] that can change while in use. A reader may see a mix of the old and the new.
#[derive(Default)]
pub(in crate::engine) struct SharedQuota {
    ceiling: AtomicU64,
    floor: AtomicU64,
    pin_budget: AtomicU64,
    hysteresis: AtomicU64,
    over_ceiling: AtomicU8,
}

impl SharedQuota {
    pub(in crate::engine) fn set(&self, quota: &Quota) {
        self.ceiling.store(quota.ceiling, SeqCst);
        self.floor.store(quota.floor, SeqCst);
        self.pin_budget.store(quota.pin_budget, SeqCst);
        self.hysteresis.store(quota.effective_hysteresis(), SeqCst);
        self.over_ceiling.store(quota.over_ceiling as u8, SeqCst);
    }

    #[inline]
    pub(in crate::engine) fn ceiling(&self) -> u64 {
        self.ceiling.load(SeqCst)
    }

    #[inline]
    pub(in crate::engine) fn floor(&self) -> u64 {
        self.floor.load(SeqCst)
    }

    #[inline]
    pub(in crate::engine) fn pin_budget(&self) -> u64 {
        self.pin_budget.load(SeqCst)
    }

    #[inline]
    pub(in crate::engine) fn is(&self, over_ceiling: OverCeiling) -> bool {
        self.over_ceiling.load(SeqCst) == over_ceiling as u8
    }

    /// Whether the authority may have to evict its own entries, and so must know them.
    #[inline]
    pub(in crate::engine) fn needs_tickets(&self) -> bool {
        self.is(OverCeiling::EvictOwn) || self.floor() > 0
    }

    /// An enforced ceiling is never passed, so standing right at it does not end the alarm.
    pub(in crate::engine) fn ends_alarm_at(&self, weight: u64) -> bool {
        let safe = self.ceiling().saturating_sub(self.hysteresis.load(SeqCst));
        weight == 0 || weight < safe || (weight == safe && self.is(OverCeiling::Report))
    }
}

/// The busy counters come first, so that they share a cache line.
#[derive(Default)]
#[repr(C)]
pub(in crate::engine) struct Account {
    /// At zero the account is closed for good, and the authority's next entry opens another.
    holders: AtomicU64,
    /// Can dip below zero while two threads shed the same victim.
    weight: AtomicI64,
    pinned: AtomicU64,
    /// What the account has added to the cache's protected weight.
    protected: AtomicU64,
    pub(in crate::engine) alarm: Latch,
    /// Tells the account from others of the same hash.
    pub(in crate::engine) serial: u32,
    /// Every entry gets a ticket, whatever the quota. It is never cleared, so that no ticket is
    /// missed or doubled however quota changes and inserts interleave.
    keeps_tickets: AtomicBool,
    /// One for each evictable entry, oldest first, and some whose entries have gone.
    pub(in crate::engine) tickets: OnceBox<Queue>,
    own_quota: OnceBox<SharedQuota>,
}

impl Account {
    /// An account with one holder.
    pub(in crate::engine) fn new(serial: u32, keeps_tickets: bool) -> Self {
        Self {
            holders: AtomicU64::new(HOLDER),
            serial,
            keeps_tickets: AtomicBool::new(keeps_tickets),
            ..Self::default()
        }
    }

    /// Adds a holder, unless the account is closed.
    #[inline]
    pub(in crate::engine) fn hold(&self) -> bool {
        let if_open = |holders: u64| (holders != 0).then_some(holders + HOLDER);
        self.holders.fetch_update(SeqCst, SeqCst, if_open).is_ok()
    }

    /// Returns whether that closed the account.
    #[inline]
    pub(in crate::engine) fn let_go(&self) -> bool {
        self.holders.fetch_sub(HOLDER, SeqCst) == HOLDER
    }

    #[inline]
    pub(in crate::engine) fn keeps_tickets(&self) -> bool {
        self.keeps_tickets.load(SeqCst)
    }

    /// Returns whether this call began it. The caller then owes the present entries their tickets.
    pub(in crate::engine) fn begin_keeping_tickets(&self) -> bool {
        !self.keeps_tickets.swap(true, SeqCst)
    }

    #[inline]
    pub(in crate::engine) fn entries(&self) -> u64 {
        self.holders.load(SeqCst) / HOLDER
    }

    #[inline]
    pub(in crate::engine) fn weight(&self) -> u64 {
        self.weight.load(SeqCst).max(0) as u64
    }

    #[inline]
    pub(in crate::engine) fn pinned(&self) -> u64 {
        self.pinned.load(SeqCst)
    }

    #[inline]
    pub(in crate::engine) fn protected(&self) -> u64 {
        self.protected.load(SeqCst)
    }

    pub(in crate::engine) fn usage(&self) -> Usage {
        Usage {
            entries: self.entries(),
            weight: self.weight(),
            pinned_weight: self.pinned(),
        }
    }

    /// Entries, weight, pinned weight and protected weight, for the validator.
    #[cfg(rainbarrel_check)]
    pub(in crate::engine) fn unclamped(&self) -> [i64; 4] {
        [
            self.entries() as i64,
            self.weight.load(SeqCst),
            self.pinned() as i64,
            self.protected() as i64,
        ]
    }

    #[inline]
    pub(in crate::engine) fn own_quota(&self) -> Option<&SharedQuota> {
        self.own_quota
            .get()
            .filter(|_| self.holders.load(SeqCst) & OVERRIDDEN != 0)
    }

    /// The caller is a holder.
    pub(in crate::engine) fn set_own_quota(&self, quota: Option<&Quota>) {
        match quota {
            Some(quota) => {
                self.own_quota.get_or_init(SharedQuota::default).set(quota);
                self.holders.fetch_or(OVERRIDDEN, SeqCst)
            }
            None => self.holders.fetch_and(!OVERRIDDEN, SeqCst),
        };
    }

    #[inline]
    pub(in crate::engine) fn add_weight(&self, weight: u64, limit: u64) -> bool {
        let within_limit =
            |held: i64| Some(held + weight as i64).filter(|&total| total.max(0) as u64 <= limit);
        weight == 0
            || self
                .weight
                .fetch_update(SeqCst, SeqCst, within_limit)
                .is_ok()
    }

    #[inline]
    pub(in crate::engine) fn add_pinned(&self, weight: u64, limit: u64) -> bool {
        let within_limit = |held: u64| Some(held + weight).filter(|&total| total <= limit);
        weight == 0
            || self
                .pinned
                .fetch_update(SeqCst, SeqCst, within_limit)
                .is_ok()
    }

    #[inline]
    pub(in crate::engine) fn subtract(&self, load: Cost) {
        if load.pinned != 0 {
            self.pinned.fetch_sub(load.pinned, SeqCst);
        }
        if load.weight != 0 {
            self.weight.fetch_sub(load.weight as i64, SeqCst);
        }
    }

    /// Subtracts a victim's weight if the account is above `level`. Doing that before the victim
    /// is removed keeps two threads from both evicting for one excess.
    #[inline]
    pub(in crate::engine) fn shed_above(&self, level: u64, weight: u64) -> bool {
        let if_above = |held: i64| (held.max(0) as u64 > level).then_some(held - weight as i64);
        self.weight.fetch_update(SeqCst, SeqCst, if_above).is_ok()
    }

    /// The unpinned weight that `floor` would protect if `leaving` were gone.
    pub(in crate::engine) fn protected_without(&self, leaving: Cost, floor: u64) -> u64 {
        let held = Cost {
            weight: self.weight(),
            pinned: self.pinned(),
        };
        let Cost { weight, pinned } = held.beyond(leaving);
        weight.min(floor).saturating_sub(pinned)
    }

    /// Brings the account's share of the protected weight up to date. Whoever changes the share
    /// looks again afterwards, so the last word is right.
    pub(in crate::engine) fn update_protection(
        &self,
        floor: impl Fn() -> u64,
        capacity: &Capacity,
    ) {
        loop {
            let share = self.protected_without(Cost::default(), floor());
            if share == self.protected() {
                return;
            }
            capacity.protect(share as i64 - self.protected.swap(share, SeqCst) as i64);
        }
    }
}
