//! Sizes, TTLs and operations, as a table's cells spell them.

use std::str::FromStr;

use bytesize::ByteSize;
use jiff::{Span, SpanRelativeTo};

use super::{MICROS_PER_SECOND, Op, Problem, Ttl, excerpt};

/// What logs and exports write for "no value".
pub(super) fn is_blank(cell: &[u8]) -> bool {
    let blanks: [&[u8]; 6] = [b"", b"-", b"null", b"NA", b"N/A", br"\N"];
    blanks.iter().any(|blank| cell.eq_ignore_ascii_case(blank))
}

pub(super) fn number<T: FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// Whole bytes, or a number with a unit.
pub(super) fn size(cell: &[u8]) -> Result<Option<u64>, Problem> {
    if is_blank(cell) {
        return Ok(None);
    }
    // `1.000` may be a thousand, but `1.0` and `1.00` are how exports write a whole number.
    let zeros: [&[u8]; 4] = [b".0", b".00", b",0", b",00"];
    let whole = zeros.iter().find_map(|zeros| cell.strip_suffix(*zeros));
    let with_unit = || {
        let has_unit = cell.last()?.eq_ignore_ascii_case(&b'b');
        number::<ByteSize>(cell).filter(|_| has_unit)
    };
    let with_exponent = || {
        let size = number::<f64>(cell).filter(|size| *size >= 0.0 && size.fract() == 0.0)?;
        cell.iter()
            .any(|byte| b"eE".contains(byte))
            .then_some(size as u64)
    };
    let size = number(whole.unwrap_or(cell)).or_else(with_exponent);
    match size.or_else(|| Some(with_unit()?.as_u64())) {
        Some(size) => Ok(Some(size)),
        None => Err(Problem::BadSize(excerpt(cell))),
    }
}

/// Seconds, or a duration with units. -1 is Redis's word for "never".
pub(super) fn ttl(cell: &[u8]) -> Result<Ttl, Problem> {
    if is_blank(cell) {
        return Ok(Ttl::UNSTATED);
    }
    if cell == b"-1" {
        return Ok(Ttl::NEVER);
    }
    // With exactly three digits after it, the mark may group thousands.
    let is_ambiguous = matches!(cell, [b'1'..=b'9', .., b'.', _, _, _] if cell.len() <= 7);
    seconds(cell)
        .filter(|_| !is_ambiguous)
        .or_else(|| duration(str::from_utf8(cell).ok()?))
        .ok_or_else(|| Problem::BadTtl(excerpt(cell)))
}

/// A number of seconds, which may have a fraction.
pub(super) fn seconds(text: &[u8]) -> Option<Ttl> {
    let seconds = number::<f64>(text).filter(|&seconds| seconds >= 0.0)?;
    let micros = (seconds * MICROS_PER_SECOND as f64).round();
    Some(Ttl::from_micros(micros as u64))
}

/// Such as `60s`, `5m`, `1h30m` or `7d`.
pub(super) fn duration(text: &str) -> Option<Ttl> {
    let span: Span = text.parse().ok()?;
    let duration = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
    u64::try_from(duration.as_micros())
        .ok()
        .map(Ttl::from_micros)
}

/// `None` for an operation that a cache does not see.
pub(super) fn op(cell: &[u8]) -> Option<Op> {
    const WORDS: [(Op, &[&str]); 5] = [
        (Op::Read, &["get", "gets", "read", "r", "lookup", "query"]),
        (
            Op::Write,
            &[
                "set", "put", "write", "w", "insert", "update", "store", "cas",
            ],
        ),
        (Op::Add, &["add"]),
        (Op::Replace, &["replace"]),
        (
            Op::Delete,
            &["delete", "del", "remove", "purge", "invalidate"],
        ),
    ];
    let is_cell = |word: &&str| cell.eq_ignore_ascii_case(word.as_bytes());
    let found = WORDS.iter().find(|(_, words)| words.iter().any(is_cell));
    found.map(|&(op, _)| op)
}
