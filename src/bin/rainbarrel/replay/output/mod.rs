//! The results: as tables, JSON lines, a plot or a page.

mod chart;
mod code;
mod curves;
mod json;
mod report;
mod subject;
mod text;

use std::io::{self, Write};

pub(super) use curves::plot;
pub(super) use report::report;
pub(super) use subject::Subject;

use super::Error;
use super::answer::Answer;
use super::outcome::Outcome;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    /// Four columns, which scripts rely on.
    Basic,
    /// With the causes of misses, and whatever else the trace and the options give.
    Full,
    Json,
}

/// Writes to standard output as results come, and keeps the first error for the end.
pub(super) struct Printer<'a> {
    subject: &'a Subject<'a>,
    style: Style,
    result: io::Result<()>,
}

impl<'a> Printer<'a> {
    pub(super) fn new(subject: &'a Subject<'a>, style: Style) -> Self {
        Printer {
            subject,
            style,
            result: Ok(()),
        }
    }

    pub(super) fn heading(&mut self) {
        if self.style != Style::Json {
            self.print(text::heading(self.subject, self.style));
        }
    }

    pub(super) fn row(&mut self, outcome: &Outcome) {
        self.print(match self.style {
            Style::Json => json::row(self.subject, outcome),
            style => text::row(self.subject, style, outcome),
        });
    }

    pub(super) fn answer(&mut self, answer: &Answer) {
        self.print(match self.style {
            Style::Json => json::searches(self.subject, answer),
            _ => text::answer(self.subject, answer),
        });
    }

    fn print(&mut self, lines: String) {
        if self.result.is_ok() {
            self.result = io::stdout().write_all(lines.as_bytes());
        }
    }

    pub(super) fn has_failed(&self) -> bool {
        self.result.is_err()
    }

    pub(super) fn finish(self) -> Result<(), Error> {
        self.result.map_err(Error::Output)
    }
}
