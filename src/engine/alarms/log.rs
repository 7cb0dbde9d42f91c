//! Alarms in the `tracing` log, at a bounded rate.

use super::queue::ErasedAuthority;
use crate::raw::OnceBox;
use crate::sync::{AtomicU64, Relaxed};
use crate::types::{Alarm, AlarmKind};

/// The log takes this many alarms of each kind in each window. The callback gets them all.
const LOGGED_PER_WINDOW: u64 = 32;
const WINDOW_NANOS: i64 = 10_000_000_000;

#[derive(Default)]
pub(crate) struct AlarmLog {
    /// For each kind, a window over the count in it. `Relaxed`: they publish nothing.
    logged: OnceBox<[AtomicU64; 6]>,
}

impl AlarmLog {
    /// Counts an alarm against the log's budget, and returns how many came before it.
    fn count(&self, kind: usize, now: i64) -> u64 {
        let window = ((now / WINDOW_NANOS) as u64) << 32;
        let in_window = |word: u64| {
            if word >> 32 << 32 == window {
                word - window
            } else {
                0
            }
        };
        let count = |word| Some(window + (in_window(word) + 1).min(LOGGED_PER_WINDOW + 1));
        self.logged.get_or_init(Default::default)[kind]
            .fetch_update(Relaxed, Relaxed, count)
            .map_or(0, in_window)
    }

    pub(crate) fn write(&self, alarm: &Alarm<ErasedAuthority>, cache: Option<&str>, now: i64) {
        let (index, kind, authority) = match &alarm.kind {
            AlarmKind::Fullness => (0, "fullness", None),
            AlarmKind::OverCeiling(authority) => (1, "over_ceiling", Some(authority)),
            AlarmKind::FullOfPins => (2, "full_of_pins", None),
            AlarmKind::Refusing => (3, "refusing", None),
            AlarmKind::ReclaimBacklog => (4, "reclaim_backlog", None),
            AlarmKind::OverFairShare(authority) => (5, "over_fair_share", Some(authority)),
        };
        let earlier = self.count(index, now);
        let Alarm {
            level,
            limit,
            sequence,
            ..
        } = alarm;
        let authority = authority.map(tracing::field::debug);
        if earlier == LOGGED_PER_WINDOW {
            tracing::warn!(target: "rainbarrel", cache, kind, "too many alarms; leaving this kind out for up to 10 s");
        } else if earlier < LOGGED_PER_WINDOW && alarm.raised {
            tracing::warn!(target: "rainbarrel", cache, kind, authority, level, limit, sequence, "alarm raised");
        } else if earlier < LOGGED_PER_WINDOW {
            tracing::info!(target: "rainbarrel", cache, kind, authority, level, limit, sequence, "alarm cleared");
        }
    }
}
