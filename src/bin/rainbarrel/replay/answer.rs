//! Which capacity and settings to use.

use std::rc::Rc;

use super::Error;
use super::amount::Unit;
use super::outcome::Outcome;
use super::settings::{Ceiling, QuotaKind, Settings};
use super::study::Study;

/// Without a target, a capacity is enough if it gets this share of the hits that are possible.
const ENOUGH: f64 = 0.9;
/// In a longer trace, each step of the search is slow, so it stops sooner.
const SHORT_TRACE: usize = 200_000;

pub(super) struct Answer {
    pub(super) target: Option<f64>,
    /// With a target, one for each of the settings.
    pub(super) searches: Vec<Search>,
    /// The smallest that reaches the target. Failing that, the smallest row that is enough, or else
    /// the best row.
    pub(super) choice: Rc<Outcome>,
    /// All settings at the capacity of `choice`.
    pub(super) comparison: Vec<Rc<Outcome>>,
}

pub(super) struct Search {
    pub(super) is_reached: bool,
    /// The smallest that reaches the target, or else one that no capacity improves on.
    pub(super) outcome: Rc<Outcome>,
}

impl Answer {
    /// `rows` is not empty.
    pub(super) fn find(
        study: &mut Study,
        all_settings: &[Settings],
        rows: &[Rc<Outcome>],
        target: Option<f64>,
    ) -> Result<Self, Error> {
        let mut searches = Vec::new();
        if let Some(target) = target {
            for &settings in all_settings {
                searches.push(search(study, settings, target)?);
            }
        }
        let possible = study.trace().reads - study.unavoidable().total();
        let is_enough = |row: &&Rc<Outcome>| row.score.hits() as f64 >= ENOUGH * possible as f64;
        let smallest = |row: &&Rc<Outcome>| (row.capacity, row.score.misses.total());
        let reached = searches.iter().filter(|search| search.is_reached);
        let choice = (reached.map(|search| &search.outcome).min_by_key(smallest))
            .or_else(|| rows.iter().filter(is_enough).min_by_key(smallest))
            .or_else(|| {
                rows.iter()
                    .min_by_key(|row| (row.score.misses.total(), row.capacity))
            })
            .cloned()
            .expect("there is a row");
        let comparison = all_settings
            .iter()
            .map(|&settings| study.run(settings, choice.capacity));
        Ok(Answer {
            target,
            searches,
            comparison: comparison.collect::<Result<_, _>>()?,
            choice,
        })
    }

    pub(super) fn is_reached(&self) -> bool {
        self.searches.iter().any(|search| search.is_reached)
    }
}

/// Bisects, as if the hit ratio always rose with the capacity. It nearly does.
fn search(study: &mut Study, settings: Settings, target: f64) -> Result<Search, Error> {
    // The margin keeps 9 hits in 10 from failing 90% by a rounding error.
    let reaches = |outcome: &Outcome| outcome.score.hit_ratio() >= target - 1e-12;
    let known = study.done_with(settings).filter(|outcome| reaches(outcome));
    let mut high = match known.min_by_key(|outcome| outcome.capacity).cloned() {
        Some(outcome) => outcome,
        None => study.run(settings, ample_capacity(study, settings))?,
    };
    if !reaches(&high) {
        return Ok(Search {
            is_reached: false,
            outcome: high,
        });
    }
    let failures = study.done_with(settings).map(|outcome| outcome.capacity);
    let mut low = failures
        .filter(|&capacity| capacity < high.capacity)
        .max()
        .unwrap_or(0);
    let (is_short, unit) = (study.trace().events.len() <= SHORT_TRACE, study.unit());
    let tolerance = |capacity: u64| match (is_short, unit) {
        (true, Unit::Entries) => 1,
        (true, Unit::Bytes) => (capacity / 1_000).max(1),
        (false, _) => (capacity / 100).max(1),
    };
    while high.capacity - low > tolerance(high.capacity) {
        let middle = study.run(settings, low.midpoint(high.capacity))?;
        match reaches(&middle) {
            true => high = middle,
            false => low = middle.capacity,
        }
    }
    Ok(Search {
        is_reached: true,
        outcome: high,
    })
}

/// One at which nothing is evicted, unless by a ceiling that does not grow with it.
fn ample_capacity(study: &Study, settings: Settings) -> u64 {
    let room = study.room_for_everything();
    match settings.quota {
        QuotaKind::Ceiling(Ceiling::Share(share)) => (room as f64 / share).ceil() as u64,
        _ => room,
    }
}
