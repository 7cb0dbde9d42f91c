//! Capacities and shares: how they are typed and shown.

use std::str::FromStr;

use bytesize::ByteSize;

use crate::trace::thousands;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Unit {
    Entries,
    Bytes,
}

impl Unit {
    /// What an entry of this size counts toward the capacity.
    pub(super) fn weight(self, size: u32) -> u32 {
        match self {
            Unit::Entries => 1,
            Unit::Bytes => size,
        }
    }

    pub(super) fn show(self, amount: u64) -> String {
        match self {
            Unit::Entries => thousands(amount),
            Unit::Bytes => ByteSize(amount).to_string().replace(".0 ", " "),
        }
    }

    /// For a sentence, where no heading gives the unit.
    pub(super) fn show_in_full(self, amount: u64) -> String {
        match self {
            Unit::Entries => counted(amount, "entry", "entries"),
            Unit::Bytes => self.show(amount),
        }
    }

    /// Round numbers from a small share of `most` upward, and then `most`.
    pub(super) fn round_numbers_up_to(self, most: u64) -> Vec<u64> {
        let round_numbers: Vec<u64> = match self {
            Unit::Entries => (0..18)
                .flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)))
                .collect(),
            Unit::Bytes => (0..63).map(|power| 1 << power).collect(),
        };
        // A few huge entries can make most of the bytes, and leave the curve flat for long.
        let least = most / if self == Unit::Bytes { 1_000 } else { 200 };
        let range = least..=most.saturating_mul(4) / 5;
        let within = round_numbers.into_iter().filter(|n| range.contains(n));
        within.chain([most]).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Capacity {
    pub(super) amount: u64,
    pub(super) unit: Unit,
    /// It is in entries, but was written as other programs write bytes: `512M`.
    pub(super) may_mean_bytes: bool,
}

impl FromStr for Capacity {
    type Err = &'static str;

    fn from_str(typed: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str =
            "expected a whole number of entries, such as 500, 20k or 1m, or bytes, such as 512MiB";
        let text = typed.trim().replace('_', "").to_ascii_lowercase();
        if matches!(text.as_bytes(), [b'0', b'0'..=b'9', ..]) {
            return Err("a comma separates capacities; write ten thousand as 10000 or 10k");
        }
        if text.ends_with('b') {
            let bytes: Option<ByteSize> = text
                .parse()
                .ok()
                .filter(|&bytes| bytes < ByteSize(u64::MAX));
            return Ok(Capacity {
                amount: bytes.ok_or(EXPECTED)?.as_u64(),
                unit: Unit::Bytes,
                may_mean_bytes: false,
            });
        }
        let suffixes = [('k', 1_000), ('m', 1_000_000)];
        let scaled = suffixes
            .into_iter()
            .find_map(|(suffix, scale)| Some((text.strip_suffix(suffix)?, scale)));
        let (digits, scale) = scaled.unwrap_or((&text, 1));
        let number: u64 = digits.parse().map_err(|_| EXPECTED)?;
        let is_typical_of_bytes = scale > 1 && number >= 16 && number.is_power_of_two();
        Ok(Capacity {
            amount: number.checked_mul(scale).ok_or(EXPECTED)?,
            unit: Unit::Entries,
            may_mean_bytes: typed.contains(['K', 'M']) || is_typical_of_bytes,
        })
    }
}

/// `90%` or `0.9`: above 0, and up to 1.
pub(super) fn share(text: &str) -> Result<f64, &'static str> {
    let share = match text.trim().strip_suffix('%') {
        Some(percent) => percent.trim().parse().map(|percent: f64| percent / 100.0),
        None => text.trim().parse(),
    };
    let share = share.ok().filter(|&share| share > 0.0 && share <= 1.0);
    share.ok_or("expected a share above 0 and up to 100%, such as 90% or 0.9")
}

pub(super) fn percent(ratio: f64) -> String {
    format!("{:.2}%", 100.0 * ratio)
}

/// A share as the user would type it, with no zeros at the end.
pub(super) fn short_percent(ratio: f64) -> String {
    format!("{}%", (1e8 * ratio).round() / 1e6)
}

pub(super) fn counted(count: u64, one: &str, many: &str) -> String {
    format!(
        "{} {}",
        thousands(count),
        if count == 1 { one } else { many }
    )
}
