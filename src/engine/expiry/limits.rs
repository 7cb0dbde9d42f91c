//! The word that an entry has besides its deadline if it idles, or has windows of its own.
//!
//! | Top bits | The rest |
//! |---|---|
//! | `0` | The hard deadline |
//! | `10` | The refresh window and the stale window, 31 bits each |
//! | `11` | The hard deadline in milliseconds (42 bits), the refresh window (8), the stale window (12) |

use crate::raw::Entry;
use crate::time::NEVER;
use crate::types::short_duration::{decode, encode};

const HAS_WINDOWS: i64 = i64::MIN;
const HAS_BOTH: i64 = 1 << 62;
/// The bits of the refresh window and of the stale window, without a hard deadline and with one.
const WIDE: (u32, u32) = (31, 31);
const NARROW: (u32, u32) = (8, 12);
const MILLISECOND: i64 = 1_000_000;
/// The year 2109, on a system clock.
const NEVER_IN_MILLISECONDS: i64 = (1 << 42) - 1;

/// In nanoseconds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Limits {
    /// How far reads may move the deadline. `None` if they do not move it.
    pub(crate) hard_deadline: Option<i64>,
    /// These two are `None` where the cache's settings apply.
    pub(crate) refresh_window: Option<i64>,
    pub(crate) stale_window: Option<i64>,
}

impl Limits {
    #[inline(always)]
    pub(crate) fn of(entry: Entry<'_>) -> Self {
        Self::unpack(entry.hard_deadline())
    }

    #[inline(always)]
    pub(crate) fn unpack(word: Option<i64>) -> Self {
        match word {
            Some(word) if word < 0 => Self::unpack_windows(word),
            hard_deadline => Self {
                hard_deadline,
                ..Self::default()
            },
        }
    }

    #[cold]
    fn unpack_windows(word: i64) -> Self {
        let has_both = word & HAS_BOTH != 0;
        let (refresh_bits, stale_bits) = if has_both { NARROW } else { WIDE };
        let field = |shift: u32, bits: u32| decode((word >> shift & ((1 << bits) - 1)) as u32);
        let hard_deadline = || match word >> (refresh_bits + stale_bits) & NEVER_IN_MILLISECONDS {
            NEVER_IN_MILLISECONDS => NEVER,
            millis => millis * MILLISECOND,
        };
        Self {
            hard_deadline: has_both.then(hard_deadline),
            refresh_window: field(stale_bits, refresh_bits),
            stale_window: field(0, stale_bits),
        }
    }

    /// `None` if the entry needs no word. Where there are windows, all three are rounded down.
    pub(crate) fn pack(self) -> Option<i64> {
        if self.refresh_window.or(self.stale_window).is_none() {
            return self.hard_deadline;
        }
        let (refresh_bits, stale_bits) = self.hard_deadline.map_or(WIDE, |_| NARROW);
        let hard_deadline = self.hard_deadline.map_or(0, |deadline| {
            let millis = (deadline / MILLISECOND).clamp(0, NEVER_IN_MILLISECONDS);
            HAS_BOTH | millis << (refresh_bits + stale_bits)
        });
        let refresh = i64::from(encode(self.refresh_window, refresh_bits)) << stale_bits;
        let stale = i64::from(encode(self.stale_window, stale_bits));
        Some(HAS_WINDOWS | hard_deadline | refresh | stale)
    }
}
