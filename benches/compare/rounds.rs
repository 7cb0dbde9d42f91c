//! Interleaved rounds, and the statistics over them.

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
    /// The figure emitted in this position, round by round.
    pub(crate) fn series(&self, position: usize) -> Result<Series, Failure> {
        let figures: Option<Vec<f64>> = self
            .rounds
            .iter()
            .map(|r| r.get(position).copied())
            .collect();
        figures
            .map(Series)
            .ok_or(self.failure.unwrap_or(Failure::Crash))
    }

    pub(crate) fn median(&self, position: usize) -> Result<f64, Failure> {
        Ok(self.series(position)?.median())
    }

    /// A table cell: the median in the given format, or what went wrong.
    pub(crate) fn cell(&self, position: usize, format: impl Fn(f64) -> String) -> String {
        self.median(position)
            .map_or_else(|failure| failure.to_string(), format)
    }
}

/// One entrant's figures in this position, if it took part and finished.
pub(crate) fn series_of(all: &[Measured], name: &str, position: usize) -> Option<Series> {
    all.iter()
        .find(|m| m.entrant.name == name)?
        .series(position)
        .ok()
}

/// One figure from each round.
#[derive(Clone)]
pub(crate) struct Series(pub(crate) Vec<f64>);

/// A result, with the lowest and highest that single rounds gave.
#[derive(Clone, Copy)]
pub(crate) struct Estimate {
    pub(crate) value: f64,
    pub(crate) low: f64,
    pub(crate) high: f64,
}

impl Series {
    pub(crate) fn median(&self) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
    }

    pub(crate) fn estimate(&self) -> Estimate {
        Estimate {
            value: self.median(),
            low: self.0.iter().copied().fold(f64::INFINITY, f64::min),
            high: self.0.iter().copied().fold(f64::NEG_INFINITY, f64::max),
        }
    }

    /// Combines the two medians for the result, and the two figures of each round for its spread.
    pub(crate) fn versus(&self, other: &Series, combine: impl Fn(f64, f64) -> f64) -> Estimate {
        let by_round = self.0.iter().zip(&other.0).map(|(&a, &b)| combine(a, b));
        Estimate {
            value: combine(self.median(), other.median()),
            ..Series(by_round.collect()).estimate()
        }
    }

    pub(crate) fn ratio(&self, other: &Series) -> Estimate {
        self.versus(other, |a, b| a / b)
    }

    /// Half the range, in percent of the median.
    pub(crate) fn spread_percent(&self) -> f64 {
        let Estimate { value, low, high } = self.estimate();
        50.0 * (high - low) / value
    }
}
