//! How long entries live, and the word in each that says so.
//!
//! The word is the deadline while it is positive. Whoever first sees it pass negates it, so a
//! clock that steps back, or a slow reader that extends an idle time, cannot revive the entry.
//! It becomes zero when the entry is seen to be past serving even as stale.

use super::limits::Limits;
use crate::raw::Entry;
use crate::sync::{AtomicI64, SeqCst};
use crate::time::{NEVER, nanos};
use crate::types::{Lifetime, Refusal, short_duration};
use std::time::Duration;

/// A read extends the idle time only if that gains this part of it (about a millionth), so that
/// a hot key is not written by every reader.
const IDLE_GRAIN_BITS: u32 = 20;

/// An entry too short-lived for `refresh_ahead` is refreshed in the last such part of its life.
const SHORT_LIFE_PARTS: i64 = 5;

/// Times are in nanoseconds.
pub(crate) struct Lifetimes {
    pub(crate) time_to_live: i64,
    pub(crate) time_to_idle: i64,
    pub(crate) stale_window: i64,
    /// For an entry that has no refresh window of its own.
    pub(crate) refresh_ahead: i64,
    pub(crate) refresh_share: Option<f64>,
    pub(crate) jitter: Option<f64>,
    /// Whether any of those three is set.
    pub(crate) looks_at_each_lifetime: bool,
    pub(crate) retry_delay: i64,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Freshness {
    Fresh,
    Stale,
    /// Or a placeholder.
    Gone,
}

/// An entry's first deadline word, and the word of its [`Limits`].
pub(crate) type Plan = (Option<i64>, Option<i64>);

/// The deadline that reads do not move.
pub(crate) fn hard_deadline(entry: Entry<'_>) -> i64 {
    let unmoving = || {
        entry
            .deadline()
            .map_or(NEVER, |word| word.load(SeqCst).abs())
    };
    Limits::of(entry).hard_deadline.unwrap_or_else(unmoving)
}

impl Lifetimes {
    /// `expire_after` is asked unless a lifetime is `chosen`. `stale_window` is a [`short_duration`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn plan(
        &self,
        chosen: Option<Lifetime>,
        stale_window: u32,
        expire_after: impl FnOnce() -> Option<Duration>,
        now: impl Fn() -> i64,
    ) -> Result<Plan, Refusal> {
        let lifetime = chosen.unwrap_or_else(|| {
            Lifetime::For(expire_after().map_or(NEVER, nanos).min(self.time_to_live))
        });
        if self.looks_at_each_lifetime || stale_window != 0 {
            return self.plan_with_windows(lifetime, stale_window, now());
        }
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

    #[cold]
    fn plan_with_windows(
        &self,
        lifetime: Lifetime,
        stale_window: u32,
        now: i64,
    ) -> Result<Plan, Refusal> {
        let (length, hard_deadline) = match lifetime {
            Lifetime::For(NEVER) | Lifetime::Until(NEVER) => (None, NEVER),
            Lifetime::For(ttl) => {
                let cut = (self.jitter).map_or(0.0, |jitter| jitter * fastrand::f64());
                (
                    Some(ttl),
                    now.saturating_add(ttl - (ttl as f64 * cut) as i64),
                )
            }
            Lifetime::Until(deadline) => (Some(deadline.saturating_sub(now)), deadline),
        };
        let limits = Limits {
            hard_deadline: Some(hard_deadline),
            refresh_window: length.map(|length| self.refresh_window_for(length)),
            stale_window: short_duration::decode(stale_window),
        };
        let plan = self.plan_within(limits, now.saturating_add(self.time_to_idle));
        match plan.0 {
            Some(deadline) if deadline <= now => Err(Refusal::Expired),
            _ => Ok(plan),
        }
    }

    /// The words of an entry that is to expire at `idle_deadline` unless it is read, and by the
    /// hard deadline of `limits`. They leave out what the cache's settings already say.
    pub(crate) fn plan_within(&self, limits: Limits, idle_deadline: i64) -> Plan {
        let (hard, idles) = (limits.hard_deadline, self.time_to_idle != NEVER);
        if !idles && hard.is_none_or(|hard| hard == NEVER) {
            return (None, None);
        }
        let word = Limits::pack(Limits {
            hard_deadline: idles.then_some(hard.unwrap_or(NEVER)),
            refresh_window: (limits.refresh_window).filter(|&window| window != self.refresh_ahead),
            stale_window: (limits.stale_window).filter(|&window| window != self.stale_window),
        });
        // Packing may have rounded it down.
        let rounded = Limits::unpack(word).hard_deadline;
        (rounded.map(|hard| hard.min(idle_deadline)).or(hard), word)
    }

    /// A window close to the whole of a lifetime would have nearly every read start a refresh.
    fn refresh_window_for(&self, lifetime: i64) -> i64 {
        match self.refresh_share {
            _ if lifetime == self.time_to_live => self.refresh_ahead,
            Some(share) => (lifetime as f64 * share) as i64,
            None if lifetime / 2 >= self.refresh_ahead => self.refresh_ahead,
            None => lifetime / SHORT_LIFE_PARTS,
        }
    }

    /// How long before its hard deadline `entry` is due for a refresh.
    pub(crate) fn refresh_window(&self, entry: Entry<'_>) -> i64 {
        (Limits::of(entry).refresh_window).unwrap_or(self.refresh_ahead)
    }

    /// How long after its deadline `entry` may be served.
    #[inline(always)]
    pub(crate) fn stale_window(&self, entry: Entry<'_>) -> i64 {
        Limits::of(entry).stale_window.unwrap_or(self.stale_window)
    }

    /// Whether `entry` has a fresh value. A `read` extends its idle time.
    #[inline]
    pub(crate) fn is_fresh(&self, entry: Entry<'_>, now: impl FnOnce() -> i64, read: bool) -> bool {
        let Some(word) = entry.deadline() else {
            return !entry.is_placeholder();
        };
        let now = now();
        let hard_deadline = Limits::unpack(entry.hard_deadline().filter(|_| read)).hard_deadline;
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
        let stale_window = self.stale_window(entry);
        if now() < end_of_serving(word.load(SeqCst), stale_window) {
            return Freshness::Stale;
        }
        if stale_window > 0 {
            word.store(0, SeqCst);
        }
        Freshness::Gone
    }

    /// When `entry` may be reaped.
    #[inline]
    pub(super) fn reap_time(&self, entry: Entry<'_>) -> i64 {
        let end = |word: &AtomicI64| end_of_serving(word.load(SeqCst), self.stale_window(entry));
        entry.deadline().map_or(NEVER, end)
    }
}

#[inline]
fn end_of_serving(deadline: i64, stale_window: i64) -> i64 {
    if deadline > 0 && stale_window == 0 {
        return deadline;
    }
    crate::hint::cold_path();
    if deadline > 0 || (deadline < 0 && stale_window > 0) {
        deadline.abs().saturating_add(stale_window)
    } else {
        0
    }
}
