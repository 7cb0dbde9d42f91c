//! Whether a local entry may still be served.
//!
//! Each entry is stamped with the generation of the link that read it. It is trusted while that
//! generation is current and the link's last answered heartbeat was sent less than
//! `max_staleness` ago. Readers check both themselves, since a timer task can stall. To drop all
//! of a link's entries is therefore one store.
//!
//! Trust that has run out is never renewed. So a reader that finds an entry, is descheduled, and
//! then finds the generation trusted, knows that it was trusted when the entry was found.

use super::lock;
use super::settings::Settings;
use crate::{Cache, Clock, MonotonicClock, Timestamp};
use crossbeam_utils::atomic::AtomicCell;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// The low 16 bits are the index of a [`State`]; the rest count that state's generations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Generation(u64);

impl Generation {
    #[inline]
    fn index(self) -> usize {
        usize::from(self.0 as u16)
    }

    fn next(self) -> Self {
        Self(self.0 + (1 << 16))
    }
}

/// The index for values that this process loaded for itself, which no link watches.
const UNSHARED: usize = 0;

/// `AtomicCell` stores with `Release` and loads with `Acquire`. A writer changes `generation`
/// before it extends `until`, and a reader loads `until` first: so a new link's deadline is never
/// paired with an old link's generation.
struct State {
    generation: AtomicCell<Generation>,
    until: AtomicCell<Timestamp>,
}

impl State {
    fn advance(&self) {
        _ = self.generation.fetch_update(|old| Some(old.next()));
    }
}

pub(super) struct Trust {
    clock: MonotonicClock,
    states: Box<[State]>,
    free: Mutex<Vec<usize>>,
    max_staleness: Duration,
    stale_window: Duration,
    /// Generations whose link was lost, for as long as `serve_stale` covers their entries.
    lost: Cache<Generation, ()>,
}

impl Trust {
    /// With no links there is no fleet, and what this process loads is trusted until it expires.
    pub(super) fn new(max_links: u16, settings: &Settings) -> Self {
        let until = match max_links {
            0 => Timestamp::MAX,
            _ => Timestamp::ZERO,
        };
        let state = |index| State {
            generation: AtomicCell::new(Generation(u64::from(index))),
            until: AtomicCell::new(until),
        };
        Self {
            clock: MonotonicClock::new(),
            states: (0..=max_links).map(state).collect(),
            free: Mutex::new((1..=usize::from(max_links)).collect()),
            max_staleness: settings.max_staleness,
            stale_window: settings.stale_window,
            lost: Cache::new(4096),
        }
    }

    #[inline]
    pub(super) fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Whether a heartbeat vouches for the generation's entries.
    fn is_trusted(&self, generation: Generation) -> bool {
        self.is_trusted_at(generation, self.now())
    }

    /// The same, at a time that was read during the caller's call.
    #[inline]
    pub(super) fn is_trusted_at(&self, generation: Generation, now: Timestamp) -> bool {
        self.states.get(generation.index()).is_some_and(|state| {
            let until = state.until.load();
            state.generation.load() == generation && now < until
        })
    }

    /// Whether a call that began at `call` may return an entry. What this process loaded for itself
    /// is as old as `loaded_at`, when its loader began.
    pub(super) fn is_fresh(
        &self,
        generation: Generation,
        loaded_at: Timestamp,
        call: Timestamp,
    ) -> bool {
        self.is_trusted(generation)
            || (generation == self.unshared() && call < loaded_at + self.max_staleness)
            || (generation.index() == UNSHARED && call < loaded_at)
    }

    /// Whether `serve_stale` covers an entry that is not fresh.
    pub(super) fn is_within_stale_window(
        &self,
        generation: Generation,
        loaded_at: Timestamp,
    ) -> bool {
        if generation.index() == UNSHARED {
            !self.stale_window.is_zero() && self.now() < loaded_at + self.unshared_lifetime()
        } else {
            self.lost.contains_key(&generation)
        }
    }

    /// The generation of values that this process loads for itself.
    pub(super) fn unshared(&self) -> Generation {
        self.states[UNSHARED].generation.load()
    }

    /// How long such a value is of any use, if there is a fleet.
    pub(super) fn unshared_lifetime(&self) -> Duration {
        self.max_staleness + self.stale_window
    }

    pub(super) fn distrust_unshared(&self) {
        self.states[UNSHARED].advance();
    }
}

/// One link's part of [`Trust`]. It starts untrusted.
pub(super) struct LinkTrust {
    trust: Arc<Trust>,
    index: usize,
    /// `None` once the link has ended. Writers of the link's [`State`] hold this lock.
    evidence: Mutex<Option<Evidence>>,
}

/// When the last questions were asked whose answers show that the link can be trusted.
struct Evidence {
    heartbeat: Timestamp,
    /// That the server is still the primary, according to the sentinels.
    confirmation: Timestamp,
}

impl LinkTrust {
    /// `None` if there are too many links.
    pub(super) fn new(trust: &Arc<Trust>) -> Option<Self> {
        Some(Self {
            index: lock(&trust.free).pop()?,
            trust: Arc::clone(trust),
            evidence: Mutex::new(Some(Evidence {
                heartbeat: Timestamp::ZERO,
                confirmation: Timestamp::ZERO,
            })),
        })
    }

    fn state(&self) -> &State {
        &self.trust.states[self.index]
    }

    /// The generation for what is read from now on, unless trust has run out.
    pub(super) fn generation(&self) -> Option<Generation> {
        Some(self.state().generation.load()).filter(|&current| self.trust.is_trusted(current))
    }

    pub(super) fn time_left(&self) -> Duration {
        let until = self.state().until.load();
        until.saturating_duration_since(self.trust.now())
    }

    /// A heartbeat that was sent at `sent` has been answered. So has a question to the sentinels
    /// from `confirmed`, which is [`Timestamp::MAX`] where there are none.
    pub(super) fn renew(&self, sent: Option<Timestamp>, confirmed: Timestamp) {
        let mut guard = lock(&self.evidence);
        let Some(evidence) = guard.as_mut() else {
            return;
        };
        let until = self.state().until.load();
        if until != Timestamp::ZERO && until <= self.trust.now() {
            return;
        }
        evidence.confirmation = evidence.confirmation.max(confirmed);
        evidence.heartbeat = sent.unwrap_or(evidence.heartbeat);
        let oldest = evidence.heartbeat.min(evidence.confirmation);
        self.state().until.store(oldest + self.trust.max_staleness);
    }

    /// Distrusts what the link has read so far, and what it is reading.
    pub(super) fn next_generation(&self) {
        if lock(&self.evidence).is_some() {
            self.state().advance();
        }
    }

    /// Distrusts the link for good. Returns whether there was any trust to end.
    pub(super) fn end(&self) -> bool {
        let mut evidence = lock(&self.evidence);
        let (state, trust) = (self.state(), &self.trust);
        if evidence.take().is_none() || state.until.load() == Timestamp::ZERO {
            return false;
        }
        if !trust.stale_window.is_zero() {
            let deadline = state.until.load() + trust.stale_window;
            trust
                .lost
                .insert_with_deadline(state.generation.load(), (), deadline);
        }
        state.until.store(Timestamp::ZERO);
        state.advance();
        true
    }
}

impl Drop for LinkTrust {
    fn drop(&mut self) {
        self.end();
        lock(&self.trust.free).push(self.index);
    }
}
