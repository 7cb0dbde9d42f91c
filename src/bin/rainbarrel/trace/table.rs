//! Reads the rows of CSV, TSV or a whitespace-separated log.

use super::fields::{Delimiter, Row};
use super::lines::Lines;
use super::preamble::{Preamble, header_of, is_comment};
use super::record::Recorder;
use super::{Column, Columns, Error, Layout, PREVIEW, Problem, Request, Rows, thousands};

pub(super) fn read(
    lines: &mut Lines,
    key: &Columns,
    layout: &Layout,
    recorder: &mut Recorder,
) -> Result<(), Error> {
    let preview = lines.preview(PREVIEW)?;
    if preview.is_empty() {
        return Ok(());
    }
    let preamble = Preamble::of(&preview, key, layout)?;
    if let Some(last) = &preamble.last_line {
        while lines.advance()? && lines.current() != last {}
    }
    let (header, width) = header_of(preamble.header.as_deref(), preamble.delimiter);
    let mut rows = Rows::new(&layout.selection, &header, recorder)?;
    let mut table = Table {
        delimiter: preamble.delimiter,
        header_is_next: layout.header && preamble.header.is_none(),
        header: preamble.header,
        width,
        has_comments: preamble.has_comments,
        narrowest: None,
        misfits: None,
    };

    let (mut row, wanted) = (Row::default(), rows.width());
    while let Some(line) = table.next_row(lines, &mut row)? {
        if row.len() < wanted {
            return Err(too_narrow(&row, wanted, table.delimiter, layout).at(line));
        }
        let is_first = rows.recorder.is_empty();
        rows.push(&row, Request::default(), line)?;
        if is_first && !rows.recorder.is_empty() {
            let (delimiter, key) = (table.delimiter, rows.show_key(&row));
            rows.recorder.note(format!(
                "Rows were split at {delimiter}. The first key is {key}."
            ));
        }
    }
    if let (Some(Misfits { line, found, count }), Some(width)) = (table.misfits, table.width) {
        recorder.note(format!(
            "Warning: line {line} has {found} columns, not {width}, so its values may be in the \
             wrong columns. Such rows: {}.",
            thousands(count)
        ));
    }
    Ok(())
}

fn too_narrow(row: &Row, wanted: usize, delimiter: Delimiter, layout: &Layout) -> Problem {
    match layout.selection.ttl_column() {
        Some(Column::Number(number)) if number.get() == wanted => Problem::NoTtlColumn(wanted),
        _ => Problem::TooFewColumns {
            found: row.len(),
            wanted,
            delimiter,
        },
    }
}

struct Table {
    delimiter: Delimiter,
    /// Left out wherever it comes again, as it does in files that were joined.
    header: Option<Vec<u8>>,
    header_is_next: bool,
    /// The number of fields in the header, or else in the first row.
    width: Option<usize>,
    has_comments: bool,
    narrowest: Option<usize>,
    misfits: Option<Misfits>,
}

/// Rows that are not as wide as the table: the first, and how many.
struct Misfits {
    line: u64,
    found: usize,
    count: u64,
}

impl Table {
    /// Reads the next row of data, and returns the number of its first line.
    fn next_row(&mut self, lines: &mut Lines, row: &mut Row) -> Result<Option<u64>, Error> {
        while lines.advance()? {
            let (line, number) = (lines.current(), lines.number());
            if self.has_comments && is_comment(line) || self.header.as_deref() == Some(line) {
                continue;
            }
            let as_header = self.header_is_next.then(|| line.to_vec());
            self.split(lines, row).map_err(|error| Error {
                line: error.line.or(Some(number)),
                ..error
            })?;
            if row.fields().all(<[u8]>::is_empty) {
                continue;
            }
            self.width.get_or_insert(row.len());
            if self.header_is_next {
                (self.header, self.header_is_next) = (as_header, false);
                continue;
            }
            // The lines of a log have any number of words.
            if self.delimiter != Delimiter::Whitespace {
                self.check_width(row.len(), number, lines.is_terminated())?;
            }
            return Ok(Some(number));
        }
        Ok(None)
    }

    fn check_width(&mut self, found: usize, line: u64, is_terminated: bool) -> Result<(), Error> {
        let expected = *self.narrowest.get_or_insert(found);
        if found < expected && !is_terminated {
            return Err(Problem::CutOffRow { found, expected }.at(line));
        }
        self.narrowest = Some(found.min(expected));
        if self.width != Some(found) {
            let first = Misfits {
                line,
                found,
                count: 0,
            };
            self.misfits.get_or_insert(first).count += 1;
        }
        Ok(())
    }

    /// Splits the row that starts on the current line.
    fn split(&self, lines: &mut Lines, row: &mut Row) -> Result<(), Error> {
        split_at(self.delimiter, lines, row)?;
        // A log's quotes are plain text, but a spreadsheet's can hide a tab or a line break. Only
        // then is the row of the wrong width.
        let misfit = self.width.is_some_and(|width| width != row.len());
        if misfit
            && self.delimiter == Delimiter::Tab
            && row.fields().any(|field| field.starts_with(b"\""))
        {
            split_at(Delimiter::Byte(b'\t'), lines, row)?;
        }
        Ok(())
    }
}

fn split_at(delimiter: Delimiter, lines: &mut Lines, row: &mut Row) -> Result<(), Error> {
    row.clear();
    while !row.feed(lines.current(), delimiter)? {
        if !lines.advance()? {
            return Err(Problem::UnclosedQuote.into());
        }
    }
    Ok(())
}
