//! One authority floods a cache that twenty others share.

use crate::contenders::{Entrant, OURS, Trial};
use crate::isolate::{Emit, discard};
use crate::options::Options;
use crate::report::{Bar, Chart, Panel, Report, Table, percent};
use crate::rounds::interleave;
use crate::workloads::keys::{Numbers, Zipf};
use crate::workloads::{Ceilings, Contender, Settings, Tally};

const CAPACITY: usize = 20_000;
const TENANTS: u64 = 20;
const KEYS_PER_TENANT: usize = 5_000;
/// A key's authority is its remainder by this. The flooders are the last.
const AUTHORITIES: u64 = TENANTS + FLOODERS;
const FLOODERS: u64 = 5;
const FLOOD_KEYS: u64 = 10 * CAPACITY as u64;
/// The flooder asks for each key this often in a row, so that its keys look popular.
const REPEATS: u64 = 4;
const TENANT_REQUESTS: usize = 200_000;
const WITH_CEILING: &str = "rainbarrel, 10% ceiling";
const WITH_FAIR_SHARES: &str = "rainbarrel, fair shares";

/// Emits the tenants' hit ratio alone in a cache of 90% the size, under the flood from one source and
/// from five, and alone if they are unequal.
struct Flood {
    tenant_keys: Vec<u64>,
    unequal_keys: Vec<u64>,
}

impl Flood {
    /// The tenants' hit ratio over the second half of their requests.
    fn replay<C: Contender<Numbers>>(keys: &[u64], settings: &Settings, flooders: u64) -> f64 {
        let cache = C::build(settings);
        let request = |key: u64, tally: &mut Tally| {
            if !tally.read::<Numbers>(cache.get(&key).as_ref()) {
                cache.insert(&key);
            }
        };
        let mut flood = (0..)
            .map(|n| n / REPEATS % FLOOD_KEYS)
            .map(|n| n * AUTHORITIES + TENANTS + n % flooders);
        let mut tenants = Tally::default();
        for (index, &key) in keys.iter().enumerate() {
            if index == TENANT_REQUESTS / 2 {
                tenants = Tally::default();
            }
            request(key, &mut tenants);
            flood
                .by_ref()
                .take(if flooders == 0 { 0 } else { 9 })
                .for_each(|key| request(key, &mut Tally::default()));
        }
        discard(cache);
        tenants.hit_percent()
    }
}

impl Trial<Numbers> for Flood {
    fn run<C: Contender<Numbers>>(&self, settings: &Settings, emit: Emit) {
        let mut smaller = *settings;
        smaller.capacity = CAPACITY * 9 / 10;
        emit(Self::replay::<C>(&self.tenant_keys, &smaller, 0));
        emit(Self::replay::<C>(&self.tenant_keys, settings, 1));
        emit(Self::replay::<C>(&self.tenant_keys, settings, FLOODERS));
        emit(Self::replay::<C>(&self.unequal_keys, &smaller, 0));
    }
}

pub(super) fn run(options: &Options, report: &Report) -> Result<(), String> {
    let (zipf, mut rng) = (Zipf::new(KEYS_PER_TENANT), fastrand::Rng::with_seed(3));
    let tenant_key = |_| u64::from(zipf.draw(&mut rng)) * AUTHORITIES + rng.u64(..TENANTS);
    let tenant_keys = (0..TENANT_REQUESTS).map(tenant_key).collect();
    let tenants = Zipf::new(TENANTS as usize);
    let unequal_key = |_| {
        u64::from(zipf.draw(&mut rng)) * AUTHORITIES + u64::from(tenants.draw(&mut rng)) % TENANTS
    };
    let trial = Flood {
        tenant_keys,
        unequal_keys: (0..TENANT_REQUESTS).map(unequal_key).collect(),
    };

    let mut entrants = super::traces::strict_entrants(options, CAPACITY);
    if let Some(ours) = entrants.iter().copied().find(|e: &Entrant| e.name == OURS) {
        // The same ceiling for everyone: the cache is not told who will flood.
        for (name, ceiling) in [
            (WITH_CEILING, Some(CAPACITY as u64 / 10)),
            (WITH_FAIR_SHARES, None),
        ] {
            let quota = Ceilings {
                authorities: AUTHORITIES,
                ceiling,
            };
            entrants.insert(0, ours.variant(name, |s| s.quota = Some(quota)));
        }
    }
    let all = interleave(options, options.slow_rounds(), &entrants, &|e, emit| {
        e.run_with_quota(&trial, emit)
    });

    let mut table = Table::new([
        "Hit ratio of the others",
        "Alone in 90% of the cache",
        "Under the flood",
        "Points lost",
        "Points lost to five flooders",
        "Alone, if unequal",
    ]);
    for m in &all {
        let lost = |flooded| {
            m.median(0)
                .and_then(|alone| Ok(format!("{:.1}", alone - m.median(flooded)?)))
        };
        table.labelled_row(
            m.entrant.name,
            [
                m.cell(0, percent),
                m.cell(1, percent),
                lost(1).unwrap_or_default(),
                lost(2).unwrap_or_default(),
                m.cell(3, percent),
            ],
        );
    }
    let bars = all.iter().map(|m| {
        Bar::of(m, 1, |hits| {
            format!("{} (alone: {})", percent(hits), m.cell(0, percent))
        })
    });
    let chart = Chart {
        title: "One source sends 90% of the requests".to_owned(),
        subtitle: "Longer is better. \"Alone\" is without the flood, in a cache of 90% the size."
            .to_owned(),
        panels: vec![Panel {
            title: "Hit ratio of the 20 other sources".to_owned(),
            bars: bars.collect(),
        }],
    };
    report.block("flood", &(report.chart("flood", &chart)? + &table.finish()))
}
