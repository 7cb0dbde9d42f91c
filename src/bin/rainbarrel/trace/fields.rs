//! Splits a row into fields.
//!
//! The `csv` crate takes an unclosed quote as a field that runs to the end of the file, which would
//! turn a damaged trace into a shorter one without a word.

use std::fmt;
use std::str::FromStr;

use super::select::Cells;
use super::{MAX_LINE, Problem};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Delimiter {
    /// Runs of spaces and tabs, as awk splits. Quotes mean nothing.
    Whitespace,
    /// Each tab. Quotes around a whole field are dropped.
    Tab,
    /// Each such byte outside quotes, as in CSV.
    Byte(u8),
}

impl FromStr for Delimiter {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.as_bytes() {
            b"whitespace" | b"space" | b" " => Ok(Delimiter::Whitespace),
            b"tab" | b"\t" | br"\t" => Ok(Delimiter::Tab),
            b"comma" => Ok(Delimiter::Byte(b',')),
            b"semicolon" => Ok(Delimiter::Byte(b';')),
            &[byte] if byte.is_ascii_punctuation() && byte != b'"' => Ok(Delimiter::Byte(byte)),
            _ => Err("expected comma, semicolon, tab, whitespace or one punctuation mark"),
        }
    }
}

impl fmt::Display for Delimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Delimiter::Whitespace => f.write_str("whitespace"),
            Delimiter::Tab => f.write_str("tabs"),
            Delimiter::Byte(b',') => f.write_str("commas"),
            Delimiter::Byte(b';') => f.write_str("semicolons"),
            Delimiter::Byte(byte) => write!(f, "'{}'", char::from(byte)),
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    FieldStart,
    Bare,
    Quoted,
    /// A quote within quotes: the end of the field, or the first of a doubled pair.
    Quote,
    AfterQuotes,
}

/// The fields of one row, whose quotes may span lines.
#[derive(Clone, Default)]
pub(super) struct Row {
    text: Vec<u8>,
    /// Where in `text` each field ends.
    ends: Vec<usize>,
    state: State,
    /// A quote stood within an unquoted field, as if the row had been split at the wrong mark.
    pub(super) has_stray_quote: bool,
}

impl Row {
    /// One line as a row, if it is one.
    pub(super) fn of_line(line: &[u8], delimiter: Delimiter) -> Option<Row> {
        let mut row = Row::default();
        row.feed(line, delimiter).ok()?.then_some(row)
    }

    pub(super) fn clear(&mut self) {
        self.text.clear();
        self.ends.clear();
        self.state = State::FieldStart;
        self.has_stray_quote = false;
    }

    pub(super) fn len(&self) -> usize {
        self.ends.len()
    }

    /// A field, without the whitespace around it.
    pub(super) fn field(&self, index: usize) -> Option<&[u8]> {
        let end = *self.ends.get(index)?;
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        Some(self.text[start..end].trim_ascii())
    }

    pub(super) fn fields(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).filter_map(|index| self.field(index))
    }

    /// Adds a line. Returns whether the row is complete, or needs the next line too.
    pub(super) fn feed(&mut self, line: &[u8], delimiter: Delimiter) -> Result<bool, Problem> {
        match delimiter {
            Delimiter::Whitespace => {
                let words = line
                    .split(u8::is_ascii_whitespace)
                    .filter(|word| !word.is_empty());
                words.for_each(|word| self.push(word));
            }
            Delimiter::Tab => {
                for field in line.split(|&byte| byte == b'\t') {
                    match field {
                        [b'"', inner @ .., b'"'] => self.push(inner),
                        _ => self.push(field),
                    }
                }
            }
            Delimiter::Byte(separator) => return self.feed_csv(line, separator),
        }
        Ok(true)
    }

    fn push(&mut self, field: &[u8]) {
        self.text.extend_from_slice(field);
        self.ends.push(self.text.len());
    }

    fn feed_csv(&mut self, line: &[u8], separator: u8) -> Result<bool, Problem> {
        use State::*;
        for &byte in line {
            self.state = match (self.state, byte) {
                (Quoted, b'"') => Quote,
                (Quoted, _) | (Quote, b'"') => {
                    self.text.push(byte);
                    Quoted
                }
                _ if byte == separator => {
                    self.ends.push(self.text.len());
                    FieldStart
                }
                (FieldStart, b'"') => Quoted,
                (FieldStart, b' ' | b'\t') => FieldStart,
                (Quote | AfterQuotes, b' ' | b'\t') => AfterQuotes,
                (Quote | AfterQuotes, _) => return Err(Problem::TextAfterQuote),
                (FieldStart | Bare, _) => {
                    self.has_stray_quote |= byte == b'"';
                    self.text.push(byte);
                    Bare
                }
            };
        }
        if self.state != Quoted {
            self.ends.push(self.text.len());
            return Ok(true);
        }
        self.text.push(b'\n');
        if self.text.len() + self.ends.len() > MAX_LINE {
            Err(Problem::UnclosedQuote)
        } else {
            Ok(false)
        }
    }
}

impl Cells for Row {
    fn cell(&self, index: usize) -> &[u8] {
        self.field(index).unwrap_or_default()
    }
}
