//! Turns bytes, from a seed or a fuzzer, into settings and arguments.

use super::reference::{Limits, NEVER};
use rainbarrel::OverCeiling;

pub(super) struct Choices<'b>(pub(super) &'b [u8]);

impl Choices<'_> {
    /// Zero once the bytes have run out.
    pub(super) fn below(&mut self, bound: u64) -> u64 {
        u64::from(self.0.split_off_first().copied().unwrap_or(0)) % bound
    }

    pub(super) fn one_in(&mut self, chances: u64) -> bool {
        self.below(chances) == chances - 1
    }

    pub(super) fn among<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.below(options.len() as u64) as usize]
    }

    pub(super) fn capacity(&mut self) -> u64 {
        self.among(&[4, 0, 1, 2, 7, 12, 12, 20, 20, 45, 130, 1 << 40])
    }

    /// In nanoseconds.
    pub(super) fn lifetime(&mut self) -> u64 {
        self.among(&[5, 0, 1, 2, 9, 30, 31, 100, 400, 5_000, NEVER])
    }

    pub(super) fn limits(&mut self, capacity: u64) -> Limits {
        let ceiling = self.among(&[u64::MAX, 0, 1, 3, 3, 8, 8, 30]);
        Limits {
            ceiling,
            over_ceiling: self.among(&[
                OverCeiling::EvictOwn,
                OverCeiling::Refuse,
                OverCeiling::Report,
            ]),
            floor: self.among(&[0, 0, 1, 3, 6, 25]).min(ceiling).min(capacity),
            pin_budget: self.among(&[u64::MAX, u64::MAX, 0, 2, 5]),
        }
    }
}
