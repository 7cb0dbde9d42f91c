//! What expiry and quotas cost.

use std::time::Duration;

use crate::contenders::{Entrant, MOKA, OURS};
use crate::options::Options;
use crate::race::{Race, WarmUp};
use crate::report::Report;
use crate::workloads::Ceilings;
use crate::workloads::bare::Workload;
use crate::workloads::keys::{Names, Numbers, Stream};

const OURS_TTL: &str = "rainbarrel, TTL";
const MOKA_TTL: &str = "moka, TTL";
const OURS_COARSE: &str = "rainbarrel, TTL, coarse clock";
const LOOSE_QUOTAS: &str = "ceilings at twice a fair share";
const TIGHT_QUOTAS: &str = "ceilings at 90% of a fair share";
const AUTHORITIES: u64 = 1_000;

/// The entrant with a time to live that never runs out in a round, if it has expiry at all.
pub(super) fn with_ttl(entrant: &Entrant) -> Option<Entrant> {
    let name = match entrant.name {
        OURS => OURS_TTL,
        MOKA => MOKA_TTL,
        _ => return None,
    };
    Some(entrant.variant(name, |s| s.time_to_live = Some(Duration::from_secs(3600))))
}

fn with_ceilings(entrant: &Entrant, name: &'static str, percent_of_share: u64) -> Entrant {
    let fair_share = entrant.settings.capacity as u64 / AUTHORITIES;
    entrant.variant(name, |s| {
        s.quota = Some(Ceilings {
            authorities: AUTHORITIES,
            ceiling: Some(fair_share * percent_of_share / 100),
        })
    })
}

pub(super) fn with_loose_quotas(entrant: &Entrant) -> Entrant {
    with_ceilings(entrant, LOOSE_QUOTAS, 200)
}

pub(super) fn time_to_live(options: &Options, report: &Report) -> Result<(), String> {
    let mut races = ttl_races::<Numbers>(options);
    races.extend(ttl_races::<Names>(options));
    report.races("ttl", None, &races)
}

fn ttl_races<K: Stream>(options: &Options) -> Vec<Race> {
    let race = |workload: &Workload| {
        let chosen = Entrant::chosen(options, workload.capacity);
        let mut entrants: Vec<Entrant> = chosen.iter().filter_map(with_ttl).collect();
        let plain = Entrant::ours_if_chosen(options, workload.capacity)?;
        let coarse = with_ttl(&plain)?.variant(OURS_COARSE, |s| s.coarse_clock = true);
        entrants.insert(1, coarse);
        let title = format!("`{}`, {}", workload.name, K::NAME);
        let (prepared, threads) = (workload.prepare::<K>(), options.threads_or(&[1, 2]));
        Some(Race::run(
            options,
            title,
            threads,
            (&entrants, plain),
            &|entrant| WarmUp::start(&prepared, |trial, emit| entrant.run(trial, emit)),
        ))
    };
    let chosen = |name: &&str| options.keys.allows(K::NAME) && options.workloads.allows(name);
    let names = ["95-5", "aside"].into_iter().filter(chosen);
    names.map(Workload::named).filter_map(race).collect()
}

pub(super) fn quotas(options: &Options, report: &Report) -> Result<(), String> {
    let workload = Workload::named("aside");
    let Some(plain) = Entrant::ours_if_chosen(options, workload.capacity) else {
        return Ok(());
    };
    let entrants = [
        with_loose_quotas(&plain),
        with_ceilings(&plain, TIGHT_QUOTAS, 90),
    ];
    let title = format!("`{}`, {}", workload.name, Numbers::NAME);
    let (prepared, threads) = (workload.prepare(), options.threads_or(&[1, 2]));
    let race = Race::run(options, title, threads, (&entrants, plain), &|entrant| {
        WarmUp::start(&prepared, |trial, emit| entrant.run_with_quota(trial, emit))
    });
    report.races("quota", None, &[race])
}
