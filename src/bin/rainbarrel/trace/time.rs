//! Times, as logs spell them. Only the differences between them matter, so one without a zone
//! counts as UTC.

use std::ops::Range;
use std::str::FromStr;

use jiff::civil::{self, Date};
use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::Offset;

use super::{MICROS_PER_SECOND, Problem, cells, excerpt};

const NANOS_PER_SECOND: i128 = 1_000_000_000;
const MICROS_PER_DAY: i64 = 86_400 * MICROS_PER_SECOND as i64;
/// The flag's word for a unit, its name, and its length in nanoseconds.
const UNITS: [(&str, &str, i128); 5] = [
    ("s", "seconds", NANOS_PER_SECOND),
    ("ms", "milliseconds", 1_000_000),
    ("us", "microseconds", 1_000),
    ("ns", "nanoseconds", 1),
    ("days", "days", 86_400 * NANOS_PER_SECOND),
];
/// A larger number is not seconds.
const MAX_SECONDS: i128 = 10_000_000_000;
/// The years 1998 to 2128. A large number is taken in the unit that puts it here.
const PLAUSIBLE_SECONDS: Range<i128> = 900_000_000..5_000_000_000;

/// The years 2010 to 2050, as a spreadsheet counts days.
const SPREADSHEET_DAYS: Range<i128> = 40_179..54_789;

const DATES: [&str; 14] = [
    "%Y-%m-%d",
    "%d/%b/%Y",
    "%d-%b-%Y",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d.%m.%Y",
    "%d %b %Y",
    "%d %B %Y",
    "%b %d, %Y",
    "%B %d, %Y",
    "%b %d %Y",
    "%B %d %Y",
    "%Y%m%d",
    "%b %d",
];
/// Day first, and month first.
const AMBIGUOUS_DATES: [[&str; 2]; 2] = [["%d/%m/%Y", "%m/%d/%Y"], ["%d-%m-%Y", "%m-%d-%Y"]];

#[derive(Clone, Debug)]
pub(crate) enum TimeFormat {
    /// A number of units of this many nanoseconds.
    Unit(i128),
    /// As `strptime` takes it.
    Pattern(String),
}

impl FromStr for TimeFormat {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match UNITS.iter().find(|unit| unit.0 == text) {
            Some(&(_, _, nanos)) => Ok(TimeFormat::Unit(nanos)),
            None if text.contains('%') => Ok(TimeFormat::Pattern(text.to_owned())),
            None => Err("expected s, ms, us, ns, days, or a pattern such as '%d/%m/%Y %H:%M:%S'"),
        }
    }
}

pub(super) struct TimeParser<'a> {
    format: Option<&'a TimeFormat>,
    /// Neighbouring lines often have the same time.
    last: Option<(Vec<u8>, i64)>,
    /// The spelling of the last date, which is tried first.
    date_pattern: &'static str,
    guessed_unit: Option<&'static str>,
    yearless: Yearless,
}

impl<'a> TimeParser<'a> {
    pub(super) fn new(format: Option<&'a TimeFormat>) -> Self {
        TimeParser {
            format,
            last: None,
            date_pattern: DATES[0],
            guessed_unit: None,
            yearless: Yearless::default(),
        }
    }

    /// The unit of the numbers, if it was guessed and is not seconds.
    pub(super) fn guessed_unit(&self) -> Option<&'static str> {
        self.guessed_unit
    }

    /// Microseconds since an origin that depends only on the spelling.
    pub(super) fn parse(&mut self, text: &[u8]) -> Result<i64, Problem> {
        if let Some((last_text, time)) = &self.last
            && last_text == text
        {
            return Ok(*time);
        }
        let time = match self.format {
            Some(&TimeFormat::Unit(unit)) => billionths(text).and_then(|count| micros(count, unit)),
            Some(TimeFormat::Pattern(pattern)) => self.by_pattern(pattern, text),
            None => self.guess(text)?,
        };
        let time = time.ok_or_else(|| Problem::BadTime(excerpt(text)))?;
        let last = self.last.get_or_insert_default();
        text.clone_into(&mut last.0);
        last.1 = time;
        Ok(time)
    }

    fn by_pattern(&mut self, pattern: &str, text: &[u8]) -> Option<i64> {
        let parsed = BrokenDownTime::parse(pattern, text).ok()?;
        if let Ok(timestamp) = parsed.to_timestamp() {
            return Some(timestamp.as_microsecond());
        }
        Some(self.midnight(&parsed)? + since_midnight(&parsed)?)
    }

    fn guess(&mut self, text: &[u8]) -> Result<Option<i64>, Problem> {
        let bare = text.strip_prefix(b"[").unwrap_or(text);
        let bare = bare.strip_suffix(b"]").unwrap_or(bare);
        if let Some(count) = billionths(bare) {
            return self.guess_unit(bare, count);
        }
        let bare = without_weekday(bare);
        for pattern in [self.date_pattern].into_iter().chain(DATES) {
            if let Some((date, time)) = split(pattern, bare) {
                self.date_pattern = pattern;
                return Ok(self.midnight(&date).map(|midnight| midnight + time));
            }
        }
        for patterns in AMBIGUOUS_DATES {
            // Once a date has shown the order, it holds for the rest.
            if patterns.contains(&self.date_pattern) {
                break;
            }
            let (date, time) = match patterns.map(|pattern| split(pattern, bare)) {
                [None, None] => continue,
                [Some(first), Some(_)] if first.0.day() == first.0.month() => first,
                [Some(_), Some(_)] => return Err(Problem::AmbiguousDate(excerpt(text))),
                [Some(only), None] => {
                    self.date_pattern = patterns[0];
                    only
                }
                [None, Some(only)] => {
                    self.date_pattern = patterns[1];
                    only
                }
            };
            return Ok(self.midnight(&date).map(|midnight| midnight + time));
        }
        Ok(None)
    }

    fn guess_unit(&mut self, text: &[u8], count: i128) -> Result<Option<i64>, Problem> {
        let is_date = |date: Date| (1990..2100).contains(&date.year());
        let may_be_a_date = || text.len() == 8 && Date::strptime("%Y%m%d", text).is_ok_and(is_date);
        let whole = count / NANOS_PER_SECOND;
        if self.last.is_none() && (SPREADSHEET_DAYS.contains(&whole) || may_be_a_date()) {
            return Err(Problem::AmbiguousNumber(excerpt(text)));
        }
        if whole < MAX_SECONDS {
            return Ok(micros(count, NANOS_PER_SECOND));
        }
        let &(_, name, unit) = (UNITS.iter())
            .find(|unit| PLAUSIBLE_SECONDS.contains(&(whole * unit.2 / NANOS_PER_SECOND)))
            .ok_or_else(|| Problem::AmbiguousNumber(excerpt(text)))?;
        self.guessed_unit = Some(name);
        Ok(micros(count, unit))
    }

    fn midnight(&mut self, parsed: &BrokenDownTime) -> Option<i64> {
        if parsed.year().is_none() {
            return Some(self.yearless.day(parsed.month()?, parsed.day()?)? * MICROS_PER_DAY);
        }
        let midnight = parsed.to_date().ok()?.to_datetime(civil::Time::midnight());
        Some(Offset::UTC.to_timestamp(midnight).ok()?.as_microsecond())
    }
}

/// Unix seconds, with or without a fraction, in microseconds.
pub(super) fn unix_seconds(text: &[u8]) -> Option<i64> {
    micros(billionths(text)?, NANOS_PER_SECOND)
}

/// A decimal number, times 10⁹. A float would lose the last digits of a Unix time.
fn billionths(text: &[u8]) -> Option<i128> {
    let mark = text.iter().position(|byte| !byte.is_ascii_digit());
    let (whole, rest) = text.split_at(mark.unwrap_or(text.len()));
    let fraction = match rest {
        [] => rest,
        // `1,234` may be a thousand.
        [b',', _, _, _] if whole.len() <= 3 => return None,
        [b'.' | b',', fraction @ ..] if fraction.iter().all(u8::is_ascii_digit) => fraction,
        _ => return None,
    };
    let digits = fraction.iter().chain(&[b'0'; 9]).take(9);
    let whole = i128::from(cells::number::<u64>(whole)?);
    Some(digits.fold(whole, |sum, digit| 10 * sum + i128::from(digit - b'0')))
}

fn micros(billionths: i128, unit_nanos: i128) -> Option<i64> {
    i64::try_from(billionths.checked_mul(unit_nanos)? / (1_000 * NANOS_PER_SECOND)).ok()
}

fn without_weekday(text: &[u8]) -> &[u8] {
    let weekdays = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];
    match text.iter().position(|&byte| byte == b' ') {
        Some(space) if weekdays.iter().any(|day| text.starts_with(day.as_bytes())) => {
            text[space..].trim_ascii()
        }
        _ => text,
    }
}

/// A date in this pattern, and the microseconds from its midnight in UTC to the time that follows.
fn split(date_pattern: &str, text: &[u8]) -> Option<(BrokenDownTime, i64)> {
    let (date, length) = BrokenDownTime::parse_prefix(date_pattern, text).ok()?;
    // `%Y` also takes the 26 of `01.02.26`.
    if date.year().is_some_and(|year| year < 1900) {
        return None;
    }
    match &text[length..] {
        [] => Some((date, 0)),
        [b'T' | b't' | b' ' | b':' | b',' | b'_' | b'-', rest @ ..] => {
            Some((date, time_of_day(rest.trim_ascii())?))
        }
        _ => None,
    }
}

fn time_of_day(text: &[u8]) -> Option<i64> {
    // Java and Python put a comma before the milliseconds.
    let text = str::from_utf8(text).ok()?.replacen(',', ".", 1);
    let has_half_day = ["AM", "PM", "am", "pm"]
        .iter()
        .any(|half| text.contains(half));
    let patterns: &[&str] = match has_half_day {
        true => &["%I:%M:%S%.f %p", "%I:%M %p"],
        false => &["%H:%M:%S%.f", "%H:%M", "%H%M%S%.f"],
    };
    let parse = |pattern: &&str| BrokenDownTime::parse_prefix(pattern, &text).ok();
    let (time, length) = patterns.iter().find_map(parse)?;
    Some(since_midnight(&time)? - offset(text.get(length..)?.trim())?)
}

fn since_midnight(parsed: &BrokenDownTime) -> Option<i64> {
    let since = parsed
        .to_time()
        .ok()?
        .duration_since(civil::Time::midnight());
    i64::try_from(since.as_micros()).ok()
}

/// How far a zone is ahead of UTC, in microseconds. A zone's name alone counts as 0, and so does
/// the year at the end of `Jan 1 00:00:00 2026`.
fn offset(zone: &str) -> Option<i64> {
    let zone = zone.trim_start_matches(|c: char| c.is_ascii_alphabetic() || c == ' ');
    if !zone.starts_with(['+', '-']) {
        return (zone.is_empty() || zone.len() == 4 && zone.parse::<u16>().is_ok()).then_some(0);
    }
    let parse = |pattern| BrokenDownTime::parse_prefix(pattern, zone).ok();
    let (parsed, _) = ["%z", "%:::z"].into_iter().find_map(parse)?;
    Some(i64::from(parsed.offset()?.seconds()) * MICROS_PER_SECOND as i64)
}

/// Counts days in a log whose dates have no year, as syslog's do.
#[derive(Default)]
struct Yearless {
    /// The first day of the year that the log is in.
    new_year: i64,
    last_month: Option<i8>,
    /// A year is a leap year only if the log shows its 29 February.
    is_leap: bool,
}

impl Yearless {
    fn day(&mut self, month: i8, day: i8) -> Option<i64> {
        let mut new_year = self.new_year;
        match self.last_month.map_or(0, |last| month - last) {
            // A straggler from last December.
            11 => new_year -= 365,
            ..=-7 => {
                new_year += 365 + i64::from(std::mem::take(&mut self.is_leap));
                (self.new_year, self.last_month) = (new_year, Some(month));
            }
            _ => self.last_month = Some(month),
        }
        self.is_leap |= (month, day) == (2, 29);
        let like_year = if self.is_leap { 2000 } else { 2001 };
        Some(new_year + i64::from(Date::new(like_year, month, day).ok()?.day_of_year()))
    }
}
