//! Reads logs into a trace: the requests, with their keys numbered.
//!
//! A file is decompressed (`decode`) and split into `lines`. A `table` or one of the `formats` turns
//! those into rows, `select` applies the user's choice of columns, and `record` keeps the result.
//!
//! This module uses nothing else of the program, so that the fuzzer can include it.

mod authority;
mod cells;
mod clock;
mod column;
mod decode;
mod error;
mod events;
mod fields;
mod formats;
mod left_out;
mod lines;
mod preamble;
mod record;
mod request;
mod resolve;
mod sample;
mod select;
mod table;
mod text;
mod time;

use std::io::Read;

pub(crate) use authority::{Authority, AuthorityRule, Grouping};
pub(crate) use column::{Column, Columns, Filter};
pub(crate) use error::{Error, Problem};
pub(crate) use events::{Event, Events, Mark};
pub(crate) use fields::Delimiter;
pub(crate) use formats::Format;
use lines::Lines;
use record::Recorder;
pub(crate) use request::{MICROS_PER_SECOND, Op, Request, Time, Ttl};
pub(crate) use sample::Sampling;
use select::Header;
pub(crate) use select::{Rows, Selection, TtlSource};
pub(crate) use text::{excerpt, printable, thousands};
pub(crate) use time::TimeFormat;

/// The longest line, or row of several lines, in bytes.
const MAX_LINE: usize = 1 << 20;
/// How many lines are searched for a header, a delimiter or the marks of a format.
const PREVIEW: usize = 50;

/// How to read the files.
#[derive(Default)]
pub(crate) struct Layout {
    /// Without one, a file is a table if a key column is selected, and else has one key a line.
    pub(crate) format: Option<Format>,
    pub(crate) selection: Selection,
    /// Without one, the first lines decide.
    pub(crate) delimiter: Option<Delimiter>,
    /// The first row is not a request.
    pub(crate) header: bool,
    /// Lines to pass over at the start.
    pub(crate) skip: u64,
    /// Without one, the usual spellings are tried.
    pub(crate) time_format: Option<TimeFormat>,
    pub(crate) sampling: Option<Sampling>,
}

/// Hears what the user should know while a file is read.
pub(crate) trait Observer {
    /// Something was guessed or left out. A wrong guess gives a wrong answer that looks right.
    fn note(&mut self, text: String);
    /// Called now and then with the requests so far.
    fn progress(&mut self, requests: u64);
}

/// What was read. If it was sampled, `events` and `keys` cover the sample, and the rest the whole.
pub(crate) struct Trace {
    pub(crate) events: Events,
    /// How many keys the events have. They are numbered from 0 in order of first appearance.
    pub(crate) keys: usize,
    /// The share of all keys that the events have.
    pub(crate) sample_rate: f64,
    /// Lookups. Only these hit or miss.
    pub(crate) reads: u64,
    /// Stores and removals.
    pub(crate) writes: u64,
    /// The size of all that was looked up, if the log has sizes.
    pub(crate) read_bytes: Option<f64>,
    /// Microseconds from the first request to the last, if the log has times.
    pub(crate) duration: Option<u64>,
    /// Whether any entry has a TTL.
    pub(crate) expires: bool,
    /// The ends of stretches of about equally many reads. The last is the end of the trace.
    pub(crate) marks: Vec<Mark>,
    /// The largest authorities, largest first.
    pub(crate) authorities: Vec<Authority>,
    pub(crate) lines_left_out: u64,
}

impl Trace {
    /// The distinct keys of the whole log; an estimate, if it was sampled.
    pub(crate) fn distinct(&self) -> u64 {
        (self.keys as f64 / self.sample_rate).round() as u64
    }

    pub(crate) fn is_sampled(&self) -> bool {
        self.sample_rate < 1.0
    }
}

/// Reads files, one after another, into one trace.
pub(crate) struct Reader<'a> {
    layout: &'a Layout,
    recorder: Recorder<'a>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(layout: &'a Layout, observer: &'a mut dyn Observer) -> Self {
        Reader {
            layout,
            recorder: Recorder::new(layout, observer),
        }
    }

    /// Reads one file to its end.
    pub(crate) fn read(&mut self, input: impl Read) -> Result<(), Error> {
        let (layout, recorder) = (self.layout, &mut self.recorder);
        let input = decode::decompress(input)?;
        if layout.format == Some(Format::OracleGeneral) {
            formats::oracle::read(input, layout, recorder)?;
            return recorder.end_file();
        }
        if layout.format.is_none() && formats::oracle::could_start_with(input.start()) {
            recorder.note(Format::OracleGeneral.suggestion());
        }
        let mut lines = Lines::new(decode::text(input)?);
        while lines.number() < layout.skip && lines.advance()? {}
        if let Some(format) = layout.format {
            formats::read(format, &mut lines, layout, recorder)?;
            return recorder.end_file();
        }
        if let Some(format) = formats::guess(&lines.preview(PREVIEW)?) {
            recorder.note(format.suggestion());
        }
        match &layout.selection.key {
            Some(key) => table::read(&mut lines, key, layout, recorder)?,
            None => whole_lines(&mut lines, layout, recorder)?,
        }
        recorder.end_file()
    }

    /// Takes requests that come from no file, in rows with these columns.
    pub(crate) fn rows(&mut self, names: &[&str]) -> Result<Rows<'_, 'a>, Problem> {
        let header = Header::named(names);
        Rows::new(&self.layout.selection, &header, &mut self.recorder)
    }

    pub(crate) fn finish(self) -> Result<Trace, Problem> {
        self.recorder.finish()
    }
}

fn whole_lines(lines: &mut Lines, layout: &Layout, recorder: &mut Recorder) -> Result<(), Error> {
    let mut rows = Rows::new(&layout.selection, &Header::named::<&str>(&[]), recorder)?;
    let (mut header_is_next, mut is_first) = (layout.header, true);
    while lines.advance()? {
        let key = lines.current().trim_ascii();
        if key.is_empty() || std::mem::take(&mut header_is_next) {
            continue;
        }
        if std::mem::take(&mut is_first) && key.iter().any(|byte| b",;\t ".contains(byte)) {
            rows.recorder.note(format!(
                "Whole lines are the keys, such as {}. --column chooses one column.",
                excerpt(key)
            ));
        }
        rows.push(&[key][..], Request::read(key), lines.number())?;
    }
    Ok(())
}
