//! Takes the keys from one column of CSV, TSV or a whitespace-separated log.

use std::num::NonZeroUsize;
use std::str::FromStr;

use super::fields::{Delimiter, Row};
use super::lines::Lines;
use super::{Error, Keys, Layout, Problem, excerpt};

/// Lines that are searched for the header and the delimiter.
const PREVIEW: usize = 50;
/// In order of preference: commas turn up in other text more often than the first two do.
const DELIMITERS: [Delimiter; 5] = [
    Delimiter::Tab,
    Delimiter::Byte(b';'),
    Delimiter::Byte(b','),
    Delimiter::Byte(b'|'),
    Delimiter::Whitespace,
];

#[derive(Clone, Debug)]
pub(crate) enum Column {
    /// Counted from 1.
    Number(NonZeroUsize),
    /// As the header has it, in either case.
    Name(String),
}

impl FromStr for Column {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        if text.bytes().all(|byte| byte.is_ascii_digit()) {
            text.parse()
                .map(Column::Number)
                .map_err(|_| "expected a name, or a number counted from 1")
        } else {
            Ok(Column::Name(text.to_owned()))
        }
    }
}

pub(super) fn read(
    lines: &mut Lines,
    column: &Column,
    layout: &Layout,
    keys: &mut Keys,
) -> Result<(), Error> {
    let preview = lines.preview(PREVIEW)?;
    let Some(first_line) = preview.first() else {
        return Ok(());
    };
    // A key may start with `#` too, so only a file that opens with a comment has any.
    let opens_with_comment = is_comment(first_line);
    let declared = excel_declaration(first_line);
    let given = layout.delimiter.or(declared);

    let (delimiter, index, header) = match column {
        Column::Number(number) => {
            let mut rows = preview[usize::from(declared.is_some())..].to_vec();
            rows.retain(|line| !(opens_with_comment && is_comment(line)));
            (
                given.unwrap_or_else(|| guess_delimiter(&rows)),
                number.get() - 1,
                None,
            )
        }
        Column::Name(name) => {
            let (delimiter, index, header) = find_header(&preview, name, given)?;
            (delimiter, index, Some(header))
        }
    };
    // Pass over the titles and the header, or over Excel's declaration.
    let last_preamble = header
        .as_deref()
        .or(declared.and(Some(*first_line)))
        .map(<[u8]>::to_vec);
    if let Some(last) = last_preamble {
        while lines.advance()? && lines.current() != last {}
    }
    keys.trace.delimiter = Some(delimiter);
    let header_is_next = layout.header && header.is_none();
    let names = header
        .as_deref()
        .and_then(|line| Row::of_line(without_marker(line), delimiter));
    Rows {
        width: names.map(|names| names.len()),
        delimiter,
        index,
        header,
        header_is_next,
        has_comments: opens_with_comment,
    }
    .read(lines, keys)
}

fn is_comment(line: &[u8]) -> bool {
    line.starts_with(b"#")
}

/// The delimiter in a line such as `sep=;`.
fn excel_declaration(line: &[u8]) -> Option<Delimiter> {
    str::from_utf8(line.strip_prefix(b"sep=")?)
        .ok()?
        .parse()
        .ok()
}

/// The first delimiter that splits most of the lines into the same number of fields, or else
/// the first that splits the first line.
fn guess_delimiter(lines: &[&[u8]]) -> Delimiter {
    let widths = |delimiter| -> Vec<usize> {
        let rows = lines
            .iter()
            .filter_map(|line| Row::of_line(line, delimiter));
        rows.map(|row| if row.has_stray_quote { 1 } else { row.len() })
            .collect()
    };
    let is_regular = |&delimiter: &Delimiter| {
        let widths = widths(delimiter);
        let sharing = |width| widths.iter().filter(|&&other| other == width).count();
        widths
            .iter()
            .any(|&width| width > 1 && 2 * sharing(width) > widths.len())
    };
    let splits_the_first =
        |&delimiter: &Delimiter| widths(delimiter).first().is_some_and(|&width| width > 1);
    let regular = DELIMITERS.into_iter().find(is_regular);
    // Where nothing splits the lines, they are a CSV file of one column.
    regular
        .or_else(|| DELIMITERS.into_iter().find(splits_the_first))
        .unwrap_or(Delimiter::Byte(b','))
}

/// The delimiter, the column's index, and the line that names it.
fn find_header(
    lines: &[&[u8]],
    name: &str,
    given: Option<Delimiter>,
) -> Result<(Delimiter, usize, Vec<u8>), Error> {
    // A title above the header may hold the name as a word, so only the likeliest delimiter gets
    // the first look at all the lines.
    let likeliest = given.unwrap_or_else(|| {
        let mut rows = lines.to_vec();
        rows.retain(|line| !is_comment(line));
        guess_delimiter(&rows)
    });
    let others = DELIMITERS.into_iter().filter(|_| given.is_none());
    for delimiter in [likeliest].into_iter().chain(others) {
        for &line in lines {
            let Some(row) = Row::of_line(without_marker(line), delimiter) else {
                continue;
            };
            let mut named = row
                .fields()
                .enumerate()
                .filter(|(_, field)| field.eq_ignore_ascii_case(name.as_bytes()));
            match (named.next(), named.next()) {
                (None, _) => {}
                (Some(_), None) if is_title(&row, line, lines, delimiter) => {}
                (Some((index, _)), None) => return Ok((delimiter, index, line.to_vec())),
                (Some(_), Some(_)) => return Err(Problem::RepeatedColumn(name.to_owned()).into()),
            }
        }
    }
    Err(Problem::NoSuchColumn {
        name: name.to_owned(),
        first_line: excerpt(lines[0]),
    }
    .into())
}

/// Whether a line that holds the column's name is prose: a comment, or a lone field, that is not
/// as wide as any of the rows.
fn is_title(row: &Row, line: &[u8], lines: &[&[u8]], delimiter: Delimiter) -> bool {
    let rows = lines
        .iter()
        .filter(|other| **other != line && !is_comment(other));
    let widths: Vec<usize> = rows
        .filter_map(|other| Row::of_line(other, delimiter))
        .map(|row| row.len())
        .collect();
    (is_comment(line) || row.len() == 1) && !widths.is_empty() && !widths.contains(&row.len())
}

/// A header without what marks it as one in Zeek's logs, W3C logs and gnuplot's data.
fn without_marker(line: &[u8]) -> &[u8] {
    let markers: [&[u8]; 4] = [b"#fields\t", b"#Fields: ", b"# ", b"#"];
    let stripped = markers.iter().find_map(|marker| line.strip_prefix(*marker));
    stripped.unwrap_or(line)
}

struct Rows {
    delimiter: Delimiter,
    index: usize,
    /// Left out wherever it comes again, as it does in files that were joined.
    header: Option<Vec<u8>>,
    header_is_next: bool,
    /// The number of fields in the header, or else in the first row.
    width: Option<usize>,
    has_comments: bool,
}

impl Rows {
    fn read(mut self, lines: &mut Lines, keys: &mut Keys) -> Result<(), Error> {
        let mut row = Row::default();
        let mut narrowest = None;
        while lines.advance()? {
            let (line, number) = (lines.current(), lines.number());
            if self.has_comments && is_comment(line) || self.header.as_deref() == Some(line) {
                continue;
            }
            let as_header = self.header_is_next.then(|| line.to_vec());
            self.split(lines, &mut row).map_err(|error| Error {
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
            let found = row.len();
            if let Some(expected) = narrowest
                && found < expected
                && !lines.is_terminated()
                && self.delimiter != Delimiter::Whitespace
            {
                return Err(Problem::CutOffRow { found, expected }.at(number));
            }
            narrowest = Some(found.min(narrowest.unwrap_or(found)));
            match row.field(self.index) {
                Some([]) => keys.trace.keyless_rows += 1,
                Some(key) => keys.push(key).map_err(|problem| problem.at(number))?,
                None => {
                    let (wanted, delimiter) = (self.index + 1, self.delimiter);
                    return Err(Problem::TooFewColumns {
                        found,
                        wanted,
                        delimiter,
                    }
                    .at(number));
                }
            }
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
