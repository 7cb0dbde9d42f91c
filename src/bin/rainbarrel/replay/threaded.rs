//! Replays a trace of keys on several threads, as fast as the cache goes.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{io, thread};

use crossbeam_utils::CachePadded;
use rainbarrel::Cache;

use super::outcome::{Cause, Misses, Score};
use super::progress::Progress;
use super::settings::Policy;
use super::store;
use crate::trace::Trace;

#[derive(Clone, Copy)]
pub(super) struct Setup {
    pub(super) capacity: u64,
    pub(super) policy: Policy,
    pub(super) threads: usize,
    pub(super) seed: u64,
}

/// What one thread did.
struct Share {
    requests: u64,
    hits: u64,
    started: Instant,
    ended: Instant,
}

/// Looks up each request in a cache that starts empty, and inserts it on a miss.
pub(super) fn replay(trace: &Trace, setup: Setup, label: &str) -> io::Result<Score> {
    let cache = Cache::builder()
        .max_capacity(setup.capacity)
        .eviction_policy(setup.policy.into())
        .build_with_hasher(store::hasher(setup.seed));
    let queue = Queue::new(trace.events.keys(), setup.capacity, setup.threads);

    let (finished, shares) = mpsc::channel();
    thread::scope(|scope| {
        for _ in 0..setup.threads {
            let (cache, queue, finished) = (&cache, &queue, finished.clone());
            thread::Builder::new()
                .spawn_scoped(scope, move || finished.send(work(cache, queue)))?;
        }
        drop(finished);
        let (mut progress, mut done) = (Progress::new(), Vec::new());
        loop {
            match shares.recv_timeout(Duration::from_millis(100)) {
                Ok(share) => done.push(share),
                Err(RecvTimeoutError::Timeout) => {
                    progress.show(|| format!("{label}: {}%", queue.percent_claimed()));
                }
                Err(RecvTimeoutError::Disconnected) => return Ok(total(trace, &done)),
            }
        }
    })
}

fn work(cache: &Cache<u64, u64, ahash::RandomState>, queue: &Queue) -> Share {
    let started = Instant::now();
    let (mut requests, mut hits) = (0, 0);
    while let Some(claim) = queue.claim() {
        requests += claim.len() as u64;
        for key in claim.iter().map(|&id| u64::from(id)) {
            if cache.get(&key).is_some() {
                hits += 1;
            } else {
                cache.insert(key, key);
            }
        }
    }
    Share {
        requests,
        hits,
        started,
        ended: Instant::now(),
    }
}

fn total(trace: &Trace, shares: &[Share]) -> Score {
    // A thread that started after the trace had run out says nothing about the time it took.
    let busy = || shares.iter().filter(|share| share.requests > 0);
    let span = busy()
        .map(|share| share.ended)
        .max()
        .zip(busy().map(|share| share.started).min());
    let requests: u64 = busy().map(|share| share.requests).sum();
    let hits: u64 = busy().map(|share| share.hits).sum();
    // Every key misses once. A thread that asks while another is inserting it misses again.
    let mut misses = Misses::default();
    misses.add(Cause::First, trace.distinct());
    misses.add(Cause::Evicted, requests - hits - trace.distinct());
    Score {
        requests,
        misses,
        operations: requests,
        elapsed: span.map_or(Duration::ZERO, |(ended, started)| ended - started),
        ..Score::default()
    }
}

/// Deals out the trace in short runs. Fixed shares would let the threads drift apart, and the cache
/// would see requests in an order that the trace never had.
struct Queue<'a> {
    requests: &'a [u32],
    run_length: usize,
    // Relaxed: it only deals out positions.
    next: CachePadded<AtomicUsize>,
}

impl<'a> Queue<'a> {
    fn new(requests: &'a [u32], capacity: u64, threads: usize) -> Self {
        // The runs in progress stay short beside the cache, so their order hardly changes its hits.
        let run_length = (capacity / (16 * threads as u64)).clamp(8, 256) as usize;
        Queue {
            requests,
            run_length,
            next: CachePadded::default(),
        }
    }

    fn claim(&self) -> Option<&'a [u32]> {
        let start = self.next.fetch_add(self.run_length, Relaxed);
        self.requests.get(start..)?.chunks(self.run_length).next()
    }

    fn percent_claimed(&self) -> u64 {
        (100 * self.next.load(Relaxed) as u64 / self.requests.len() as u64).min(100)
    }
}
