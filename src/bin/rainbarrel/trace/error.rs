//! Why a trace could not be read.

use std::{fmt, io};

use super::{Delimiter, MAX_LINE};

#[derive(Debug)]
pub(crate) struct Error {
    /// Counted from 1.
    pub(crate) line: Option<u64>,
    pub(crate) problem: Problem,
}

#[derive(Debug)]
pub(crate) enum Problem {
    Io(io::Error),
    Empty,
    EmptyColumn,
    /// The name of a format that is not text or gzip.
    OtherFormat(&'static str),
    /// A byte that text does not hold.
    Binary(u8),
    LineTooLong,
    TooLarge,
    UnclosedQuote,
    TextAfterQuote,
    TooFewColumns {
        found: usize,
        wanted: usize,
        delimiter: Delimiter,
    },
    CutOffRow {
        found: usize,
        expected: usize,
    },
    NoSuchColumn {
        name: String,
        first_line: String,
    },
    RepeatedColumn(String),
}

impl Problem {
    pub(super) fn at(self, line: u64) -> Error {
        Error {
            line: Some(line),
            problem: self,
        }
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

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        match &self.problem {
            Problem::Io(error) => write!(f, "{error}"),
            Problem::Empty => write!(f, "the trace is empty: it has no requests"),
            Problem::EmptyColumn => write!(f, "the chosen column is empty in every row"),
            Problem::OtherFormat(format) => {
                write!(f, "this is {format}; convert it to plain or gzipped text")
            }
            Problem::Binary(byte) => write!(
                f,
                "this is binary data, not text (it has the byte {byte:#04x})"
            ),
            Problem::LineTooLong => write!(
                f,
                "the line is longer than the limit of {} MiB",
                MAX_LINE >> 20
            ),
            Problem::TooLarge => write!(
                f,
                "the trace is too large to hold in memory; replay a part of it"
            ),
            Problem::UnclosedQuote => write!(
                f,
                "a quote opens here and is not closed; is the file cut off?"
            ),
            Problem::TextAfterQuote => write!(
                f,
                "text follows a closing quote; a quote inside quotes must be doubled"
            ),
            Problem::TooFewColumns {
                found,
                wanted,
                delimiter,
            } => write!(
                f,
                "there is no column {wanted}: split at {delimiter}, the row has only {found} \
                 (see --delimiter and --skip)"
            ),
            Problem::CutOffRow { found, expected } => {
                write!(
                    f,
                    "the file is cut off: its last row has {found} of {expected} columns"
                )
            }
            Problem::NoSuchColumn { name, first_line } => {
                write!(
                    f,
                    "no header has a column named {name:?}; the first line is {first_line}"
                )
            }
            Problem::RepeatedColumn(name) => {
                write!(
                    f,
                    "several columns are named {name:?}; choose one by its number, with --header"
                )
            }
        }
    }
}
