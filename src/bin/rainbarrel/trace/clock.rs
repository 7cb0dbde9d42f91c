//! The log's clock: the latest time so far.
//!
//! Servers write a line when a request ends, so lines are slightly out of order. A line that is
//! behind takes the clock's time.

use super::{Error, MICROS_PER_SECOND, Problem};

/// A line that is further behind than this is out of order.
const SLACK: u64 = 300 * MICROS_PER_SECOND;

#[derive(Default)]
pub(super) struct LogClock {
    /// The first time, the latest, and that of the line before.
    times: Option<(i64, i64, i64)>,
    order: Order,
}

/// How well one file keeps to the order of time.
#[derive(Default)]
struct Order {
    lines: u64,
    late: u64,
    first_late: Option<u64>,
    steps_forward: u64,
    steps_back: u64,
}

pub(super) enum Disorder {
    /// So much that TTLs would give a wrong answer.
    Severe(Error),
    Slight {
        late: u64,
        first_line: u64,
    },
}

impl LogClock {
    pub(super) fn see(&mut self, time: i64, line: u64) {
        let (_, latest, previous) = self.times.get_or_insert((time, time, time));
        let order = &mut self.order;
        if order.lines > 0 {
            order.steps_forward += u64::from(time > *previous);
            order.steps_back += u64::from(time < *previous);
        }
        order.lines += 1;
        (*latest, *previous) = (time.max(*latest), time);
        if latest.abs_diff(time) > SLACK {
            order.late += 1;
            order.first_late.get_or_insert(line);
        }
    }

    /// Microseconds since the first time, if there was one.
    pub(super) fn elapsed(&self) -> Option<u64> {
        self.times.map(|(first, latest, _)| latest.abs_diff(first))
    }

    /// Judges the order of the lines since the last call.
    pub(super) fn end_file(&mut self) -> Option<Disorder> {
        let order = std::mem::take(&mut self.order);
        if order.steps_back > 1 + 4 * order.steps_forward {
            return Some(Disorder::Severe(Problem::NewestFirst.into()));
        }
        let (late, first_line) = (order.late, order.first_late?);
        Some(match late > order.lines / 10 {
            true => Disorder::Severe(Problem::OutOfOrder { late }.at(first_line)),
            false => Disorder::Slight { late, first_line },
        })
    }
}
