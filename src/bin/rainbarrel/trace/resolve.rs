//! Fills in what a line does not say from the other lines of its key.
//!
//! A Redis `GET` has no size or TTL, and a `304` response no size. Yet when it misses in the
//! replayed cache, the entry must be stored again with both.

use super::{Event, Events, Op, Ttl};

/// What could not be filled in from a key's own lines.
#[derive(Default)]
pub(super) struct Gaps {
    pub(super) keys_without_size: u64,
    pub(super) keys_without_ttl: u64,
    /// The mean size given to reads that stated none. `None` if the log has no sizes at all.
    pub(super) mean_unsized_read: Option<f64>,
}

/// What the log has said of a key so far, or else the first thing that it will say.
#[derive(Clone, Copy)]
struct Known {
    size: u32,
    ttl: Ttl,
    /// When the value that the log last wrote expires; 0 if the log removed it. `None` while the
    /// log has shown neither.
    deadline: Option<u64>,
}

/// Leaves no event with an unstated size (if any has one), or with `Op::Add` or `Ttl::KEEP`.
///
/// A cache's own log shows every store. So there a read of a key that the log has removed, or let
/// expire, has no value to insert.
pub(super) fn fill_in(events: &mut Events, keys: usize, is_cache_log: bool) -> Gaps {
    let says_more = |event: Event| event.size > 0 || event.ttl != Ttl::UNSTATED;
    if events.are_all_reads() && !events.iter().any(says_more) {
        return Gaps::default();
    }
    let mut known = first_statements(events, keys);
    let sizes = known.iter().map(|key| key.size).filter(|&size| size > 0);
    let mean_size = sizes.collect::<Mean>().value();
    let count = |lacks: fn(&&Known) -> bool| known.iter().filter(lacks).count() as u64;
    let keys_without_size = mean_size.map_or(0, |_| count(|key| key.size == 0));
    let keys_without_ttl = count(|key| key.ttl == Ttl::UNSTATED);

    let mut unsized_reads = Mean::default();
    for index in 0..events.len() {
        let mut event = events.get(index);
        let key = &mut known[event.key as usize];
        if event.size == 0 {
            event.size = match key.size {
                0 => mean_size.unwrap_or(0.0) as u32,
                size => size,
            };
            if event.op.is_read() {
                unsized_reads.add(event.size);
            }
        }
        key.follow(&mut event, is_cache_log);
        events.amend(index, event);
    }
    Gaps {
        keys_without_size,
        keys_without_ttl,
        mean_unsized_read: mean_size.map(|mean| unsized_reads.value().unwrap_or(mean)),
    }
}

fn first_statements(events: &Events, keys: usize) -> Vec<Known> {
    let nothing = Known {
        size: 0,
        ttl: Ttl::UNSTATED,
        deadline: None,
    };
    let mut known = vec![nothing; keys];
    for event in events.iter() {
        let key = &mut known[event.key as usize];
        if key.size == 0 {
            key.size = event.size;
        }
        if key.ttl == Ttl::UNSTATED && event.ttl != Ttl::KEEP {
            key.ttl = event.ttl;
        }
    }
    known
}

impl Known {
    /// Settles the event's operation and TTL, and takes note of what it does to the key.
    fn follow(&mut self, event: &mut Event, is_cache_log: bool) {
        let is_live = self.deadline.map(|deadline| deadline > event.time);
        event.op = match (event.op, is_live) {
            (Op::Read, Some(false)) if is_cache_log => Op::Lookup,
            (Op::Add, Some(true)) | (Op::Replace, Some(false)) => Op::Nothing,
            (Op::Add, _) => Op::Write,
            (Op::Lookup, Some(true)) => {
                // The logged cache evicted the value, so a later `add` succeeds.
                self.deadline = None;
                Op::Lookup
            }
            (op, _) => op,
        };
        match event.op {
            Op::Nothing => return,
            Op::Delete => return self.deadline = Some(0),
            _ => self.size = event.size,
        }
        event.ttl = match (event.ttl, self.deadline) {
            (Ttl::UNSTATED, _) => self.ttl,
            (Ttl::KEEP, Some(deadline)) if is_live == Some(true) && deadline != u64::MAX => {
                Ttl::from_micros(deadline - event.time)
            }
            (Ttl::KEEP, _) => Ttl::NEVER,
            (stated, _) => {
                self.ttl = stated;
                stated
            }
        };
        if !event.op.is_read() {
            self.deadline = Some(event.ttl.deadline(event.time));
        }
    }
}

#[derive(Default)]
struct Mean {
    sum: f64,
    count: u64,
}

impl Mean {
    fn add(&mut self, size: u32) {
        self.sum += f64::from(size);
        self.count += 1;
    }

    fn value(&self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / self.count as f64)
    }
}

impl FromIterator<u32> for Mean {
    fn from_iter<I: IntoIterator<Item = u32>>(sizes: I) -> Self {
        let mut mean = Mean::default();
        sizes.into_iter().for_each(|size| mean.add(size));
        mean
    }
}
