//! The deployed workloads, through the blocking loader.

#[cfg(not(rainbarrel_lean))]
use crate::contenders::moka_loaders as moka;
use crate::contenders::{Entrant, MOKA, OURS, QUICK_CACHE};
use crate::options::Options;
use crate::race::Race;
use crate::report::Report;
use crate::workloads::deployed::{Deployment, ENTRIES, Loader, Records, Serving};
use crate::workloads::keys::{Numbers, Stream};
use crate::workloads::{Run, ours, quick};

/// After these the stream repeats, by when no cache remembers the flood's first names.
pub(super) const REQUESTS: usize = 1 << 22;

/// The chosen caches that have a loader, and quick_cache as their yardstick.
pub(super) fn line_up(options: &Options) -> (Vec<Entrant>, Entrant) {
    let mut entrants = Entrant::chosen(options, ENTRIES);
    entrants.retain(|entrant| [OURS, MOKA].contains(&entrant.name));
    (entrants, Entrant::named(options, "quick_cache", ENTRIES))
}

pub(super) fn chosen(options: &Options) -> impl Iterator<Item = Deployment> {
    let all = Deployment::ALL.into_iter();
    all.filter(|deployment| options.workloads.allows(deployment.name()))
}

pub(super) fn run(options: &Options, report: &Report) -> Result<(), String> {
    let races: Vec<Race> = chosen(options).map(|d| race(options, d)).collect();
    report.races("deployed", Some("As deployed"), &races)
}

fn race(options: &Options, deployment: Deployment) -> Race {
    let (entrants, yardstick) = line_up(options);
    let (title, threads) = (
        format!("`{}`", deployment.name()),
        options.threads_or(&[1, 2]),
    );
    if deployment == Deployment::Loader {
        let requests: Numbers = deployment.requests(REQUESTS);
        return Race::run(
            options,
            title,
            threads,
            (&entrants, yardstick),
            &|e| match e.name {
                OURS => start::<_, ours::ByCount>(&requests, e),
                QUICK_CACHE => start::<_, quick::ByCount>(&requests, e),
                #[cfg(not(rainbarrel_lean))]
                MOKA => start::<_, moka::ByCount>(&requests, e),
                other => unreachable!("{other} has no loader"),
            },
        );
    }
    let requests: Records = deployment.requests(REQUESTS);
    Race::run(
        options,
        title,
        threads,
        (&entrants, yardstick),
        &|e| match e.name {
            OURS if deployment == Deployment::Resolver => start::<_, ours::ByWeight>(&requests, e),
            OURS => start::<_, ours::ByWeight<u32>>(&requests, e),
            QUICK_CACHE => start::<_, quick::ByWeight>(&requests, e),
            #[cfg(not(rainbarrel_lean))]
            MOKA => start::<_, moka::ByWeight>(&requests, e),
            other => unreachable!("{other} has no loader"),
        },
    )
}

fn start<'a, K: Stream, C: Loader<K>>(requests: &'a K, entrant: &Entrant) -> Box<dyn Run + 'a> {
    Box::new(Serving::<K, C>::start(requests, &entrant.settings))
}
