//! What expiry and quotas cost.

use std::time::Duration;

use super::throughput::{Race, method};
use crate::contenders::{Entrant, MOKA, OURS};
use crate::options::Options;
use crate::report::Report;
use crate::targets::{Against, Measure, speed_targets};
use crate::workloads::Ceilings;
use crate::workloads::bare::Workload;
use crate::workloads::keys::{Names, Numbers, Stream};

pub(super) const OURS_TTL: &str = "rainbarrel, TTL";
pub(super) const MOKA_TTL: &str = "moka, TTL";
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
            ceiling: fair_share * percent_of_share / 100,
        })
    })
}

pub(super) fn with_loose_quotas(entrant: &Entrant) -> Entrant {
    with_ceilings(entrant, LOOSE_QUOTAS, 200)
}

pub(super) fn time_to_live(options: &Options, report: &mut Report) -> Result<(), String> {
    let options = &options.with_more_rounds();
    let tables = ttl_tables::<Numbers>(options, report) + &ttl_tables::<Names>(options, report);
    if tables.is_empty() {
        return Ok(());
    }
    report.block("ttl", &(method(options) + &tables))
}

fn ttl_tables<K: Stream>(options: &Options, report: &mut Report) -> String {
    let mut tables = String::new();
    for workload in ["95-5", "aside"].map(Workload::named) {
        if !options.keys.allows(K::NAME) || !options.workloads.allows(workload.name) {
            continue;
        }
        let mut entrants = Vec::new();
        for plain in Entrant::chosen(options, workload.capacity) {
            match with_ttl(&plain) {
                Some(ours) if ours.is_ours() => {
                    entrants.extend([
                        plain,
                        ours,
                        ours.variant(OURS_COARSE, |s| s.coarse_clock = true),
                    ]);
                }
                peer => entrants.extend(peer),
            }
        }
        let threads = options.threads.clone().unwrap_or(vec![1, 2]);
        let race = Race::run::<K>(
            options,
            workload,
            threads,
            &entrants,
            |entrant, trial, emit| entrant.run(trial, emit),
        );
        tables += &race.table_against(K::NAME, OURS, "× no TTL");

        for target in speed_targets() {
            if (target.workload, target.against) == (workload.name, Against::MokaWithTtl)
                && let Some((ratio, hits)) =
                    race.compare([OURS_TTL, MOKA_TTL], target.threads, |a, b| a / b)
            {
                report.speed_target(target.for_keys(K::NAME), ratio, hits);
            }
        }
        if (workload.name, K::NAME) == ("95-5", Numbers::NAME) {
            report_cost(report, &race, OURS_TTL, Measure::TtlCost);
            report_cost(report, &race, OURS_COARSE, Measure::CoarseTtlCost);
        }
    }
    tables
}

pub(super) fn quotas(options: &Options, report: &mut Report) -> Result<(), String> {
    let options = &options.with_more_rounds();
    let workload = Workload::named("aside");
    let Some(plain) = Entrant::ours_if_chosen(options, workload.capacity) else {
        return Ok(());
    };
    let entrants = [
        plain,
        with_loose_quotas(&plain),
        with_ceilings(&plain, TIGHT_QUOTAS, 90),
    ];
    let threads = options.threads.clone().unwrap_or(vec![1, 2]);
    let race = Race::run(
        options,
        workload,
        threads,
        &entrants,
        |entrant, trial, emit| entrant.run_with_quota(trial, emit),
    );
    report_cost(report, &race, LOOSE_QUOTAS, Measure::QuotaCost);
    report.block(
        "quota",
        &(method(options) + &race.table_against(Numbers::NAME, OURS, "× no quotas")),
    )
}

/// The share of its speed on 2 threads that plain rainbarrel loses as `variant`.
fn report_cost(report: &mut Report, race: &Race, variant: &str, measure: Measure) {
    if let Some((cost, hits)) = race.compare([variant, OURS], 2, |a, b| 100.0 * (1.0 - a / b)) {
        report.speed_target(measure.target(), cost, hits);
    }
}
