//! Comparing two speeds by alternating short turns.

use std::time::{Duration, Instant};

/// How long one contender runs at a time.
pub(crate) const TURN: Duration = Duration::from_millis(20);
const LEAST_PAIRS: usize = 31;
const MOST_PAIRS: usize = 201;

/// Repeats `step`, which returns how many operations it made, and gives operations a second.
pub(crate) async fn rate(mut step: impl AsyncFnMut() -> usize) -> f64 {
    let (began, mut operations) = (Instant::now(), 0);
    while began.elapsed() < TURN {
        operations += step().await;
    }
    operations as f64 / began.elapsed().as_secs_f64()
}

pub(crate) fn quantile(samples: &mut [f64], share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() - 1) as f64 * share).round() as usize]
}

/// Three table cells: the two median speeds in `unit`s, and the median of the paired ratios with
/// its 95% interval. It runs until that interval is within 10%.
pub(crate) fn compare(
    unit: f64,
    mut ours: impl FnMut() -> f64,
    mut theirs: impl FnMut() -> f64,
) -> String {
    let (mut our_rates, mut their_rates, mut ratios) = (Vec::new(), Vec::new(), Vec::new());
    loop {
        let (our, their) = if ratios.len() % 2 == 0 {
            (ours(), theirs())
        } else {
            let first = theirs();
            (ours(), first)
        };
        our_rates.push(our / unit);
        their_rates.push(their / unit);
        ratios.push(our / their);
        if ratios.len() < LEAST_PAIRS {
            continue;
        }
        // The number of samples below the true median is binomial.
        let reach = 0.98 / (ratios.len() as f64).sqrt();
        let [low, median, high] =
            [0.5 - reach, 0.5, 0.5 + reach].map(|share| quantile(&mut ratios, share));
        if high - low < median / 10.0 || ratios.len() == MOST_PAIRS {
            let (our, their) = (
                quantile(&mut our_rates, 0.5),
                quantile(&mut their_rates, 0.5),
            );
            return format!("{our:.1} | {their:.1} | {median:.2} ({low:.2} to {high:.2})");
        }
    }
}
