//! Logs whose layout is known.

mod combined;
mod dns;
mod jsonl;
pub(super) mod oracle;
mod redis;
mod twitter;
mod zeek;

use std::fmt;
use std::str::FromStr;

use super::lines::Lines;
use super::record::Recorder;
use super::select::Header;
use super::{Error, Layout, PREVIEW, Problem, Request, Rows, Selection, excerpt};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Format {
    Combined,
    Bind,
    Unbound,
    Dnsmasq,
    ZeekDns,
    RedisMonitor,
    Twitter,
    OracleGeneral,
    Jsonl,
}

impl Format {
    /// In the order in which they are guessed: Zeek's logs may be JSON too.
    pub(crate) const ALL: [Format; 9] = [
        Format::Combined,
        Format::Bind,
        Format::Unbound,
        Format::Dnsmasq,
        Format::ZeekDns,
        Format::RedisMonitor,
        Format::Twitter,
        Format::OracleGeneral,
        Format::Jsonl,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Format::Combined => "combined",
            Format::Bind => "bind",
            Format::Unbound => "unbound",
            Format::Dnsmasq => "dnsmasq",
            Format::ZeekDns => "zeek-dns",
            Format::RedisMonitor => "redis-monitor",
            Format::Twitter => "twitter",
            Format::OracleGeneral => "oracle-general",
            Format::Jsonl => "jsonl",
        }
    }

    /// Whether a cache wrote the log, so that it shows every store.
    pub(super) fn is_log_of_a_cache(self) -> bool {
        matches!(self, Format::RedisMonitor | Format::Twitter)
    }

    pub(super) fn suggestion(self) -> String {
        format!("This looks like a log in a known format. Try --format {self}.")
    }

    /// `None` for a binary format.
    fn parser(self, selection: &Selection, first_lines: &[&[u8]]) -> Option<Box<dyn Parser>> {
        Some(match self {
            Format::Combined => Box::new(combined::Combined),
            Format::Bind => Box::new(dns::QueryLog::new(dns::bind)),
            Format::Unbound => Box::new(dns::QueryLog::of_unbound(first_lines)),
            Format::Dnsmasq => Box::new(dns::QueryLog::new(dns::dnsmasq)),
            Format::ZeekDns => Box::<zeek::Zeek>::default(),
            Format::RedisMonitor => Box::<redis::Monitor>::default(),
            Format::Twitter => Box::new(twitter::Twitter),
            Format::Jsonl => Box::new(jsonl::JsonLines::new(selection)),
            Format::OracleGeneral => return None,
        })
    }
}

impl FromStr for Format {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let format = Format::ALL.into_iter().find(|format| format.name() == text);
        format.ok_or("not a known format")
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// Reads the lines of one text format.
trait Parser {
    /// The names of the cells that come with each request.
    fn header(&self) -> Header;

    /// Gives `emit` the requests of a line, which is not blank.
    fn parse(&mut self, line: &[u8], emit: &mut Emit) -> Result<(), Rejection>;

    /// Checks what only the whole file shows.
    fn finish(&self) -> Result<(), Problem> {
        Ok(())
    }
}

type Emit<'a> = dyn FnMut(&[&[u8]], Request) -> Result<(), Rejection> + 'a;

enum Rejection {
    /// The format has no such line.
    Malformed,
    /// It has, but the line is no request, for this reason.
    LeftOut(&'static str),
    Failed(Error),
}

/// The format that these first lines have, if any.
pub(super) fn guess(lines: &[&[u8]]) -> Option<Format> {
    Format::ALL.into_iter().find(|format| {
        let Some(mut parser) = format.parser(&Selection::default(), lines) else {
            return false;
        };
        let (mut has_request, mut malformed) = (false, 0);
        let mut emit = |_: &[&[u8]], _: Request| {
            has_request = true;
            Ok(())
        };
        for line in lines {
            let result = parser.parse(line.trim_ascii(), &mut emit);
            malformed += usize::from(matches!(result, Err(Rejection::Malformed)));
        }
        has_request && 2 * malformed <= lines.len()
    })
}

pub(super) fn read(
    format: Format,
    lines: &mut Lines,
    layout: &Layout,
    recorder: &mut Recorder,
) -> Result<(), Error> {
    let first_lines = lines.preview(PREVIEW)?;
    let parser = format.parser(&layout.selection, &first_lines);
    let mut parser = parser.expect("binary formats have their own readers");
    let likelier = guess(&first_lines).filter(|&other| other != format);
    if let Some(other) = likelier.filter(|_| format != Format::Jsonl) {
        recorder.note(other.suggestion());
    }
    let mut rows = Rows::new(&layout.selection, &parser.header(), recorder)?;

    let (mut count, mut malformed, mut first_malformed) = (0u64, 0u64, None);
    while lines.advance()? {
        let (line, number) = (lines.current().trim_ascii(), lines.number());
        if line.is_empty() {
            continue;
        }
        count += 1;
        let mut emit = |cells: &[&[u8]], request: Request| {
            rows.push(cells, request, number).map_err(Rejection::Failed)
        };
        match parser.parse(line, &mut emit) {
            Ok(()) => {}
            Err(Rejection::Failed(error)) => return Err(error),
            Err(Rejection::LeftOut(reason)) => rows.recorder.left_out.add(reason, number),
            Err(Rejection::Malformed) if !lines.is_terminated() && 2 * malformed + 1 < count => {
                return Err(Problem::CutOffLine.at(number));
            }
            Err(Rejection::Malformed) => {
                malformed += 1;
                first_malformed.get_or_insert_with(|| (number, excerpt(line)));
                rows.recorder.left_out.add("not in the format", number);
            }
        }
    }
    match first_malformed {
        Some((number, line)) if 2 * malformed > count => {
            Err(Problem::WrongFormat { format, line }.at(number))
        }
        _ => Ok(parser.finish()?),
    }
}

fn split_once<'t>(text: &'t [u8], separator: &str) -> Option<(&'t [u8], &'t [u8])> {
    let start = memchr::memmem::find(text, separator.as_bytes())?;
    Some((&text[..start], &text[start + separator.len()..]))
}

fn words(text: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}

/// The text inside the quotes at the start, with its backslash escapes left in, and the rest.
fn quoted(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let text = text.trim_ascii_start().strip_prefix(b"\"")?;
    let mut end = 0;
    loop {
        end += memchr::memchr2(b'"', b'\\', text.get(end..)?)?;
        if text[end] == b'"' {
            return Some((&text[..end], &text[end + 1..]));
        }
        end += 2;
    }
}
