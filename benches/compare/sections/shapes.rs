//! Hit ratios on made-up shapes of requests that trip eviction policies.

use crate::contenders::any::{self, AnyCache, Setup};
use crate::contenders::{Entrant, MOKA};
use crate::isolate::Emit;
use crate::options::Options;
use crate::report::{Report, Table};
use crate::rounds::interleave;
use crate::shapes::{Lru, Shape, Store, ahead, frozen, renamed, scan, tickets, twice};

impl Store for AnyCache<u64, u32> {
    fn get(&mut self, key: u64) -> bool {
        AnyCache::get(self, &key).is_some()
    }

    fn insert(&mut self, key: u64, weight: u32) {
        AnyCache::insert(self, key, weight);
    }

    fn remove(&mut self, key: u64) -> bool {
        AnyCache::remove(self, &key).is_some()
    }
}

/// A table with a column for each policy, each held to its capacity.
pub(super) struct Policies<'a> {
    options: &'a Options,
    entrants: Vec<Entrant>,
    table: Table,
}

impl<'a> Policies<'a> {
    pub(super) fn new(options: &'a Options, heading: &str) -> Self {
        let mut entrants = any::entrants(options);
        let moka = entrants.iter().find(|entrant| entrant.name == MOKA);
        entrants.extend(moka.map(|moka| moka.variant("moka, LRU", |s| s.moka_lru = true)));
        entrants.iter_mut().for_each(|e| e.settings.strict = true);
        let names = entrants.iter().map(|entrant| entrant.name);
        Policies {
            options,
            table: Table::new([heading].into_iter().chain(names).chain(["LRU"])),
            entrants,
        }
    }

    /// What `play` returns for an empty cache of each policy; NaN where it failed.
    pub(super) fn measure(&self, setup: Setup, play: &dyn Fn(&mut dyn Store) -> f64) -> Vec<f64> {
        let measure =
            |e: &Entrant, emit: Emit| emit(play(&mut AnyCache::<u64, u32>::build(e, setup)));
        let all = interleave(self.options, 1, &self.entrants, &measure);
        let lru = play(&mut Lru::new(setup.capacity));
        let figures = all.iter().map(|m| m.median(0).unwrap_or(f64::NAN));
        figures.chain([lru]).collect()
    }

    pub(super) fn row(&mut self, label: &str, figures: &[f64]) {
        let cell = |x: &f64| match x.is_nan() {
            true => "failed".to_owned(),
            false => format!("{x:.1}"),
        };
        self.table.labelled_row(label, figures.iter().map(cell));
    }

    pub(super) fn finish(self) -> String {
        self.table.finish()
    }
}

const SHAPES: &[(&str, u64, Shape, u64)] = &[
    ("`ahead`, 1,200 writes", 10_000, ahead, 1_200),
    ("`ahead`, 2,000 writes", 10_000, ahead, 2_000),
    ("`ahead`, 5,000 writes", 10_000, ahead, 5_000),
    ("`twice`, 500 apart", 2_000, twice, 500),
    ("`twice`, 900 apart", 2_000, twice, 900),
    ("`renamed`, 5 passes", 10_000, renamed, 5),
    ("`renamed`, 20 passes", 10_000, renamed, 20),
    ("`scan` of 20,000", 10_000, scan, 20_000),
    ("`scan` of 100,000", 10_000, scan, 100_000),
    ("`frozen` (lower is better)", 1_000, frozen, 100_000),
    ("`tickets`, 2,500 handshakes", 10_000, tickets, 2_500),
    ("`tickets`, 4,000 handshakes", 10_000, tickets, 4_000),
];

pub(super) fn run(options: &Options, report: &Report) -> Result<(), String> {
    let mut policies = Policies::new(options, "Shape");
    for &(label, capacity, shape, parameter) in SHAPES {
        let figures = policies.measure(Setup::by_count(capacity), &|cache| {
            shape(cache, capacity, parameter)
        });
        policies.row(label, &figures);
    }
    report.block("shapes", &policies.finish())
}
