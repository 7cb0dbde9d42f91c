//! Why a trace could not be read.

use std::collections::TryReserveError;
use std::io;

use super::left_out::LeftOut;
use super::{Column, Delimiter, Format, MAX_LINE, thousands};

#[derive(Debug, thiserror::Error)]
#[error("{}{problem}", line.map(|line| format!("line {line}: ")).unwrap_or_default())]
pub(crate) struct Error {
    /// Counted from 1.
    pub(crate) line: Option<u64>,
    pub(crate) problem: Problem,
}

/// Text from the log is already quoted and escaped.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Problem {
    #[error("{0}")]
    Io(io::Error),
    #[error("this is {0}; convert it to text, plain or packed with gzip or zstd")]
    OtherFormat(&'static str),
    #[error("this is binary data, not text (it has the byte {0:#04x})")]
    Binary(u8),
    #[error("the UTF-16 text is cut off within a character")]
    CutOffCharacter,
    #[error("the line is longer than the limit of {} MiB", MAX_LINE >> 20)]
    LineTooLong,
    #[error("the trace is too large to hold in memory; use --sample")]
    TooLarge,

    #[error("the trace is empty: it has no requests")]
    Empty,
    #[error("the chosen column is empty in every row")]
    EmptyColumn,
    #[error("the size column is empty in every row")]
    EmptySizeColumn,
    #[error("no line is a request: {0}")]
    AllLeftOut(LeftOut),
    #[error("the trace has writes but no reads, so nothing can hit")]
    NoReads,
    #[error("the sample has no reads; raise --sample-rate")]
    EmptySample,

    #[error("a quote opens here and is not closed; is the file cut off?")]
    UnclosedQuote,
    #[error("text follows a closing quote; a quote inside quotes must be doubled")]
    TextAfterQuote,
    #[error(
        "there is no column {wanted}: split at {delimiter}, the row has only {found} \
         (see --delimiter and --skip)"
    )]
    TooFewColumns {
        found: usize,
        wanted: usize,
        delimiter: Delimiter,
    },
    #[error("the file is cut off: its last row has {found} of {expected} columns")]
    CutOffRow { found: usize, expected: usize },
    #[error("no header has a column named {name:?}; the first line is {first_line}")]
    NoSuchColumn { name: String, first_line: String },
    #[error("there is no column {column}; choose among {}", known.join(", "))]
    UnknownColumn { column: Column, known: Vec<String> },
    #[error("several columns are named {0:?}; choose one by its number, with --header")]
    RepeatedColumn(String),
    #[error("--ttl {0} means column {0}, and there is none; for seconds, write --ttl {0}s")]
    NoTtlColumn(usize),

    #[error("this is not the {format} format, and nor are most lines: {line}")]
    WrongFormat { format: Format, line: String },
    #[error("the file is cut off: its last line is not complete")]
    CutOffLine,
    #[error("the file is cut off, or is not oracle-general: its last record has {0} of 24 bytes")]
    CutOffRecord(usize),
    #[error("this is text, and oracle-general is a binary format")]
    NotBinary,
    #[error("no line has the field {path:?}; the first line is {first_line}")]
    NoSuchField { path: String, first_line: String },

    #[error(
        "{0} is not a size; write whole bytes with no mark between thousands, or give a unit as in \
         1.5KiB (if this is a header, use --header)"
    )]
    BadSize(String),
    #[error(
        "{0} is not a clear TTL; write seconds with no mark between thousands, or give a unit as \
         in 1.5s or 5m (if this is a header, use --header)"
    )]
    BadTtl(String),
    #[error(
        "{0} is not a date and time in a known spelling; see --time-format (if this is a header, \
         use --header)"
    )]
    BadTime(String),
    #[error(
        "the date {0} is ambiguous: the day or the month may come first; say which, as in \
         --time-format '%d/%m/%Y %H:%M:%S'"
    )]
    AmbiguousDate(String),
    #[error(
        "the time {0} is ambiguous; give its unit, as in --time-format s, ms or days, or its \
         spelling, as in --time-format '%Y%m%d%H%M%S'"
    )]
    AmbiguousNumber(String),
    #[error("a TTL needs the time of each request, and this trace has none; see --time")]
    TtlWithoutTime,
    #[error("the times run backwards; put the oldest line first, as `tac` would")]
    NewestFirst,
    #[error(
        "the time is over 5 minutes before an earlier line's (such lines: {}); sort the lines by \
         time, and name files from the oldest to the newest",
        thousands(*late)
    )]
    OutOfOrder { late: u64 },
}

impl Problem {
    pub(super) fn at(self, line: u64) -> Error {
        Error {
            line: Some(line),
            problem: self,
        }
    }

    /// Whoever writes `--ttl 60` most likely means seconds.
    pub(super) fn of_ttl_column(self) -> Problem {
        match self {
            Problem::UnknownColumn {
                column: Column::Number(number),
                ..
            } => Problem::NoTtlColumn(number.get()),
            other => other,
        }
    }
}

impl From<TryReserveError> for Problem {
    fn from(_: TryReserveError) -> Self {
        Problem::TooLarge
    }
}

impl From<Problem> for Error {
    fn from(problem: Problem) -> Self {
        Error {
            line: None,
            problem,
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Problem::Io(error).into()
    }
}
