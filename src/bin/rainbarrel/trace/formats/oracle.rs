//! libCacheSim's binary oracleGeneral format. A record has, in little-endian order, the time in
//! seconds (u32), the key (u64), the size (u32), and the position of the key's next request (i64).

use std::io::Read;

use crate::trace::decode::Peeked;
use crate::trace::record::Recorder;
use crate::trace::select::Header;
use crate::trace::{Error, Layout, MICROS_PER_SECOND, Problem, Request, Rows, Time};

const RECORD: usize = 24;

struct Record {
    time: u32,
    key: u64,
    size: u32,
    next: i64,
}

impl Record {
    fn of(bytes: &[u8]) -> Option<Self> {
        let (time, rest) = bytes.split_first_chunk()?;
        let (key, rest) = rest.split_first_chunk()?;
        let (size, rest) = rest.split_first_chunk()?;
        Some(Record {
            time: u32::from_le_bytes(*time),
            key: u64::from_le_bytes(*key),
            size: u32::from_le_bytes(*size),
            next: i64::from_le_bytes(*rest.first_chunk()?),
        })
    }
}

/// The format has no magic number, but a position is small, or says that there is none.
pub(in crate::trace) fn could_start_with(start: &[u8]) -> bool {
    let is_position = |next| matches!(next, -1 | 1..0x100_0000_0000 | i64::MAX);
    Record::of(start).is_some_and(|record| record.size > 0 && is_position(record.next))
}

pub(in crate::trace) fn read(
    input: Peeked,
    layout: &Layout,
    recorder: &mut Recorder,
) -> Result<(), Error> {
    let is_text = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    if !input.start().is_empty() && input.start().iter().all(is_text) {
        return Err(Problem::NotBinary.into());
    }
    let has_columns = layout.selection.columns().next().is_some();
    let header = Header::named(&["time", "key", "size"]);
    let mut rows = Rows::new(&layout.selection, &header, recorder)?;
    let (mut input, mut bytes) = (input.buffered(), Vec::with_capacity(RECORD));
    for number in 1.. {
        bytes.clear();
        if (&mut input).take(RECORD as u64).read_to_end(&mut bytes)? == 0 {
            break;
        }
        let Record {
            time, key, size, ..
        } = Record::of(&bytes).ok_or(Problem::CutOffRecord(bytes.len()))?;
        // Only an option that names a column needs the numbers as text.
        let cells = [time.into(), key, size.into()].map(|number: u64| match has_columns {
            true => number.to_string(),
            false => String::new(),
        });
        // A key of only zero bytes would count as empty.
        let mut tagged = [b'#'; 9];
        tagged[1..].copy_from_slice(&key.to_le_bytes());
        let request = Request {
            time: Some(Time::Micros(i64::from(time) * MICROS_PER_SECOND as i64)),
            size: Some(size.into()),
            ..Request::read(&tagged)
        };
        rows.push(&cells.each_ref().map(String::as_bytes)[..], request, number)?;
    }
    Ok(())
}
