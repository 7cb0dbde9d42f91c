//! Eviction by comparison: a thread takes the entries under the hands as a sample, and keeps those
//! that deserve their room least as its next victims. A small cache is sampled whole.

use super::hand::{Hands, Wanted};
use super::local::{Candidate, Candidates};
use super::recency::{Recency, Uses, era};
use crate::engine::context::Context;
use crate::raw::{Entry, Position};
use crate::sync::CHECKING;

const SAMPLE: usize = if CHECKING { 128 } else { 256 };
/// One in this many of a sample becomes a candidate.
const SAMPLED_PER_CANDIDATE: usize = 8;
const MAX_CANDIDATES: usize = 64;
const MIN_CANDIDATES: usize = 4;
/// What is added to an age, so that the weights of the newest entries count too.
const LEAST_AGE: u64 = 64;
/// An entry that has gone unused for this long goes first, however light it is.
const DEAD_TICKS: u64 = 2_560;

pub(super) struct Sampler {
    pub(super) recency: Recency,
    is_size_aware: bool,
}

impl Sampler {
    pub(super) fn new(is_size_aware: bool) -> Self {
        Self {
            recency: Recency::new(is_size_aware),
            is_size_aware,
        }
    }

    /// The entry with the highest score goes first.
    #[inline]
    fn judge(&self, entry: Entry<'_>, now: u64) -> Candidate {
        let uses = Uses::visit(entry, now);
        let age = u64::from(uses.age(now));
        let score = if self.is_size_aware {
            let weight_by_age = u64::from(entry.weight()) * (age + LEAST_AGE);
            match age < DEAD_TICKS {
                true => (weight_by_age << 8) / (u64::from(uses.reads) + 2),
                false => u64::MAX,
            }
        } else if uses.reads == 0 && !self.recency.is_exact() {
            // The order is not exact here. The doubt goes to the entry that has yet to be read.
            age * 3
        } else {
            age * 4
        };
        Candidate {
            score,
            hash: entry.hash(),
            uses,
        }
    }

    /// A heavy newcomer may deserve to go before the candidates at hand. It joins them with the
    /// thread's next insert, since its own does not evict it.
    pub(super) fn on_new(&self, cx: Context<'_>, new: Entry<'_>) {
        if !self.is_size_aware {
            return;
        }
        let candidates = &mut *cx.thread().eviction.candidates.borrow_mut();
        let newcomer = self.judge(new, self.recency.now());
        if let Some(previous) = candidates.newcomer.replace(newcomer) {
            candidates.offer(previous);
        }
    }

    /// The `wanted` entry that should go next. It stays the next unless the caller `takes` it.
    pub(super) fn next_victim<'g>(
        &self,
        cx: Context<'g>,
        hands: &Hands,
        takes: bool,
        wanted: &Wanted<'_, impl Fn(Entry<'_>) -> bool>,
    ) -> Option<Position<'g>> {
        let eligible = &wanted.is_eligible;
        let candidates = &mut *cx.thread().eviction.candidates.borrow_mut();
        if candidates.era != era(self.recency.now()) {
            candidates.list.clear();
        }
        while let Some(&candidate) = candidates.list.last() {
            let mut used = None;
            let position = Position::locate(cx.guard, candidate.hash, |entry| {
                let is_unused = Uses::of(entry) == candidate.uses;
                if !is_unused && self.is_size_aware {
                    used = Some(self.judge(entry, self.recency.now()));
                }
                is_unused && eligible(entry)
            });
            if takes || position.entry().is_none() {
                candidates.list.pop();
            }
            if position.entry().is_some() {
                if let [.., far, _, near, _] = candidates.list[..] {
                    cx.guard.prefetch_to_write(far.hash, near.hash);
                }
                return Some(position);
            }
            // One that has been used since the sample may still be heavy enough to go.
            used.into_iter().for_each(|used| candidates.offer(used));
        }
        self.sample(cx, hands, candidates, wanted);
        // Used or not, so that busy readers cannot keep an insert from its room.
        let Candidate { hash, uses, .. } = *candidates.list.last()?;
        if takes {
            candidates.list.pop();
        }
        let is_it = |entry: Entry<'_>| Uses::of(entry) == uses && eligible(entry);
        Some(Position::locate(cx.guard, hash, is_it))
            .filter(|position| position.entry().is_some())
            .or_else(|| Some(Position::locate(cx.guard, hash, eligible)))
    }

    /// Whether `new` deserves its room less than the far lighter entry that would go next.
    pub(super) fn rejects(
        &self,
        cx: Context<'_>,
        hands: &Hands,
        new: Entry<'_>,
        wanted: &Wanted<'_, impl Fn(Entry<'_>) -> bool>,
    ) -> bool {
        let score = |entry: Entry<'_>| self.judge(entry, self.recency.now()).score;
        let is_better =
            |victim: Entry<'_>| victim.weight() < new.weight() / 2 && score(victim) < score(new);
        self.is_size_aware
            && (self.next_victim(cx, hands, false, wanted))
                .is_some_and(|victim| victim.entry().is_some_and(is_better))
    }

    /// For a caller that may have passed over candidates, which still come first in a small cache.
    pub(super) fn start_over(cx: Context<'_>) {
        let candidates = &mut *cx.thread().eviction.candidates.borrow_mut();
        if candidates.is_whole_cache {
            candidates.list.clear();
        }
    }

    #[inline(never)]
    fn sample(
        &self,
        cx: Context<'_>,
        hands: &Hands,
        candidates: &mut Candidates,
        wanted: &Wanted<'_, impl Fn(Entry<'_>) -> bool>,
    ) {
        let (now, list) = (self.recency.now(), &mut candidates.list);
        (candidates.era, candidates.newcomer) = (era(now), None);
        candidates.is_whole_cache = hands.sample(cx, SAMPLE, wanted.is_listed, |entry| {
            let is_eligible = (wanted.is_eligible)(entry);
            if is_eligible {
                list.push(self.judge(entry, now));
            }
            is_eligible
        });
        // Uses do not change the order of recency among the entries that they leave alone.
        let keep = match candidates.is_whole_cache && !self.is_size_aware {
            true => MAX_CANDIDATES,
            false => list
                .len()
                .div_ceil(SAMPLED_PER_CANDIDATE)
                .max(MIN_CANDIDATES),
        };
        if let Some(surplus) = list.len().checked_sub(keep) {
            list.select_nth_unstable_by_key(surplus, |candidate| candidate.score);
            list.drain(..surplus);
        }
        list.sort_unstable_by_key(|candidate| candidate.score);
    }
}
