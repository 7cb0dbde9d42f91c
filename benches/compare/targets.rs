//! The project's targets. A floor is the least we accept; a goal is where we mean to be.

use crate::contenders::{OURS, OURS_MANY, OURS_VIEW};
use crate::rounds::Estimate;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Against {
    QuickCache,
    OneMutex,
    FastestPeer,
    /// The faster of our two policies against the fastest peer.
    FastestPeerByEitherPolicy,
    /// Both with a time to live on every entry.
    MokaWithTtl,
}

/// A speed, as a multiple of another's.
pub(crate) struct SpeedTarget {
    pub(crate) workload: &'static str,
    pub(crate) ours: &'static str,
    pub(crate) threads: usize,
    pub(crate) against: Against,
    floor: Option<f64>,
    goal: f64,
}

pub(crate) fn speed_targets() -> Vec<SpeedTarget> {
    use Against::*;
    #[rustfmt::skip]
    let rows: [(&[&str], _, _, _, _, _); 16] = [
        (&["read-10k"], OURS, 1, QuickCache, Some(0.8), 1.2),
        (&["read-10k"], OURS, 2, QuickCache, Some(1.8), 3.0),
        (&["read-10k"], OURS_VIEW, 1, QuickCache, Some(1.8), 3.0),
        (&["read-10k"], OURS_VIEW, 2, QuickCache, Some(4.0), 8.0),
        (&["read-1m"], OURS, 2, QuickCache, Some(0.8), 1.5),
        (&["read-1m"], OURS_MANY, 1, QuickCache, Some(2.5), 5.0),
        (&["hot"], OURS, 2, QuickCache, Some(4.0), 8.0),
        (&["95-5"], OURS, 2, QuickCache, Some(1.5), 2.5),
        (&["50-50", "aside", "churn"], OURS, 1, QuickCache, Some(0.5), 1.0),
        (&["50-50", "aside", "churn"], OURS, 2, QuickCache, Some(1.0), 2.0),
        (&["95-5", "aside"], OURS, 16, QuickCache, Some(1.5), 3.0),
        (&["95-5", "aside"], OURS, 2, MokaWithTtl, Some(8.0), 25.0),
        (&["95-5", "aside"], OURS, 2, OneMutex, Some(3.0), 8.0),
        (&["read-10k", "hot"], OURS, 2, FastestPeer, Some(1.2), 2.5),
        (&["95-5"], OURS, 2, FastestPeer, Some(1.0), 1.7),
        (&["50-50", "aside"], OURS, 2, FastestPeerByEitherPolicy, None, 1.0),
    ];
    let each_workload =
        rows.into_iter()
            .flat_map(|(workloads, ours, threads, against, floor, goal)| {
                workloads.iter().map(move |workload| SpeedTarget {
                    workload,
                    ours,
                    threads,
                    against,
                    floor,
                    goal,
                })
            });
    each_workload.collect()
}

impl SpeedTarget {
    /// With string keys every row has the same floor and goal.
    pub(crate) fn for_keys(&self, keys: &str) -> Target {
        let call = self
            .ours
            .strip_prefix("rainbarrel, ")
            .map_or(String::new(), |c| format!(" by `{c}`"));
        let against = match self.against {
            Against::QuickCache => "quick_cache",
            Against::OneMutex => "one mutex",
            Against::FastestPeer => "the fastest peer",
            Against::FastestPeerByEitherPolicy => "the fastest peer, either policy",
            Against::MokaWithTtl => "moka, both with a TTL",
        };
        let threads = crate::report::threads(self.threads);
        let (floor, goal) = match keys {
            "u64" => (self.floor, self.goal),
            _ => (self.floor.and(Some(0.8)), 1.0),
        };
        let label = format!(
            "`{}`{call}, {keys}, {threads}, against {against}",
            self.workload
        );
        Target::at_least(&label, "×", floor, goal)
    }
}

/// The targets other than speed ratios.
#[derive(Clone, Copy)]
pub(crate) enum Measure {
    MeanHitRatio,
    WorstHitRatio,
    HitRatioOnTwoThreads,
    Flood,
    HeapBytes,
    HeapAgainstMoka,
    TailLatency,
    Stall,
    TtlCost,
    CoarseTtlCost,
    QuotaCost,
}

impl Measure {
    #[rustfmt::skip]
    pub(crate) fn target(self) -> Target {
        use Measure::*;
        let (more, less) = (Target::at_least, Target::at_most);
        match self {
            MeanHitRatio => more("Mean hit ratio on traces, points above the best peer", "", Some(0.0), 2.0),
            WorstHitRatio => more("Hit ratio on the worst trace row, points above LRU", "", Some(-2.0), -0.5),
            HitRatioOnTwoThreads => less("Mean hit ratio on traces, points between 1 and 2 threads", "", None, 1.0),
            Flood => less("Hit ratio that a flood under a 10% ceiling takes from others, points", "", None, 1.0),
            HeapBytes => less("Heap bytes per entry", "", Some(80.0), 56.0),
            HeapAgainstMoka => less("Heap bytes per entry, against moka, both with a TTL", "×", None, 1.0),
            TailLatency => less("99.99th percentile latency, 16 threads, against the best peer", "×", None, 0.5),
            Stall => less("Worst latency while a thread is held, against the scheduler's noise", "×", None, 1.0),
            TtlCost => less("Cost of a TTL on `95-5`, 2 threads", "%", None, 30.0),
            CoarseTtlCost => less("Cost of a TTL on `95-5`, 2 threads, coarse clock", "%", None, 10.0),
            QuotaCost => less("Cost of quotas on `aside`, 2 threads", "%", None, 25.0),
        }
    }
}

/// Every target, in the order of the table.
pub(crate) fn all() -> Vec<Target> {
    use Measure::*;
    let speeds = |keys| {
        speed_targets()
            .into_iter()
            .map(move |target| target.for_keys(keys))
    };
    let others = [
        MeanHitRatio,
        WorstHitRatio,
        HitRatioOnTwoThreads,
        Flood,
        HeapBytes,
        HeapAgainstMoka,
        TailLatency,
        Stall,
        TtlCost,
        CoarseTtlCost,
        QuotaCost,
    ];
    speeds("u64")
        .chain(speeds("string"))
        .chain(others.map(Measure::target))
        .collect()
}

pub(crate) struct Target {
    pub(crate) label: String,
    unit: &'static str,
    more_is_better: bool,
    floor: Option<f64>,
    goal: f64,
}

impl Target {
    pub(crate) const COLUMNS: [&str; 7] = [
        "Target",
        "Measured",
        "Spread",
        "Floor",
        "Goal",
        "Met",
        "Hits, ours and theirs",
    ];

    fn at_least(label: &str, unit: &'static str, floor: Option<f64>, goal: f64) -> Self {
        Target {
            label: label.to_owned(),
            unit,
            more_is_better: true,
            floor,
            goal,
        }
    }

    fn at_most(label: &str, unit: &'static str, floor: Option<f64>, goal: f64) -> Self {
        Target {
            more_is_better: false,
            ..Self::at_least(label, unit, floor, goal)
        }
    }

    /// The cells of this target's line.
    pub(crate) fn cells(&self, measured: Option<Estimate>, hits: &str) -> Vec<String> {
        let unit = self.unit;
        let sign = if self.more_is_better { '≥' } else { '≤' };
        let bound = |bound: f64| format!("{sign} {bound}{unit}");
        let figure = |x: f64| format!("{x:.*}", if x.abs() < 10.0 { 2 } else { 1 });
        let (value, spread, verdict) = match measured {
            None => (String::new(), String::new(), "not measured"),
            Some(Estimate { value, low, high }) => {
                let spread = format!("{} to {}", figure(low), figure(high));
                (
                    figure(value) + unit,
                    if low < high { spread } else { String::new() },
                    self.verdict(value),
                )
            }
        };
        let floor = self.floor.map(bound).unwrap_or_default();
        vec![
            self.label.clone(),
            value,
            spread,
            floor,
            bound(self.goal),
            verdict.to_owned(),
            hits.to_owned(),
        ]
    }

    fn verdict(&self, value: f64) -> &'static str {
        let meets = |bound| {
            if self.more_is_better {
                value >= bound
            } else {
                value <= bound
            }
        };
        match self.floor {
            _ if meets(self.goal) => "goal",
            Some(floor) if meets(floor) => "floor only",
            Some(_) => "**neither**",
            None => "**no**",
        }
    }
}
