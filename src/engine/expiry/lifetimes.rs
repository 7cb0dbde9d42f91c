//! How long entries live, and the word in each that says so.
//!
//! The word is the deadline while it is positive. Whoever first sees it pass negates it, so a
//! clock that steps back, or a slow reader that extends an idle time, cannot revive the entry.
//! It becomes zero when the entry is seen to be past serving even as stale.

use crate::raw::Entry;
use crate::sync::{AtomicI64, SeqCst};
use crate::time::{NEVER, nanos};
use crate::types::{Lifetime, Refusal};
use std::time::Duration;

/// A read extends the idle time only if that gains this part of it (about a millionth), so that
/// a hot key is not written by every reader.
const IDLE_GRAIN_BITS: u32 = 20;

/// All in nanoseconds.
pub(crate) struct Lifetimes {
    pub(crate) time_to_live: i64,
    pub(crate) time_to_idle: i64,
    pub(crate) stale_window: i64,
    pub(crate) refresh_ahead: i64,
    pub(crate) retry_delay: i64,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Freshness {
    Fresh,
    Stale,
    /// Or a placeholder.
    Gone,
}

/// An entry's first deadline word, and how far reads may move it.
pub(crate) type Plan = (Option<i64>, Option<i64>);

/// The deadline that reads do not move.
pub(crate) fn hard_deadline(entry: Entry<'_>) -> i64 {
    let unmoving = || {
        entry
            .deadline()
            .map_or(NEVER, |word| word.load(SeqCst).abs())
    };
    entry.hard_deadline().unwrap_or_else(unmoving)
}

impl Lifetimes {
    /// `expire_after` is asked unless a lifetime is `chosen`.
    #[inline(always)]
    pub(crate) fn plan(
        &self,
        chosen: Option<Lifetime>,
        expire_after: impl FnOnce() -> Option<Duration>,
        now: impl Fn() -> i64,
    ) -> Result<Plan, Refusal> {
        let lifetime = chosen.unwrap_or_else(|| {
            Lifetime::For(expire_after().map_or(NEVER, nanos).min(self.time_to_live))
        });
        let hard = lifetime.deadline(&now);
        if hard == NEVER && self.time_to_idle == NEVER {
            return Ok((None, None));
        }
        let deadline = hard.min(now().saturating_add(self.time_to_idle));
        if deadline <= now() {
            return Err(Refusal::Expired);
        }
        Ok((Some(deadline), (self.time_to_idle != NEVER).then_some(hard)))
    }

    /// Whether `entry` has a fresh value. A `read` extends its idle time.
    #[inline]
    pub(crate) fn is_fresh(&self, entry: Entry<'_>, now: impl FnOnce() -> i64, read: bool) -> bool {
        let Some(word) = entry.deadline() else {
            return !entry.is_placeholder();
        };
        let now = now();
        let hard_deadline = entry.hard_deadline().filter(|_| read);
        (hard_deadline.is_none() && now < word.load(SeqCst))
            || self.update(word, now, hard_deadline)
    }

    #[inline(never)]
    fn update(&self, word: &AtomicI64, now: i64, hard_deadline: Option<i64>) -> bool {
        let extended = hard_deadline.map_or(0, |hard_deadline| {
            hard_deadline.min(now.saturating_add(self.time_to_idle))
        });
        let mut deadline = word.load(SeqCst);
        while deadline > 0 {
            let fresh = now < deadline;
            if fresh && extended - deadline <= self.time_to_idle >> IDLE_GRAIN_BITS {
                return true;
            }
            match word.compare_exchange(
                deadline,
                if fresh { extended } else { -deadline },
                SeqCst,
                SeqCst,
            ) {
                Ok(_) => return fresh,
                Err(changed) => deadline = changed,
            }
        }
        false
    }

    pub(crate) fn freshness(
        &self,
        entry: Entry<'_>,
        now: impl Fn() -> i64,
        read: bool,
    ) -> Freshness {
        if self.is_fresh(entry, &now, read) {
            return Freshness::Fresh;
        }
        let Some(word) = entry.deadline() else {
            return Freshness::Gone;
        };
        if now() < self.end_of_serving(word.load(SeqCst)) {
            return Freshness::Stale;
        }
        if self.stale_window > 0 {
            word.store(0, SeqCst);
        }
        Freshness::Gone
    }

    /// When `entry` may be reaped.
    #[inline]
    pub(super) fn reap_time(&self, entry: Entry<'_>) -> i64 {
        (entry.deadline()).map_or(NEVER, |word| self.end_of_serving(word.load(SeqCst)))
    }

    #[inline]
    fn end_of_serving(&self, deadline: i64) -> i64 {
        if deadline > 0 || (deadline < 0 && self.stale_window > 0) {
            deadline.abs().saturating_add(self.stale_window)
        } else {
            0
        }
    }
}
