//! Measures each entrant alone, in interleaved rounds. Speeds are compared in pairs instead.

use crate::contenders::Entrant;
use crate::isolate::{self, Emit, Failure};
use crate::options::Options;

/// What one entrant emitted in each round.
pub(crate) struct Measured {
    pub(crate) entrant: Entrant,
    rounds: Vec<Vec<f64>>,
    failure: Option<Failure>,
}

/// Gives every entrant one turn in each round, alone in a fresh process. One that fails sits out
/// the remaining rounds.
pub(crate) fn interleave(
    options: &Options,
    rounds: usize,
    entrants: &[Entrant],
    measure: &dyn Fn(&Entrant, Emit),
) -> Vec<Measured> {
    let unmeasured = |&entrant| Measured {
        entrant,
        rounds: Vec::new(),
        failure: None,
    };
    let mut all: Vec<Measured> = entrants.iter().map(unmeasured).collect();
    for round in 0..rounds {
        for turn in 0..all.len() {
            // Back and forth, so that a drift in the machine's speed favours nobody.
            let index = if round % 2 == 0 {
                turn
            } else {
                all.len() - 1 - turn
            };
            let measured = &mut all[index];
            if measured.failure.is_none() {
                let (figures, failure) =
                    isolate::run(options.limits, &|emit| measure(&measured.entrant, emit));
                measured.rounds.push(figures);
                measured.failure = failure;
            }
        }
    }
    all
}

impl Measured {
    /// The median over the rounds of the figure emitted in this position.
    pub(crate) fn median(&self, position: usize) -> Result<f64, Failure> {
        let figures = self.rounds.iter().map(|round| round.get(position).copied());
        let figures: Option<Vec<f64>> = figures.collect();
        Ok(median(
            &figures.ok_or(self.failure.unwrap_or(Failure::Crash))?,
        ))
    }

    /// A table cell: the median in the given format, or what went wrong.
    pub(crate) fn cell(&self, position: usize, format: impl Fn(f64) -> String) -> String {
        self.median(position)
            .map_or_else(|failure| failure.to_string(), format)
    }
}

pub(crate) fn median(figures: &[f64]) -> f64 {
    let mut sorted = figures.to_vec();
    sorted.sort_by(f64::total_cmp);
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}
