//! Twitter's cache traces: `time,key,key size,value size,client,operation,TTL`.

use super::{Emit, Parser, Rejection, split_once};
use crate::trace::select::Header;
use crate::trace::{Op, Request, Time, Ttl, cells, time};

pub(super) struct Twitter;

impl Parser for Twitter {
    fn header(&self) -> Header {
        Header::named(&[
            "time",
            "key",
            "key_size",
            "value_size",
            "client",
            "op",
            "ttl",
        ])
    }

    fn parse(&mut self, line: &[u8], emit: &mut Emit) -> Result<(), Rejection> {
        let cells = split(line).ok_or(Rejection::Malformed)?;
        emit(&cells, request(cells).ok_or(Rejection::Malformed)?)
    }
}

/// Keys may have commas and are not quoted, so the other columns are counted from the ends.
fn split(line: &[u8]) -> Option<[&[u8]; 7]> {
    let (time, rest) = split_once(line, ",")?;
    let mut cells = [time; 7];
    let mut from_the_end = rest.rsplitn(6, |&byte| byte == b',');
    for cell in cells[1..].iter_mut().rev() {
        *cell = from_the_end.next()?;
    }
    Some(cells.map(<[u8]>::trim_ascii))
}

fn request([time, key, key_size, value_size, _, op, ttl]: [&[u8]; 7]) -> Option<Request<'_>> {
    let (key_size, value_size): (u64, u64) = (cells::number(key_size)?, cells::number(value_size)?);
    let size = Some(key_size.saturating_add(value_size));
    let ttl = match cells::number(ttl)? {
        0 => Ttl::NEVER,
        seconds => Ttl::from_seconds(seconds),
    };
    let (op, size, ttl) = match &op.to_ascii_lowercase()[..] {
        // A read without a value missed, and the log shows the store if one followed.
        b"get" | b"gets" if value_size == 0 => (Op::Lookup, None, Ttl::UNSTATED),
        b"get" | b"gets" => (Op::Read, size, Ttl::UNSTATED),
        b"set" | b"cas" => (Op::Write, size, ttl),
        b"add" => (Op::Add, size, ttl),
        b"replace" => (Op::Replace, size, ttl),
        b"append" | b"prepend" | b"incr" | b"decr" => (Op::Replace, None, Ttl::KEEP),
        b"delete" => (Op::Delete, None, Ttl::UNSTATED),
        _ => return None,
    };
    let time = Some(Time::Micros(time::unix_seconds(time)?));
    Some(Request {
        key,
        op,
        time,
        size,
        ttl,
    })
}
