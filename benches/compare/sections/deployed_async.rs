//! The deployed workloads, through the async loader on tokio's multi-threaded runtime.

use std::borrow::Borrow;
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinSet;

use super::deployed::{REQUESTS, chosen, line_up};
use crate::contenders::async_loaders::AsyncLoader;
use crate::contenders::{Entrant, OURS, QUICK_CACHE};
#[cfg(not(rainbarrel_lean))]
use crate::contenders::{MOKA, moka_loaders as moka};
use crate::isolate::{Emit, discard};
use crate::options::Options;
use crate::paired;
use crate::race::Race;
use crate::report::Report;
use crate::workloads::deployed::{Deployment, Records, WARM_UP};
use crate::workloads::keys::{BATCH, Numbers, Stream};
use crate::workloads::{CHUNK, Cursor, Tally, ours, quick};

const TASKS_PER_THREAD: usize = 8;

/// Has a cache serve its next chunks of requests on this runtime.
type Serve = Box<dyn Fn(&Runtime, usize) -> Tally>;

struct Server<K, C> {
    requests: Arc<K>,
    cache: C,
    cursor: Cursor,
    /// Relaxed: it only deals out work.
    chunks_left: AtomicIsize,
}

impl<K: Stream, C: AsyncLoader<K>> Server<K, C> {
    async fn serve(self: Arc<Self>) -> Tally {
        let mut total = Tally::default();
        while self.chunks_left.fetch_sub(1, Relaxed) > 0 {
            let first = self.cursor.next_chunk(self.requests.len());
            let (mut tally, mut loads) = (Tally::of_chunk(), 0);
            for start in (first..first + CHUNK).step_by(BATCH) {
                for key in self.requests.batch(start) {
                    let key: &K::Query = key.borrow();
                    let load = async {
                        loads += 1;
                        // As a real loader would, so that other tasks come to wait for it.
                        tokio::task::yield_now().await;
                        K::value(key)
                    };
                    tally.read::<K>(Some(&self.cache.get_or_load(key, load).await));
                }
            }
            tally.hits -= loads;
            total = total.plus(tally);
        }
        total
    }
}

fn start<K: Stream, C: AsyncLoader<K>>(requests: &Arc<K>, entrant: &Entrant) -> Serve {
    let server = Arc::new(Server {
        requests: Arc::clone(requests),
        cache: C::build(&entrant.settings),
        cursor: Cursor::default(),
        chunks_left: AtomicIsize::new(0),
    });
    Box::new(move |runtime, chunks| {
        server.chunks_left.store(chunks as isize, Relaxed);
        let tasks = TASKS_PER_THREAD * runtime.metrics().num_workers();
        let tallies = runtime.block_on(async {
            let tasks = (0..tasks).map(|_| Arc::clone(&server).serve());
            tasks.collect::<JoinSet<Tally>>().join_all().await
        });
        tallies.into_iter().fold(Tally::default(), Tally::plus)
    })
}

pub(super) fn run(options: &Options, report: &Report) -> Result<(), String> {
    let races: Vec<Race> = chosen(options).map(|d| deploy(options, d)).collect();
    report.races("async", None, &races)
}

fn deploy(options: &Options, deployment: Deployment) -> Race {
    if deployment == Deployment::Loader {
        let requests: Arc<Numbers> = Arc::new(deployment.requests(REQUESTS));
        return race(options, deployment, &|e| match e.name {
            OURS => start::<_, ours::ByCount>(&requests, e),
            QUICK_CACHE => start::<_, quick::ByCount>(&requests, e),
            #[cfg(not(rainbarrel_lean))]
            MOKA => start::<_, moka::AsyncByCount>(&requests, e),
            other => unreachable!("{other} has no loader"),
        });
    }
    let requests: Arc<Records> = Arc::new(deployment.requests(REQUESTS));
    race(options, deployment, &|e| match e.name {
        OURS if deployment == Deployment::Resolver => start::<_, ours::ByWeight>(&requests, e),
        OURS => start::<_, ours::ByWeight<u32>>(&requests, e),
        QUICK_CACHE => start::<_, quick::ByWeight>(&requests, e),
        #[cfg(not(rainbarrel_lean))]
        MOKA => start::<_, moka::AsyncByWeight>(&requests, e),
        other => unreachable!("{other} has no loader"),
    })
}

fn race(options: &Options, deployment: Deployment, start: &dyn Fn(&Entrant) -> Serve) -> Race {
    let (entrants, yardstick) = line_up(options);
    let threads = options.threads_or(&[1, 2]);
    let measure = |entrant: &Entrant, emit: Emit| {
        let pair = [start(entrant), start(&yardstick)];
        for (index, &count) in threads.iter().enumerate() {
            let runtime = Builder::new_multi_thread().worker_threads(count).build();
            let runtime = runtime.expect("a runtime");
            let serve = |side: usize, chunks| pair[side](&runtime, chunks);
            if index == 0 {
                serve(0, WARM_UP / CHUNK);
                serve(1, WARM_UP / CHUNK);
            }
            paired::compare(options.pace, count, &serve).emit(emit);
        }
        discard(pair);
    };
    let title = format!("`{}`, async", deployment.name());
    Race::measured_by(options, title, &threads, (&entrants, yardstick), &measure)
}
