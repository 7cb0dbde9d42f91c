//! Reads a trace: one key a line, or one column of a log.
//!
//! This module uses nothing else of the program, so that the fuzzer can include it.

mod columns;
mod decode;
mod error;
mod fields;
mod lines;

use std::collections::HashMap;
use std::io::Read;

pub(crate) use columns::Column;
pub(crate) use error::{Error, Problem};
pub(crate) use fields::Delimiter;
use lines::Lines;

/// The longest line, or row of several lines, in bytes.
const MAX_LINE: usize = 1 << 20;

/// Where in the text the keys are.
#[derive(Default)]
pub(crate) struct Layout {
    /// Without one, the whole line is the key.
    pub(crate) column: Option<Column>,
    /// Without one, the first lines decide.
    pub(crate) delimiter: Option<Delimiter>,
    /// The first row is not a request.
    pub(crate) header: bool,
    /// Lines to pass over at the start.
    pub(crate) skip: u64,
}

#[derive(Default)]
pub(crate) struct Trace {
    /// Keys, numbered from 0 in order of first appearance.
    pub(crate) requests: Vec<u32>,
    pub(crate) distinct: usize,
    pub(crate) first_key: Vec<u8>,
    /// What the rows were split at, if a column was read.
    pub(crate) delimiter: Option<Delimiter>,
    /// Rows that were left out because their column was empty.
    pub(crate) keyless_rows: u64,
}

/// Reads plain or gzipped text to its end, and tells `progress` the requests so far now and then.
pub(crate) fn read(
    input: impl Read,
    layout: &Layout,
    progress: &mut dyn FnMut(usize),
) -> Result<Trace, Error> {
    let mut lines = Lines::new(decode::text(input)?);
    while lines.number() < layout.skip && lines.advance()? {}

    let mut keys = Keys {
        trace: Trace::default(),
        ids: HashMap::default(),
        progress,
    };
    match &layout.column {
        Some(column) => columns::read(&mut lines, column, layout, &mut keys)?,
        None => whole_lines(&mut lines, layout.header, &mut keys)?,
    }
    if keys.trace.requests.is_empty() {
        let keyless = keys.trace.keyless_rows > 0;
        return Err(if keyless {
            Problem::EmptyColumn
        } else {
            Problem::Empty
        }
        .into());
    }
    Ok(Trace {
        distinct: keys.ids.len(),
        ..keys.trace
    })
}

fn whole_lines(lines: &mut Lines, mut header: bool, keys: &mut Keys) -> Result<(), Error> {
    while lines.advance()? {
        let key = lines.current().trim_ascii();
        if !key.is_empty() && !std::mem::take(&mut header) {
            keys.push(key)
                .map_err(|problem| problem.at(lines.number()))?;
        }
    }
    Ok(())
}

/// Numbers the keys as they come.
struct Keys<'a> {
    trace: Trace,
    ids: HashMap<Box<[u8]>, u32, ahash::RandomState>,
    progress: &'a mut dyn FnMut(usize),
}

impl Keys<'_> {
    fn push(&mut self, key: &[u8]) -> Result<(), Problem> {
        let id = match self.ids.get(key) {
            Some(&id) => id,
            None => {
                let id = u32::try_from(self.ids.len()).map_err(|_| Problem::TooLarge)?;
                self.ids.try_reserve(1).map_err(|_| Problem::TooLarge)?;
                self.ids.insert(key.into(), id);
                id
            }
        };
        let requests = &mut self.trace.requests;
        if requests.is_empty() {
            self.trace.first_key = key.to_vec();
        }
        requests.try_reserve(1).map_err(|_| Problem::TooLarge)?;
        requests.push(id);
        if requests.len().is_multiple_of(1024) {
            (self.progress)(requests.len());
        }
        Ok(())
    }
}

/// Outside text made safe for a message: short, and with control characters escaped.
pub(crate) fn excerpt(text: &[u8]) -> String {
    const LONGEST: usize = 80;
    let text = String::from_utf8_lossy(text);
    let mut shown: String = text.chars().take(LONGEST).collect();
    if shown.len() < text.len() {
        shown.push('…');
    }
    format!("{shown:?}")
}
