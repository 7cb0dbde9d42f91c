//! Replays a trace in order on one thread, and finds the cause of each miss.
//!
//! A few hot keys make many of a log's requests, and a sample either has them or not. They make few
//! of its misses. So the misses of a sample are scaled up, and set against the log's true requests.

use std::time::Instant;

use super::outcome::{AuthorityScore, Cause, Misses, Score};
use super::progress::Progress;
use super::store::Store;
use crate::trace::{Event, Op, Trace};

/// `label` names the replay in messages of progress.
pub(super) fn replay(trace: &Trace, store: &mut dyn Store, label: &str) -> Score {
    let mut progress = Progress::new();
    let mut tally = Tally::new(trace);
    let mut history = History(vec![History::UNSEEN; trace.keys]);
    let mut timeline = Vec::new();
    let (mut start, mut reads_before, mut now) = (0, 0, 0);
    let started = Instant::now();
    for mark in &trace.marks {
        let misses_before = tally.misses.total();
        for event in (start..mark.events).map(|index| trace.events.get(index)) {
            if event.time > now {
                now = event.time;
                store.set_time(now);
            }
            if let Some(cause) = apply(&event, store, &mut history) {
                tally.add_miss(&event, cause);
            }
        }
        let misses = (tally.misses.total() - misses_before) as f64;
        timeline.push(hit_ratio(trace, misses, (mark.reads - reads_before) as f64));
        (start, reads_before) = (mark.events, mark.reads);
        tally.add_usage(store);
        progress.show(|| format!("{label}: {}%", 100 * mark.reads / trace.reads));
    }
    Score {
        requests: trace.reads,
        misses: tally.misses.scaled_up(trace.sample_rate, trace.reads),
        byte_hit_ratio: trace
            .read_bytes
            .map(|bytes| hit_ratio(trace, tally.missed_bytes, bytes)),
        timeline,
        authorities: tally.authorities(trace),
        operations: trace.events.len() as u64,
        elapsed: started.elapsed(),
    }
}

/// From what the sample missed, and what the whole log asked for.
fn hit_ratio(trace: &Trace, missed: f64, requested: f64) -> f64 {
    (1.0 - missed / trace.sample_rate / requested).max(0.0)
}

/// Returns the cause, if the event is a read that misses.
fn apply(event: &Event, store: &mut dyn Store, history: &mut History) -> Option<Cause> {
    let is_miss = event.op.is_read() && !store.get(event.key);
    let cause = is_miss.then(|| history.cause_of_miss(event));
    match event.op {
        Op::Read | Op::Lookup if !is_miss => {}
        Op::Read | Op::Write | Op::Add => {
            store.insert(event);
            history.stored(event);
        }
        Op::Replace if store.contains(event.key) => {
            store.insert(event);
            history.stored(event);
        }
        // A larger cache would have taken it, so the next miss is still for want of room.
        Op::Replace if history.cause_of_miss(event) == Cause::Evicted => history.stored(event),
        Op::Delete => {
            store.remove(event.key);
            history.absent(event);
        }
        Op::Lookup if cause == Some(Cause::First) => history.absent(event),
        Op::Lookup | Op::Replace | Op::Nothing => {}
    }
    cause
}

/// For each key, one of two special values, or the deadline of its last insert counted from `STORED`.
struct History(Vec<u64>);

impl History {
    const UNSEEN: u64 = 0;
    const ABSENT: u64 = 1;
    const STORED: u64 = 2;

    fn stored(&mut self, event: &Event) {
        self.0[event.key as usize] = event
            .ttl
            .deadline(event.time)
            .saturating_add(History::STORED);
    }

    fn absent(&mut self, event: &Event) {
        self.0[event.key as usize] = History::ABSENT;
    }

    fn cause_of_miss(&self, event: &Event) -> Cause {
        match self.0[event.key as usize] {
            History::UNSEEN => Cause::First,
            History::ABSENT => Cause::Absent,
            stored if stored - History::STORED <= event.time => Cause::Expired,
            _ => Cause::Evicted,
        }
    }
}

struct Tally {
    misses: Misses,
    missed_bytes: f64,
    /// The numbers of the largest authorities.
    largest: Vec<u32>,
    /// For each of those, and then for all others.
    misses_of: Vec<u64>,
    weight_of: Vec<f64>,
}

impl Tally {
    fn new(trace: &Trace) -> Self {
        let largest: Vec<u32> = trace
            .authorities
            .iter()
            .map(|authority| authority.number)
            .collect();
        Tally {
            misses: Misses::default(),
            missed_bytes: 0.0,
            misses_of: vec![0; largest.len() + 1],
            weight_of: vec![0.0; largest.len() + 1],
            largest,
        }
    }

    fn add_miss(&mut self, event: &Event, cause: Cause) {
        self.misses.add(cause, 1);
        self.missed_bytes += f64::from(event.size);
        let position = self
            .largest
            .iter()
            .position(|&number| number == event.authority);
        self.misses_of[position.unwrap_or(self.largest.len())] += 1;
    }

    fn add_usage(&mut self, store: &mut dyn Store) {
        if !self.largest.is_empty() {
            for (sum, weight) in self.weight_of.iter_mut().zip(store.usage(&self.largest)) {
                *sum += weight as f64;
            }
        }
    }

    fn authorities(&self, trace: &Trace) -> Vec<AuthorityScore> {
        if self.largest.is_empty() {
            return Vec::new();
        }
        let reads = trace.authorities.iter().map(|authority| authority.reads);
        let reads_of_others = trace.reads - reads.clone().sum::<u64>();
        let all_weight = self.weight_of.iter().sum::<f64>().max(1.0);
        let score = |(index, reads): (usize, u64)| AuthorityScore {
            reads,
            hit_ratio: (reads > 0)
                .then(|| hit_ratio(trace, self.misses_of[index] as f64, reads as f64)),
            cache_share: self.weight_of[index] / all_weight,
        };
        reads
            .chain([reads_of_others])
            .enumerate()
            .map(score)
            .collect()
    }
}
