//! The alarms that concern the whole cache: fullness, pins, refusals and the reclaim backlog.

use super::latch::{Description, Latch};
use crate::engine::context::Context;
use crate::engine::txn::WriteTxn;
use crate::raw::Backlog;
use crate::sync::{AtomicI64, AtomicU64, Gauge, Relaxed, SeqCst};
use crate::types::{AlarmKind, Outcome, Refusal};

/// What an alarm that any write may end adds to [`Alarms::poll_flags`] while it is up.
const POLLED: i64 = 2;
/// A refusal that lies this far ahead shows that the clock has stepped back.
const CLOCK_STEP_NANOS: i64 = 10_000_000_000;

pub(crate) struct AlarmConfig {
    /// The threshold and the hysteresis.
    pub(crate) fullness: Option<(u64, u64)>,
    pub(crate) pin_hysteresis: Option<u64>,
    /// In nanoseconds.
    pub(crate) quiet_time: i64,
}

pub(crate) struct Alarms {
    /// Not zero while writes must call [`Self::review`]. With a fullness alarm the low bit is set.
    poll_flags: AtomicI64,
    config: AlarmConfig,
    full: Latch,
    pins: Latch,
    refusing: Latch,
    backlog: Latch,
    /// Inputs to the latches. `Relaxed`: they publish nothing.
    refusals: Gauge,
    pinned_when_refused: AtomicU64,
    last_refusal: AtomicI64,
}

impl Alarms {
    pub(crate) fn new(config: AlarmConfig) -> Self {
        Self {
            poll_flags: AtomicI64::new(config.fullness.is_some().into()),
            config,
            full: Latch::default(),
            pins: Latch::default(),
            refusing: Latch::default(),
            backlog: Latch::default(),
            refusals: Gauge::default(),
            pinned_when_refused: AtomicU64::new(0),
            last_refusal: AtomicI64::new(0),
        }
    }

    #[inline]
    pub(crate) fn need_review(&self) -> bool {
        self.poll_flags.load(SeqCst) != 0
    }

    /// Whether even a write that changes no count must review them.
    #[inline]
    pub(crate) fn any_is_polled(&self) -> bool {
        self.poll_flags.load(SeqCst) & -POLLED != 0
    }

    /// Whether an alarm is up that only the passing of time ends.
    pub(crate) fn await_quiet(&self) -> bool {
        self.refusing.is_raised()
    }

    pub(crate) fn refusals(&self) -> u64 {
        self.refusals.load(Relaxed)
    }

    /// For the alarms that writes look at only while they are up.
    fn set_polled(
        &self,
        cx: Context<'_>,
        latch: &Latch,
        raised: bool,
        describe: impl FnOnce() -> Description,
    ) {
        if latch.set(cx, raised, describe) {
            cx.shared.has_stayed_bare.set(false);
            self.poll_flags
                .fetch_add(if raised { POLLED } else { -POLLED }, SeqCst);
        }
    }

    fn set_refusing(&self, cx: Context<'_>, raised: bool) {
        self.set_polled(cx, &self.refusing, raised, || {
            (AlarmKind::Refusing, self.refusals(), 0)
        });
    }

    fn set_full_of_pins(&self, cx: Context<'_>, raised: bool, pinned: u64) {
        self.set_polled(cx, &self.pins, raised, || {
            (AlarmKind::FullOfPins, pinned, cx.capacity().max())
        });
    }

    /// Counts a refusal and raises what it calls for.
    #[cold]
    pub(crate) fn refuse(&self, txn: &WriteTxn<'_>, refusal: Refusal) -> Outcome {
        self.refusals.fetch_add(1, Relaxed);
        if refusal == Refusal::FullOfPins {
            let pinned = txn.cx.capacity().pinned();
            self.pinned_when_refused.store(pinned, Relaxed);
            self.set_full_of_pins(txn.cx, true, pinned);
        }
        if refusal != Refusal::Expired {
            txn.has_refused.set(true);
            self.last_refusal.fetch_max(txn.now(), Relaxed);
            self.set_refusing(txn.cx, true);
        }
        Outcome::Refused(refusal)
    }

    #[inline(always)]
    fn is_full_at(&self, level: u64, (threshold, hysteresis): (u64, u64)) -> bool {
        level > threshold || (self.full.is_raised() && level > threshold - hysteresis)
    }

    /// Whether a write that has changed the counts, and has no transaction, needs one for a review.
    #[inline(always)]
    pub(crate) fn would_change(&self, cx: Context<'_>) -> bool {
        self.need_review() && self.would_change_now(cx)
    }

    #[inline(never)]
    fn would_change_now(&self, cx: Context<'_>) -> bool {
        let level = cx.capacity().fullness(cx.guard.thread_number());
        let differs = |limits| self.is_full_at(level, limits) != self.full.is_raised();
        self.any_is_polled() || self.config.fullness.is_some_and(differs)
    }

    /// Looks at the conditions at the end of a write. `reap` removes some expired entries, and says
    /// whether there were any.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn review(&self, txn: &WriteTxn<'_>, reap: impl Fn() -> bool) {
        let capacity = txn.cx.capacity();
        txn.flush();
        if let Some((threshold, hysteresis)) = self.config.fullness {
            self.full.follow(txn.cx, reap, || {
                let level = capacity.fullness(txn.cx.guard.thread_number());
                let holds = self.is_full_at(level, (threshold, hysteresis));
                (holds, move || (AlarmKind::Fullness, level, threshold))
            });
        }
        if self.any_is_polled() && !txn.has_refused.get() {
            self.review_polled(txn);
        }
    }

    #[cold]
    fn review_polled(&self, txn: &WriteTxn<'_>) {
        let capacity = txn.cx.capacity();
        if self.pins.is_raised()
            && capacity.pins_have_eased(
                self.pinned_when_refused.load(Relaxed),
                self.config.pin_hysteresis,
            )
        {
            self.set_full_of_pins(txn.cx, false, capacity.pinned());
        }
        // This write may be cleaning up after a panic in the clock, and a second would abort.
        if self.refusing.is_raised()
            && let Some(now) = txn.try_now()
        {
            let last = self.last_refusal.load(Relaxed);
            if last > now.saturating_add(CLOCK_STEP_NANOS) {
                self.last_refusal.store(now, Relaxed);
            } else if now - last >= self.config.quiet_time {
                self.set_refusing(txn.cx, false);
            }
        }
    }

    /// Raises the backlog's alarm at half of `max`, and ends it at a quarter.
    pub(crate) fn review_backlog(
        &self,
        cx: Context<'_>,
        max: Backlog,
        level: impl Fn() -> Backlog,
    ) {
        self.backlog.follow(
            cx,
            || false,
            || {
                let (level, divisor) = (level(), if self.backlog.is_raised() { 4 } else { 2 });
                let by_weight = level.weight >= max.weight.div_ceil(divisor);
                let holds = by_weight || level.nodes >= max.nodes.div_ceil(divisor);
                let (level, limit) = if by_weight {
                    (level.weight, max.weight)
                } else {
                    (level.nodes, max.nodes)
                };
                (holds, move || (AlarmKind::ReclaimBacklog, level, limit))
            },
        );
    }
}
