//! The system's monotonic clock, read mostly through the processor's time-stamp counter.
//!
//! The counter only measures the few milliseconds since an *anchor*: a reading of both clocks. Past
//! that window, or before it, a reader asks the system, and sets a new anchor. So errors do not add
//! up, a jump of the counter is just a miss of the window, and nobody waits for a calibration.

use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU64, fence};

/// The ticks for which an anchor serves: 6 ms at 3 GHz.
const WINDOW: u64 = 1 << 24;
/// Between anchors the time runs slow by this part (about a thousandth), so that the next anchor
/// is a step forward.
const SLACK_BITS: u32 = 10;
/// A reading of the system's clock that took more ticks was interrupted, and makes no anchor.
const MAX_SPREAD: u64 = WINDOW >> SLACK_BITS;
/// Two rates that differ by more than this part have a jump between them.
const AGREEMENT_BITS: u32 = 8;
/// Rates are in nanoseconds a tick, with this many bits of fraction.
const FRACTION_BITS: u32 = 32;
/// The start of a window that a counter takes a century to reach.
const NO_WINDOW: u64 = 1 << 63;

/// A sequence lock whose readers never retry: they ask the system instead.
#[repr(align(128))]
pub(super) struct Anchor {
    /// The counter at the anchor. It is also the sequence number of the next two words.
    start: AtomicU64,
    nanos: AtomicI64,
    rate: AtomicU64,
    /// The time at which the window ends.
    end: AtomicI64,
    /// Only ever tried. While a thread is stopped with it, the others use the system's clock.
    calibration: Mutex<Calibration>,
}

/// A reading of the system's clock, between two of the counter.
#[derive(Clone, Copy)]
struct Sample {
    before: u64,
    nanos: i64,
    after: u64,
}

struct Calibration {
    last: Option<Sample>,
    /// The rate up to `last`, from the sample before it.
    rate: Option<u64>,
}

impl Anchor {
    pub(super) const fn new() -> Self {
        Self {
            start: AtomicU64::new(NO_WINDOW),
            nanos: AtomicI64::new(0),
            rate: AtomicU64::new(0),
            end: AtomicI64::new(0),
            calibration: Mutex::new(Calibration {
                last: None,
                rate: None,
            }),
        }
    }

    /// The time when the counter showed `ticks`, if that is in the window.
    #[inline(always)]
    pub(super) fn extrapolate(&self, ticks: u64) -> Option<i64> {
        // Pairs with the last store in `publish`.
        let start = self.start.load(Acquire);
        let elapsed = ticks.wrapping_sub(start);
        if elapsed >= WINDOW {
            return None;
        }
        let since = (elapsed * self.rate.load(Relaxed)) >> FRACTION_BITS;
        let now = self.nanos.load(Relaxed) + since as i64;
        // Pairs with the fence in `publish`: if either word was newer, so is `start`.
        fence(Acquire);
        (self.start.load(Relaxed) == start).then_some(now)
    }

    /// A time that is not before that of [`Self::extrapolate`], and is cheaper to find.
    #[inline(always)]
    pub(super) fn upper_bound(&self, ticks: u64) -> Option<i64> {
        // Pairs with the last store in `publish`. The end of a newer window will do as well.
        let start = self.start.load(Acquire);
        (ticks.wrapping_sub(start) < WINDOW).then_some(self.end.load(Relaxed))
    }

    /// Reads the `system` clock, and makes that the anchor if it can.
    pub(super) fn renew(&self, counter: impl Fn() -> u64, system: impl Fn() -> i64) -> i64 {
        let Ok(mut calibration) = self.calibration.try_lock() else {
            return system();
        };
        let sample = Sample {
            before: counter(),
            nanos: system(),
            after: counter(),
        };
        let is_due =
            (calibration.last).is_none_or(|last| sample.before.wrapping_sub(last.before) >= WINDOW);
        if is_due {
            // The counter has left the window, and must not come back to it after a reset.
            self.start.store(NO_WINDOW, Relaxed);
            if let Some(rate) = calibration.add(sample) {
                self.publish(sample, rate);
            }
        }
        sample.nanos
    }

    /// `start` must be [`NO_WINDOW`].
    fn publish(&self, sample: Sample, rate: u64) {
        let length = (WINDOW * rate) >> FRACTION_BITS;
        // Both orderings pair with those in `extrapolate`.
        fence(Release);
        self.nanos.store(sample.nanos, Relaxed);
        self.rate.store(rate - (rate >> SLACK_BITS), Relaxed);
        self.end.store(sample.nanos + length as i64, Relaxed);
        self.start.store(sample.before, Release);
    }
}

impl Calibration {
    /// Returns the counter's rate, if the last two intervals agree on it.
    fn add(&mut self, sample: Sample) -> Option<u64> {
        if sample.after.wrapping_sub(sample.before) > MAX_SPREAD {
            return None;
        }
        let older = self.rate;
        self.rate = (self.last.replace(sample)).and_then(|last| last.lowest_rate_until(sample));
        let (older, newer) = (older?, self.rate?);
        (older.abs_diff(newer) < newer >> AGREEMENT_BITS).then_some(older.min(newer))
    }
}

impl Sample {
    /// `None` if a clock went back, or a window of such ticks would overflow.
    fn lowest_rate_until(self, later: Self) -> Option<u64> {
        let ticks = later.after.checked_sub(self.before)?;
        let nanos = u128::try_from(later.nanos - self.nanos).ok()?;
        let rate = (nanos << FRACTION_BITS).checked_div(ticks.into())?;
        (rate.try_into().ok()).filter(|&rate| rate < u64::MAX / WINDOW)
    }
}

#[cfg(test)]
mod tests;
