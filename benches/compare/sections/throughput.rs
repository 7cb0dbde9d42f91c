//! Operations a second: every contender on every bare workload.

use crate::contenders::Entrant;
use crate::options::Options;
use crate::race::{Race, WarmUp};
use crate::report::Report;
use crate::workloads::bare::{Mix, WORKLOADS, Workload};
use crate::workloads::keys::{Names, Numbers, Stream};

pub(super) fn run(options: &Options, report: &Report) -> Result<(), String> {
    with_keys::<Numbers>(options, report)?;
    with_keys::<Names>(options, report)
}

fn with_keys<K: Stream>(options: &Options, report: &Report) -> Result<(), String> {
    let chosen = |w: &&Workload| options.keys.allows(K::NAME) && options.workloads.allows(w.name);
    let races: Vec<Race> = (WORKLOADS.iter().filter(chosen))
        .map(|workload| race::<K>(options, workload))
        .collect();
    let title = format!("Throughput with {} keys", K::NAME);
    report.races(&format!("throughput-{}", K::NAME), Some(&title), &races)
}

fn race<K: Stream>(options: &Options, workload: &Workload) -> Race {
    let mut entrants = match workload.mix {
        Mix::Reads => Entrant::chosen_for_reads(options, workload.capacity),
        _ => Entrant::chosen(options, workload.capacity),
    };
    if std::mem::needs_drop::<K::Value>() {
        let ours = Entrant::ours_if_chosen(options, workload.capacity);
        entrants
            .extend(ours.map(|e| e.variant("rainbarrel, prompt drop", |s| s.prompt_drop = true)));
    }
    let threads = match workload.name {
        "95-5" | "aside" | "churn" => options.threads_or(&[1, 2, 16]),
        _ => options.threads_or(&[1, 2]),
    };
    let yardstick = Entrant::yardstick(options, workload.capacity);
    let title = format!("`{}`, {}: {}", workload.name, K::NAME, workload.summary);
    let prepared = workload.prepare::<K>();
    Race::run(
        options,
        title,
        threads,
        (&entrants, yardstick),
        &|entrant| WarmUp::start(&prepared, |trial, emit| entrant.run(trial, emit)),
    )
}
