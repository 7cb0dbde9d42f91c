//! Replays one trace with any settings, each only once.

use std::rc::Rc;

use super::amount::Unit;
use super::outcome::{Misses, Outcome};
use super::settings::Settings;
use super::store::{self, Unlimited};
use super::{Error, sequential, threaded};
use crate::trace::Trace;

/// A sample's cache with fewer entries than this may be off by more than a point.
const FEW_ENTRIES: f64 = 500.0;

pub(super) struct Study<'a> {
    trace: &'a Trace,
    unit: Unit,
    seed: u64,
    /// `None` replays in order, with all details.
    threads: Option<usize>,
    unavoidable: Misses,
    room_for_everything: u64,
    done: Vec<Rc<Outcome>>,
}

impl<'a> Study<'a> {
    pub(super) fn new(trace: &'a Trace, unit: Unit, seed: u64, threads: Option<usize>) -> Self {
        let mut store = Unlimited::new(trace.keys, unit);
        let best = sequential::replay(trace, &mut store, "no limit");
        Study {
            trace,
            unit,
            seed,
            threads,
            unavoidable: best.misses,
            room_for_everything: ((store.peak_weight as f64 / trace.sample_rate).ceil() as u64)
                .max(1),
            done: Vec::new(),
        }
    }

    pub(super) fn trace(&self) -> &'a Trace {
        self.trace
    }

    pub(super) fn unit(&self) -> Unit {
        self.unit
    }

    pub(super) fn threads(&self) -> usize {
        self.threads.unwrap_or(1)
    }

    /// The misses of a cache that never evicts.
    pub(super) fn unavoidable(&self) -> Misses {
        self.unavoidable
    }

    /// The most that is ever alive at once.
    pub(super) fn room_for_everything(&self) -> u64 {
        self.room_for_everything
    }

    /// Whether a sample is too small to stand for a cache of this capacity.
    pub(super) fn is_rough(&self, capacity: u64) -> bool {
        let mean_weight = match (self.unit, self.trace.read_bytes) {
            (Unit::Bytes, Some(bytes)) => bytes / self.trace.reads as f64,
            _ => 1.0,
        };
        self.trace.is_sampled()
            && capacity as f64 * self.trace.sample_rate / mean_weight < FEW_ENTRIES
    }

    /// What was already replayed with these settings.
    pub(super) fn done_with(&self, settings: Settings) -> impl Iterator<Item = &Rc<Outcome>> {
        self.done
            .iter()
            .filter(move |outcome| outcome.settings == settings)
    }

    pub(super) fn run(&mut self, settings: Settings, capacity: u64) -> Result<Rc<Outcome>, Error> {
        let known = self
            .done_with(settings)
            .find(|outcome| outcome.capacity == capacity);
        known
            .cloned()
            .map_or_else(|| self.run_again(settings, capacity), Ok)
    }

    /// Replays even what is known, as one who repeats a capacity to see its speed vary expects.
    pub(super) fn run_again(
        &mut self,
        settings: Settings,
        capacity: u64,
    ) -> Result<Rc<Outcome>, Error> {
        let (trace, label) = (self.trace, format!("capacity {}", self.unit.show(capacity)));
        let score = match self.threads {
            Some(threads) => {
                let setup = threaded::Setup {
                    capacity,
                    policy: settings.policy,
                    threads,
                    seed: self.seed,
                };
                threaded::replay(trace, setup, &label)
                    .map_err(|error| Error::Threads { threads, error })?
            }
            None => {
                let mut store = store::engine(trace, settings, capacity, self.unit, self.seed);
                sequential::replay(trace, &mut *store, &label)
            }
        };
        let outcome = Rc::new(Outcome {
            settings,
            capacity,
            score,
        });
        self.done.push(Rc::clone(&outcome));
        Ok(outcome)
    }
}
