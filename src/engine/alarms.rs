//! Raising and clearing alarms, once for each crossing.
//!
//! Whoever flips a latch queues the alarm on its own thread, and delivers it after its write.

use super::config::BaseConfig;
use super::quota::table::AccountRef;
use super::{AlarmFn, Authority, Engine, Private, WriteTxn};
use crate::raw::catch_and_log;
use crate::sync::{AtomicI64, AtomicU64, Relaxed, SeqCst};
use crate::time::nanos;
use crate::types::{Alarm, AlarmKind, Outcome, OverCeiling, Refusal};

/// The log takes this many alarms of each kind in each window. The callback gets them all.
const LOGGED_PER_WINDOW: u64 = 32;
const LOG_WINDOW_NANOS: i64 = 10_000_000_000;

/// What an alarm that any write may end adds to [`Alarms::attention`] while it is up.
const WATCHED: i64 = 2;

/// Whether a condition holds, in the low bit, under the sequence number of the last change.
#[derive(Default)]
pub(super) struct Latch(AtomicU64);

impl Latch {
    #[inline]
    pub(super) fn is_raised(&self) -> bool {
        self.0.load(SeqCst) & 1 == 1
    }

    /// Returns the change's sequence number, if this call made it.
    fn set(&self, raised: bool, sequence: &AtomicU64) -> Option<u64> {
        let word = self.0.load(SeqCst);
        if (word & 1 == 1) == raised {
            return None;
        }
        let number = sequence.fetch_add(1, SeqCst) + 1;
        self.0
            .compare_exchange(word, number << 1 | u64::from(raised), SeqCst, SeqCst)
            .ok()?;
        Some(number)
    }
}

pub(super) struct Alarms<A> {
    /// Not zero while writes must look at the alarms, or have other chores every time. The low bit
    /// stays set in a cache with upkeep or a fullness alarm.
    attention: AtomicI64,
    callback: Option<AlarmFn<A>>,
    sequence: AtomicU64,
    /// The threshold and the hysteresis.
    fullness: Option<(u64, u64)>,
    pin_hysteresis: Option<u64>,
    quiet_time: i64,
    full: Latch,
    pins: Latch,
    refusing: Latch,
    backlog: Latch,
    /// Inputs to the latches, and the log's budgets. `Relaxed`: they publish nothing.
    pinned_when_refused: AtomicU64,
    last_refusal: AtomicI64,
    logged: [AtomicU64; 5],
}

impl<A> Alarms<A> {
    pub(super) fn new<K, V>(settings: &BaseConfig<K, V>, callback: Option<AlarmFn<A>>) -> Self {
        let always = settings.fullness.is_some() || settings.upkeep.is_some();
        Self {
            attention: AtomicI64::new(always.into()),
            callback,
            sequence: AtomicU64::new(0),
            fullness: settings.fullness,
            pin_hysteresis: settings.pin_hysteresis,
            quiet_time: nanos(settings.refusal_quiet_time),
            full: Latch::default(),
            pins: Latch::default(),
            refusing: Latch::default(),
            backlog: Latch::default(),
            pinned_when_refused: AtomicU64::new(0),
            last_refusal: AtomicI64::new(0),
            logged: Default::default(),
        }
    }

    #[inline]
    pub(super) fn need_attention(&self) -> bool {
        self.attention.load(SeqCst) != 0
    }

    /// Whether even a write that changes no count must look at the alarms.
    #[inline]
    pub(super) fn any_is_watched(&self) -> bool {
        self.attention.load(SeqCst) & -WATCHED != 0
    }

    /// Whether an alarm is up that only the passing of time ends.
    pub(super) fn await_quiet(&self) -> bool {
        self.refusing.is_raised()
    }

    /// Sets `latch` and queues the alarm. Returns whether this call changed it.
    fn flip(
        &self,
        private: &Private<A>,
        latch: &Latch,
        raised: bool,
        describe: impl FnOnce() -> (AlarmKind<A>, u64, u64),
    ) -> bool {
        let Some(sequence) = latch.set(raised, &self.sequence) else {
            return false;
        };
        // Cloning an authority is user code, and this may run in the middle of a write.
        catch_and_log("an authority's Clone", || {
            let (kind, level, limit) = describe();
            private.undelivered.borrow_mut().push_back(Alarm {
                kind,
                raised,
                level,
                limit,
                sequence,
            });
        });
        true
    }

    /// Counts an alarm against the log's budget, and returns how many came before it.
    fn count_for_log(&self, kind: usize, now: i64) -> u64 {
        let window = ((now / LOG_WINDOW_NANOS) as u64) << 32;
        let in_window = |word: u64| {
            if word >> 32 << 32 == window {
                word - window
            } else {
                0
            }
        };
        let count = |word| Some(window + (in_window(word) + 1).min(LOGGED_PER_WINDOW + 1));
        self.logged[kind]
            .fetch_update(Relaxed, Relaxed, count)
            .map_or(0, in_window)
    }
}

impl<K, V, A: Authority> WriteTxn<'_, K, V, A> {
    fn flip(
        &self,
        latch: &Latch,
        raised: bool,
        describe: impl FnOnce() -> (AlarmKind<A>, u64, u64),
    ) -> bool {
        self.guard.note_chores();
        self.engine
            .alarms
            .flip(self.guard.private(), latch, raised, describe)
    }

    /// For the alarms that writes look at only while they are up.
    fn flip_watched(
        &self,
        latch: &Latch,
        raised: bool,
        describe: impl FnOnce() -> (AlarmKind<A>, u64, u64),
    ) {
        if self.flip(latch, raised, describe) {
            self.engine
                .alarms
                .attention
                .fetch_add(if raised { WATCHED } else { -WATCHED }, SeqCst);
        }
    }

    /// Counts a refusal and raises what it calls for.
    #[cold]
    pub(crate) fn refuse(&self, refusal: Refusal) -> Outcome {
        let (alarms, capacity) = (&self.engine.alarms, &self.engine.capacity);
        self.guard.shared().refusals.add(1);
        if refusal == Refusal::FullOfPins {
            let pinned = capacity.pinned();
            alarms.pinned_when_refused.store(pinned, Relaxed);
            self.flip_watched(&alarms.pins, true, || {
                (AlarmKind::FullOfPins, pinned, capacity.max())
            });
        }
        if refusal != Refusal::Expired {
            self.refused.set(true);
            alarms.last_refusal.fetch_max(self.now(), Relaxed);
            self.flip_watched(&alarms.refusing, true, || self.describe_refusals());
        }
        Outcome::Refused(refusal)
    }

    fn describe_refusals(&self) -> (AlarmKind<A>, u64, u64) {
        (AlarmKind::Refusing, self.engine.stats().refusals, 0)
    }

    /// Looks at the cache-wide conditions, at the end of a write.
    #[inline(never)]
    pub(super) fn review_alarms(&self) {
        let (alarms, capacity) = (&self.engine.alarms, &self.engine.capacity);
        self.settle();
        if let Some((threshold, hysteresis)) = alarms.fullness {
            self.review_level(&alarms.full, || {
                let level = capacity.weight();
                let holds = level > threshold
                    || (alarms.full.is_raised() && level > threshold - hysteresis);
                (holds, move || (AlarmKind::Fullness, level, threshold))
            });
        }
        if self.refused.get() {
            return;
        }
        if alarms.pins.is_raised() {
            let (pinned, max) = (capacity.pinned(), capacity.max());
            let free = max.saturating_sub(pinned);
            let eased = pinned < alarms.pinned_when_refused.load(Relaxed) || pinned < max / 2;
            if pinned == 0 || (eased && free > alarms.pin_hysteresis.unwrap_or(max / 10)) {
                self.flip_watched(&alarms.pins, false, || (AlarmKind::FullOfPins, pinned, max));
            }
        }
        if alarms.refusing.is_raised() {
            // A clock that has stepped back starts the quiet time again.
            let last = alarms.last_refusal.load(Relaxed);
            if last > self.now().saturating_add(LOG_WINDOW_NANOS) {
                alarms.last_refusal.store(self.now(), Relaxed);
            } else if self.now() - last >= alarms.quiet_time {
                self.flip_watched(&alarms.refusing, false, || self.describe_refusals());
            }
        }
    }

    /// Makes `latch` follow a condition. It is read again after every flip, since another thread
    /// may have changed it and found the latch as it wanted it. Expired entries go before a raise.
    fn review_level<D>(&self, latch: &Latch, condition: impl Fn() -> (bool, D))
    where
        D: FnOnce() -> (AlarmKind<A>, u64, u64),
    {
        loop {
            let (holds, describe) = condition();
            if holds == latch.is_raised() {
                return;
            }
            if holds && self.reap_some() {
                self.settle();
            } else {
                self.flip(latch, holds, describe);
            }
        }
    }

    /// `pressed` says that the ceiling has just been enforced.
    #[inline(always)]
    pub(super) fn review_account(&self, account: AccountRef<'_, A>, pressed: bool) {
        if pressed || account.weight() > account.quota().ceiling() || account.alarm.is_raised() {
            self.review_busy_account(account, pressed);
        }
    }

    #[inline(never)]
    fn review_busy_account(&self, account: AccountRef<'_, A>, pressed: bool) {
        let quota = account.quota();
        if pressed && account.weight() > 0 {
            // A flood comes here on every insert, so spare it the call.
            if !account.alarm.is_raised() {
                self.flip(&account.alarm, true, || describe_account(account));
            }
            if account.weight() > 0 {
                return;
            }
        }
        // Under self-eviction, an excess is another insert that is about to mend it.
        let is_over = || account.weight() > quota.ceiling() && !quota.is(OverCeiling::EvictOwn);
        self.review_level(&account.alarm, || {
            let lingers = account.alarm.is_raised() && !quota.ends_alarm_at(account.weight());
            (is_over() || lingers, || describe_account(account))
        });
    }

    /// For after a removal, which may itself be part of reaping.
    #[inline(always)]
    pub(super) fn clear_account_alarm(&self, account: AccountRef<'_, A>) {
        if account.alarm.is_raised() {
            self.clear_raised_alarm(account);
        }
    }

    #[inline(never)]
    fn clear_raised_alarm(&self, account: AccountRef<'_, A>) {
        let quota = account.quota();
        while account.alarm.is_raised() && quota.ends_alarm_at(account.weight()) {
            self.flip(&account.alarm, false, || describe_account(account));
            if account.weight() > quota.ceiling() {
                self.flip(&account.alarm, true, || describe_account(account));
            }
        }
    }
}

fn describe_account<A: Clone>(account: AccountRef<'_, A>) -> (AlarmKind<A>, u64, u64) {
    let kind = AlarmKind::OverCeiling(account.authority().clone());
    (kind, account.weight(), account.quota().ceiling())
}

impl<K, V, A: Authority> Engine<K, V, A> {
    pub(super) fn review_backlog(&self, private: &Private<A>) {
        let (alarms, limits) = (&self.alarms, self.map.reclaim_limits());
        loop {
            let (entries, weight) = self.map.sealed_backlog();
            let raised = alarms.backlog.is_raised();
            let reached =
                |level: u64, limit: u64| level >= limit.div_ceil(if raised { 4 } else { 2 });
            let by_weight = reached(weight, limits.weight);
            let holds = by_weight || reached(entries, limits.entries);
            if holds == raised {
                return;
            }
            let (level, limit) = if by_weight {
                (weight, limits.weight)
            } else {
                (entries, limits.entries)
            };
            alarms.flip(private, &alarms.backlog, holds, || {
                (AlarmKind::ReclaimBacklog, level, limit)
            });
        }
    }

    /// A callback that writes to the cache leaves the alarms it causes to the running loop.
    #[inline]
    pub(super) fn deliver_alarms(&self, private: &Private<A>) {
        if private.undelivered.borrow().is_empty() || private.delivering.replace(true) {
            return;
        }
        let next = || private.undelivered.borrow_mut().pop_front();
        while let Some(alarm) = next() {
            catch_and_log("logging an alarm", || self.log(&alarm));
            catch_and_log("the alarm callback", move || {
                self.alarms
                    .callback
                    .iter()
                    .for_each(|callback| callback(&alarm));
            });
        }
        private.undelivered.borrow_mut().shrink_to(16);
        private.delivering.set(false);
    }

    fn log(&self, alarm: &Alarm<A>) {
        let (index, kind, authority) = match &alarm.kind {
            AlarmKind::Fullness => (0, "fullness", None),
            AlarmKind::OverCeiling(authority) => (1, "over_ceiling", Some(authority)),
            AlarmKind::FullOfPins => (2, "full_of_pins", None),
            AlarmKind::Refusing => (3, "refusing", None),
            AlarmKind::ReclaimBacklog => (4, "reclaim_backlog", None),
        };
        let earlier = self.alarms.count_for_log(index, self.now());
        let (
            cache,
            Alarm {
                level,
                limit,
                sequence,
                ..
            },
        ) = (self.name.as_deref(), alarm);
        let authority = authority.map(tracing::field::debug);
        if earlier == LOGGED_PER_WINDOW {
            tracing::warn!(target: "rainbarrel", cache, kind, "too many alarms; leaving this kind out for up to 10 s");
        } else if earlier < LOGGED_PER_WINDOW && alarm.raised {
            tracing::warn!(target: "rainbarrel", cache, kind, authority, level, limit, sequence, "alarm raised");
        } else if earlier < LOGGED_PER_WINDOW {
            tracing::info!(target: "rainbarrel", cache, kind, authority, level, limit, sequence, "alarm cleared");
        }
    }
}
