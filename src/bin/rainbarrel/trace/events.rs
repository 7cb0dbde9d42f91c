//! The requests of a trace, stored so that what a log does not have takes no memory.

use super::{Op, Problem, Ttl};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Event {
    pub(crate) key: u32,
    pub(crate) op: Op,
    /// Microseconds since the first request. It never goes back.
    pub(crate) time: u64,
    /// In bytes, and at least 1. 0 means that the log does not say.
    pub(crate) size: u32,
    pub(crate) ttl: Ttl,
    pub(crate) authority: u32,
}

/// A point in the trace at which a replay takes its readings.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    /// How many events come before it.
    pub(crate) events: usize,
    /// How many reads of the whole log do.
    pub(crate) reads: u64,
    pub(crate) time: u64,
}

#[derive(Default)]
pub(crate) struct Events {
    keys: Vec<u32>,
    ops: Series<Op>,
    times: Series<u64>,
    sizes: Series<u32>,
    ttls: Series<Ttl>,
    authorities: Series<u32>,
}

impl Events {
    pub(crate) fn keys(&self) -> &[u32] {
        &self.keys
    }

    pub(crate) fn len(&self) -> usize {
        self.keys.len()
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> Event {
        Event {
            key: self.keys[index],
            op: self.ops.get(index),
            time: self.times.get(index),
            size: self.sizes.get(index),
            ttl: self.ttls.get(index),
            authority: self.authorities.get(index),
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Event> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Whether every event is a read that inserts on a miss.
    pub(crate) fn are_all_reads(&self) -> bool {
        self.ops.head.is_empty() && self.ops.tail == Op::Read
    }

    pub(super) fn push(&mut self, event: Event) -> Result<(), Problem> {
        let index = self.len();
        self.keys.try_reserve(1)?;
        self.keys.push(event.key);
        self.ops.push(index, event.op)?;
        self.times.push(index, event.time)?;
        self.sizes.push(index, event.size)?;
        self.ttls.push(index, event.ttl)?;
        self.authorities.push(index, event.authority)
    }

    /// Gives an event the operation, size and TTL of `event`.
    pub(super) fn amend(&mut self, index: usize, event: Event) {
        let len = self.len();
        self.ops.set(index, event.op, len);
        self.sizes.set(index, event.size, len);
        self.ttls.set(index, event.ttl, len);
    }

    pub(super) fn set_all_ttls(&mut self, ttl: Ttl) {
        self.ttls = Series {
            head: Vec::new(),
            tail: ttl,
        };
    }

    /// Gives each key its new number, and drops the events of those that have none.
    pub(super) fn renumber_keys(&mut self, numbers: &[Option<u32>], marks: &mut [Mark]) {
        let stays = |key: &u32| numbers[*key as usize].is_some();
        let (mut start, mut kept) = (0, 0);
        for mark in marks {
            let stretch = &self.keys[start..mark.events];
            kept += stretch.iter().filter(|key| stays(key)).count();
            start = std::mem::replace(&mut mark.events, kept);
        }
        self.ops.retain(self.keys.iter().map(stays));
        self.times.retain(self.keys.iter().map(stays));
        self.sizes.retain(self.keys.iter().map(stays));
        self.ttls.retain(self.keys.iter().map(stays));
        self.authorities.retain(self.keys.iter().map(stays));
        self.keys.retain_mut(|key| renumber(key, numbers));
    }

    pub(super) fn renumber_authorities(&mut self, numbers: &[Option<u32>]) {
        let Series { head, tail } = &mut self.authorities;
        for authority in head.iter_mut().chain([tail]) {
            // Only a tail that no event has any longer can lack a number.
            *authority = numbers[*authority as usize].unwrap_or(0);
        }
    }

    /// The memory that the events take.
    pub(super) fn bytes(&self) -> usize {
        size_of_val(&self.keys[..])
            + size_of_val(&self.ops.head[..])
            + size_of_val(&self.times.head[..])
            + size_of_val(&self.sizes.head[..])
            + size_of_val(&self.ttls.head[..])
            + size_of_val(&self.authorities.head[..])
    }
}

/// Numbers those that stay from 0, in their old order.
pub(super) fn new_numbers(stays: &[bool]) -> Vec<Option<u32>> {
    let mut next = 0..;
    stays
        .iter()
        .map(|&stays| if stays { next.next() } else { None })
        .collect()
}

/// Returns whether the number stays.
pub(super) fn renumber(number: &mut u32, numbers: &[Option<u32>]) -> bool {
    numbers[*number as usize].map(|new| *number = new).is_some()
}

/// One value for each event. All events past `head` have the value `tail`.
#[derive(Default)]
struct Series<T> {
    head: Vec<T>,
    tail: T,
}

impl<T: Copy + PartialEq> Series<T> {
    #[inline]
    fn get(&self, index: usize) -> T {
        *self.head.get(index).unwrap_or(&self.tail)
    }

    /// `index` is that of a new last event.
    fn push(&mut self, index: usize, value: T) -> Result<(), Problem> {
        if value != self.tail {
            self.head.try_reserve(index - self.head.len())?;
            self.head.resize(index, self.tail);
            self.tail = value;
        }
        Ok(())
    }

    fn set(&mut self, index: usize, value: T, len: usize) {
        if self.get(index) != value {
            self.head.resize(len, self.tail);
            self.head[index] = value;
        }
    }

    fn retain(&mut self, mut stays: impl Iterator<Item = bool>) {
        self.head.retain(|_| stays.next() == Some(true));
    }
}
