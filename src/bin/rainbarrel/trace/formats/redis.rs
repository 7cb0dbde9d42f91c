//! The output of Redis's and Valkey's `MONITOR`.
//!
//! ```text
//! 1700000000.000001 [0 127.0.0.1:5000] "SET" "key" "value" "EX" "60"
//! ```

use std::collections::HashMap;

use super::{Emit, Parser, Rejection, quoted, split_once};
use crate::trace::select::Header;
use crate::trace::{Op, Request, Time, Ttl, cells, time};

/// Commands that read their first argument.
const READS: [&str; 25] = [
    "GET",
    "GETRANGE",
    "GETBIT",
    "STRLEN",
    "HGET",
    "HMGET",
    "HGETALL",
    "HKEYS",
    "HVALS",
    "HLEN",
    "HEXISTS",
    "LINDEX",
    "LLEN",
    "LRANGE",
    "SCARD",
    "SISMEMBER",
    "SMISMEMBER",
    "SMEMBERS",
    "ZCARD",
    "ZRANGE",
    "ZRANGEBYSCORE",
    "ZRANK",
    "ZREVRANGE",
    "ZSCORE",
    "JSON.GET",
];
/// Commands that create or change their first argument, and leave its deadline.
const UPDATES: [&str; 19] = [
    "APPEND",
    "DECR",
    "DECRBY",
    "INCR",
    "INCRBY",
    "INCRBYFLOAT",
    "SETBIT",
    "SETRANGE",
    "HINCRBY",
    "HINCRBYFLOAT",
    "HMSET",
    "HSET",
    "HSETNX",
    "LPUSH",
    "RPUSH",
    "SADD",
    "ZADD",
    "ZINCRBY",
    "JSON.SET",
];

#[derive(Default)]
pub(super) struct Monitor {
    /// How often each database, and all of them, were flushed. The counts are part of every key,
    /// so that no key from before a flush is found after it.
    flushes: HashMap<u32, u64>,
    flushes_of_all: u64,
    key: Vec<u8>,
}

impl Parser for Monitor {
    fn header(&self) -> Header {
        Header::named(&["time", "db", "client", "command", "key"])
    }

    fn parse(&mut self, line: &[u8], emit: &mut Emit) -> Result<(), Rejection> {
        if line == b"OK" {
            return Err(Rejection::LeftOut("the reply to MONITOR"));
        }
        let line = Line::of(line).ok_or(Rejection::Malformed)?;
        match &line.command[..] {
            "FLUSHALL" => self.flushes_of_all += 1,
            "FLUSHDB" => *self.flushes.entry(line.database).or_default() += 1,
            _ => {
                let requests = line.requests();
                let requests = requests.ok_or(Rejection::LeftOut("no read or write of a key"))?;
                for request in requests {
                    self.emit(&line, request, emit)?;
                }
            }
        }
        Ok(())
    }
}

impl Monitor {
    fn emit(&mut self, line: &Line, request: Request, emit: &mut Emit) -> Result<(), Rejection> {
        let flushes = self.flushes_of_all + self.flushes.get(&line.database).unwrap_or(&0);
        self.key.clear();
        self.key.extend_from_slice(request.key);
        self.key
            .extend_from_slice(format!("\0{}\0{flushes}", line.database).as_bytes());
        let [time, database, client] = line.cells;
        emit(
            &[time, database, client, line.command.as_bytes(), request.key],
            Request {
                key: &self.key,
                time: Some(Time::Micros(line.time)),
                ..request
            },
        )
    }
}

struct Line<'t> {
    /// The time, the database and the client.
    cells: [&'t [u8]; 3],
    time: i64,
    database: u32,
    /// In upper case.
    command: String,
    /// With their escapes left in.
    arguments: Vec<&'t [u8]>,
}

impl<'t> Line<'t> {
    fn of(line: &'t [u8]) -> Option<Self> {
        let (time, rest) = split_once(line.strip_prefix(b"+").unwrap_or(line), " [")?;
        let (source, _) = split_once(rest, "] \"")?;
        let (database, client) = split_once(source, " ")?;
        let (command, mut rest) = quoted(&rest[source.len() + 1..])?;
        let mut arguments = Vec::new();
        while !rest.is_empty() {
            let argument;
            (argument, rest) = quoted(rest)?;
            arguments.push(argument);
        }
        Some(Line {
            cells: [time, database, client],
            time: time::unix_seconds(time)?,
            database: cells::number(database)?,
            command: String::from_utf8_lossy(command).to_ascii_uppercase(),
            arguments,
        })
    }

    /// `None` if the command does nothing to a key that a cache would notice.
    fn requests(&self) -> Option<Vec<Request<'t>>> {
        let (&key, rest) = self.arguments.split_first()?;
        let plain = |op: Op, key: &'t [u8]| Request {
            op,
            ..Request::read(key)
        };
        let each = |op: Op| self.arguments.iter().map(|key| plain(op, key)).collect();
        let expire = |ttl: Ttl| Request {
            ttl,
            ..plain(Op::Replace, key)
        };
        let pairs = |op: Op| {
            let pairs = self.arguments.chunks_exact(2);
            pairs
                .map(|pair| write(op, pair[0], &pair[1..], Ttl::NEVER))
                .collect()
        };
        let read = plain(Op::Read, key);
        Some(match (&self.command[..], rest) {
            (command, _) if READS.contains(&command) => vec![read],
            (command, _) if UPDATES.contains(&command) => {
                vec![write(Op::Write, key, rest, Ttl::KEEP)]
            }
            ("MGET", _) => each(Op::Read),
            ("DEL" | "UNLINK", _) => each(Op::Delete),
            ("MSET", _) => pairs(Op::Write),
            ("SETNX" | "MSETNX", _) => pairs(Op::Add),
            ("SET", [value, options @ ..]) => {
                let op = match (has(options, "NX"), has(options, "XX")) {
                    (true, _) => Op::Add,
                    (_, true) => Op::Replace,
                    _ => Op::Write,
                };
                let ttl = self.ttl_among(options).unwrap_or(Ttl::NEVER);
                let lookup = has(options, "GET").then(|| plain(Op::Lookup, key));
                lookup
                    .into_iter()
                    .chain([write(op, key, &[value], ttl)])
                    .collect()
            }
            ("SETEX", [ttl, value]) => vec![write(Op::Write, key, &[value], self.ttl("EX", ttl)?)],
            ("PSETEX", [ttl, value]) => vec![write(Op::Write, key, &[value], self.ttl("PX", ttl)?)],
            ("GETSET", _) => vec![
                plain(Op::Lookup, key),
                write(Op::Write, key, rest, Ttl::NEVER),
            ],
            ("GETDEL", _) => vec![plain(Op::Lookup, key), plain(Op::Delete, key)],
            ("GETEX", _) => [read]
                .into_iter()
                .chain(self.ttl_among(rest).map(expire))
                .collect(),
            ("EXPIRE", [ttl, ..]) => vec![expire(self.ttl("EX", ttl)?)],
            ("PEXPIRE", [ttl, ..]) => vec![expire(self.ttl("PX", ttl)?)],
            ("EXPIREAT", [time, ..]) => vec![expire(self.ttl("EXAT", time)?)],
            ("PEXPIREAT", [time, ..]) => vec![expire(self.ttl("PXAT", time)?)],
            ("PERSIST", _) => vec![expire(Ttl::NEVER)],
            ("RENAME", [new]) => vec![plain(Op::Delete, key), plain(Op::Write, new)],
            _ => return None,
        })
    }

    /// The TTL that the options of `SET` or `GETEX` give.
    fn ttl_among(&self, options: &[&[u8]]) -> Option<Ttl> {
        if has(options, "KEEPTTL") {
            return Some(Ttl::KEEP);
        }
        if has(options, "PERSIST") {
            return Some(Ttl::NEVER);
        }
        let ttl =
            |pair: &[&[u8]]| self.ttl(&str::from_utf8(pair[0]).ok()?.to_ascii_uppercase(), pair[1]);
        options.windows(2).find_map(ttl)
    }

    /// One that is negative, or a time that has passed, expires the key at once.
    fn ttl(&self, option: &str, amount: &[u8]) -> Option<Ttl> {
        let (micros_per_unit, origin) = match option {
            "EX" => (1_000_000, 0),
            "PX" => (1_000, 0),
            "EXAT" => (1_000_000, self.time),
            "PXAT" => (1_000, self.time),
            _ => return None,
        };
        let micros = cells::number::<i64>(amount)?.saturating_mul(micros_per_unit);
        Some(Ttl::from_micros(micros.saturating_sub(origin).max(0) as u64))
    }
}

fn has(options: &[&[u8]], option: &str) -> bool {
    options
        .iter()
        .any(|other| other.eq_ignore_ascii_case(option.as_bytes()))
}

fn write<'t>(op: Op, key: &'t [u8], values: &[&[u8]], ttl: Ttl) -> Request<'t> {
    let size = unescaped_length(key) + values.iter().copied().map(unescaped_length).sum::<u64>();
    Request {
        op,
        size: Some(size),
        ttl,
        ..Request::read(key)
    }
}

/// `\xff` and `\n` each stand for one byte.
fn unescaped_length(mut text: &[u8]) -> u64 {
    let mut length = 0;
    loop {
        text = match text {
            [] => return length,
            [b'\\', b'x', _, _, rest @ ..] | [b'\\', _, rest @ ..] | [_, rest @ ..] => rest,
        };
        length += 1;
    }
}
