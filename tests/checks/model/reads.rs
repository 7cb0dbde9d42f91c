//! Lookups, and comparisons of the whole cache with the reference.

use super::reference::{AUTHORITIES, Entry, NEVER};
use super::{Run, duration};
use crate::support::Authority;
use rainbarrel::Timestamp;

fn nanos(time: Option<Timestamp>) -> u64 {
    time.map_or(NEVER, |time| time.as_duration().as_nanos() as u64)
}

impl<A: Authority> Run<'_, A> {
    pub(super) fn get(&mut self, key: u32) {
        let now = self.reference.now;
        let time_left = |entry: Entry| (entry.deadline != NEVER).then(|| entry.deadline - now);
        let expected = self.reference.read(key);
        assert_eq!(
            (self.cache.get_and_ttl(&key)).map(|(value, ttl)| (value.id(), ttl)),
            expected.map(|entry| (entry.id, time_left(entry).map(duration))),
            "get({key})"
        );
    }

    pub(super) fn peek(&mut self, key: u32) {
        assert_eq!(
            self.cache.peek(&key).map(|value| value.id()),
            self.reference.fresh(key).map(|entry| entry.id),
            "peek({key})"
        );
    }

    pub(super) fn compare_next_deadline(&mut self) {
        let (found, now) = (nanos(self.cache.next_deadline()), self.reference.now);
        let expected = self.reference.next_reap_time();
        assert_eq!(found.max(now), expected.max(now), "the next deadline");
    }

    pub(super) fn compare_contents(&mut self) {
        let view = self.cache.view();
        let mut found: Vec<_> = (view.iter())
            .map(|entry| {
                let (weight, deadline) = (u64::from(entry.weight()), nanos(entry.deadline()));
                (
                    *entry.key(),
                    entry.value().id(),
                    weight,
                    entry.is_pinned(),
                    deadline,
                )
            })
            .collect();
        found.sort_unstable();
        let expected: Vec<_> = (self.reference.entries.iter())
            .filter(|(_, entry)| self.reference.now < entry.deadline)
            .map(|(&key, entry)| (key, entry.id, entry.weight, entry.pinned, entry.deadline))
            .collect();
        assert_eq!(found, expected, "the fresh entries");
    }

    pub(super) fn compare_counts(&self) {
        let (cache, mut total) = (&self.cache, [0; 3]);
        let mut usages = [[0; 3]; AUTHORITIES as usize];
        for entry in self.reference.entries.values() {
            for sums in [&mut total, &mut usages[usize::from(entry.authority)]] {
                *sums = [
                    sums[0] + 1,
                    sums[1] + entry.weight,
                    sums[2] + entry.pinned_weight(),
                ];
            }
        }
        let found = [
            cache.entry_count(),
            cache.weighted_size(),
            cache.stats().pinned_weight,
        ];
        assert_eq!(found, total, "entries, weight and pins");
        for (authority, expected) in (0..AUTHORITIES).filter_map(A::numbered).zip(usages) {
            let usage = cache.usage(&authority);
            let found = [usage.entries, usage.weight, usage.pinned_weight];
            assert_eq!(found, expected, "entries, weight and pins of {authority:?}");
        }
    }
}
