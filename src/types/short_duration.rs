//! Durations in a few bits: three choose a unit, and the rest count it.

use crate::time::NEVER;

const MILLISECOND: i64 = 1_000_000;
/// In milliseconds. They are the ones that people write, so that round figures are kept exactly.
const UNITS: [i64; 8] = [1, 10, 100, 1_000, 10_000, 60_000, 600_000, 21_600_000];
const UNIT_BITS: u32 = 3;

/// A code of `bits` bits for the longest duration that is not above `nanos`. Zero means unset.
pub(crate) fn encode(nanos: Option<i64>, bits: u32) -> u32 {
    let Some(nanos) = nanos else { return 0 };
    let (millis, most) = (nanos.max(0) / MILLISECOND, (1 << (bits - UNIT_BITS)) - 1);
    let count = |unit: usize| (millis / UNITS[unit]).min(most);
    // Of equals this takes the last, so a duration of zero gets a code that is not zero.
    let unit = (0..UNITS.len()).max_by_key(|&unit| count(unit) * UNITS[unit]);
    unit.map_or(0, |unit| (count(unit) as u32) << UNIT_BITS | unit as u32)
}

/// In nanoseconds.
pub(crate) fn decode(code: u32) -> Option<i64> {
    let millis = i64::from(code >> UNIT_BITS) * UNITS[code as usize % UNITS.len()];
    (code != 0).then(|| millis.checked_mul(MILLISECOND).unwrap_or(NEVER))
}
