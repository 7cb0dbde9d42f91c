//! Finds a table's delimiter and header in its first lines.

use super::fields::{Delimiter, Row};
use super::select::Header;
use super::{Column, Columns, Error, Layout, Problem, excerpt};

/// In order of preference: commas turn up in other text more often than the first two do.
const DELIMITERS: [Delimiter; 5] = [
    Delimiter::Tab,
    Delimiter::Byte(b';'),
    Delimiter::Byte(b','),
    Delimiter::Byte(b'|'),
    Delimiter::Whitespace,
];

pub(super) struct Preamble {
    pub(super) delimiter: Delimiter,
    /// The line that names the columns, if any is selected by name.
    pub(super) header: Option<Vec<u8>>,
    /// The line after which the rows start: that header, or Excel's `sep=` line.
    pub(super) last_line: Option<Vec<u8>>,
    /// A key may start with `#` too, so only a file that opens with a comment has any.
    pub(super) has_comments: bool,
}

impl Preamble {
    /// `lines` are not blank, and there is at least one.
    pub(super) fn of(lines: &[&[u8]], key: &Columns, layout: &Layout) -> Result<Self, Error> {
        let has_comments = is_comment(lines[0]);
        let declared = excel_declaration(lines[0]);
        let given = layout.delimiter.or(declared);
        let Some(name) = layout.selection.columns().find_map(Column::name) else {
            let mut rows = lines[usize::from(declared.is_some())..].to_vec();
            rows.retain(|line| !(has_comments && is_comment(line)));
            return Ok(Preamble {
                delimiter: given.unwrap_or_else(|| guess_delimiter(&rows)),
                header: None,
                last_line: declared.map(|_| lines[0].to_vec()),
                has_comments,
            });
        };
        let mut found = find_header(lines, name, given);
        let has_key = |(delimiter, line): &(Delimiter, Vec<u8>)| {
            header_of(Some(line), *delimiter).0.indices(key).is_ok()
        };
        if let Some(whole) = &key.as_one_name
            && !found.as_ref().is_ok_and(has_key)
        {
            found = find_header(lines, whole, given).or(found);
        }
        let (delimiter, line) = found?;
        Ok(Preamble {
            delimiter,
            header: Some(line.clone()),
            last_line: Some(line),
            has_comments,
        })
    }
}

/// The names in a header's line, and how many they are.
pub(super) fn header_of(line: Option<&[u8]>, delimiter: Delimiter) -> (Header, Option<usize>) {
    let row = line.and_then(|line| Row::of_line(without_marker(line), delimiter));
    let names: Vec<&[u8]> = row.iter().flat_map(Row::fields).collect();
    (Header::of_table(&names), row.as_ref().map(Row::len))
}

pub(super) fn is_comment(line: &[u8]) -> bool {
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

/// The delimiter, and the line that has a column of this name.
fn find_header(
    lines: &[&[u8]],
    name: &str,
    given: Option<Delimiter>,
) -> Result<(Delimiter, Vec<u8>), Error> {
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
                .filter(|field| field.eq_ignore_ascii_case(name.as_bytes()));
            match (named.next(), named.next()) {
                (None, _) => {}
                (Some(_), None) if is_title(&row, line, lines, delimiter) => {}
                (Some(_), None) => return Ok((delimiter, line.to_vec())),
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
