//! The query logs of BIND, Unbound and dnsmasq, in their own files or through syslog.

use std::net::IpAddr;

use super::{Emit, Parser, Rejection, split_once, words};
use crate::trace::select::{Header, KEY_SEPARATOR};
use crate::trace::{Request, Time, cells};

/// A name in any case, with or without the last dot, and a type.
#[derive(Default)]
pub(super) struct DnsKey {
    text: Vec<u8>,
    name_length: usize,
}

impl DnsKey {
    pub(super) fn set(&mut self, name: &[u8], record_type: &[u8]) {
        let bare = name.strip_suffix(b".").filter(|bare| !bare.is_empty());
        bare.unwrap_or(name).clone_into(&mut self.text);
        self.text.make_ascii_lowercase();
        self.name_length = self.text.len();
        self.text.push(KEY_SEPARATOR);
        self.text
            .extend(record_type.iter().map(u8::to_ascii_uppercase));
    }

    pub(super) fn name(&self) -> &[u8] {
        &self.text[..self.name_length]
    }

    pub(super) fn text(&self) -> &[u8] {
        &self.text
    }
}

pub(super) struct Query<'t> {
    /// What comes before the server's own message: the time, and what syslog adds.
    prefix: &'t [u8],
    client: &'t [u8],
    name: &'t [u8],
    record_type: &'t [u8],
}

/// The query that a line reports, if it reports one.
type FindQuery = fn(&[u8]) -> Option<Query<'_>>;

pub(super) struct QueryLog {
    find_query: FindQuery,
    key: DnsKey,
}

impl QueryLog {
    pub(super) fn new(find_query: FindQuery) -> Self {
        QueryLog {
            find_query,
            key: DnsKey::default(),
        }
    }

    /// Unbound logs queries, replies or both. Replies count only where there are no queries.
    pub(super) fn of_unbound(first_lines: &[&[u8]]) -> Self {
        let has = |find: FindQuery| first_lines.iter().any(|line| find(line).is_some());
        match has(unbound_reply) && !has(unbound_query) {
            true => QueryLog::new(unbound_reply),
            false => QueryLog::new(unbound_query),
        }
    }
}

impl Parser for QueryLog {
    fn header(&self) -> Header {
        Header::named(&["time", "client", "name", "type"])
    }

    fn parse(&mut self, line: &[u8], emit: &mut Emit) -> Result<(), Rejection> {
        let query = (self.find_query)(line).ok_or(Rejection::LeftOut("not a query"))?;
        self.key.set(query.name, query.record_type);
        let time = time_in(query.prefix);
        emit(
            &[
                time.unwrap_or_default(),
                query.client,
                self.key.name(),
                query.record_type,
            ],
            Request {
                time: time.map(Time::Text),
                ..Request::read(self.key.text())
            },
        )
    }
}

/// The time at the start of a line: a number, or the words up to the one with a time of day.
fn time_in(prefix: &[u8]) -> Option<&[u8]> {
    // Syslog on the wire starts with `<30>`, or with `<30>1 ` in RFC 5424.
    let prefix = match split_once(prefix, ">") {
        Some(([b'<', ..], rest)) => rest.strip_prefix(b"1 ").unwrap_or(rest),
        _ => prefix,
    };
    let is_time_of_day =
        |text: &[u8]| matches!(text, [b':', b'0'..=b'5', b'0'..=b'9', b':', b'0'..=b'6']);
    let Some(colon) = prefix.windows(5).position(is_time_of_day) else {
        let is_number = |word: &&[u8]| word.iter().all(|byte| b"[]0123456789.".contains(byte));
        return words(prefix).next().filter(is_number);
    };
    let length = prefix[colon..].iter().position(u8::is_ascii_whitespace);
    Some(&prefix[..length.map_or(prefix.len(), |length| colon + length)])
}

/// `client @0x7f 192.0.2.1#4000 (a.example): view v: query: a.example IN A +E(0) (192.0.2.53)`
pub(super) fn bind(line: &[u8]) -> Option<Query<'_>> {
    let (prefix, rest) = split_once(line, "client ")?;
    let (source, question) = split_once(rest, ": query: ")?;
    let client = words(source).find_map(|word| Some(split_once(word, "#")?.0))?;
    let mut question = words(question);
    let (name, _class, record_type) = (question.next()?, question.next()?, question.next()?);
    Some(Query {
        prefix,
        client,
        name,
        record_type,
    })
}

/// `info: 192.0.2.1 a.example. A IN`, or the same after `query:`.
fn unbound_query(line: &[u8]) -> Option<Query<'_>> {
    unbound(line, " query: ").and_then(|(query, more)| (more < 4).then_some(query))
}

/// `info: 192.0.2.1 a.example. A IN NOERROR 0.000000 1 45`, or the same after `reply:`.
fn unbound_reply(line: &[u8]) -> Option<Query<'_>> {
    unbound(line, " reply: ").and_then(|(query, more)| (more >= 4).then_some(query))
}

/// A query, and how many words follow it.
fn unbound<'t>(line: &'t [u8], tag: &str) -> Option<(Query<'t>, usize)> {
    let (prefix, rest) = split_once(line, " info: ").or_else(|| split_once(line, tag))?;
    let mut rest = words(rest);
    let (client, name) = (rest.next()?, rest.next()?);
    let (record_type, _class) = (rest.next()?, rest.next()?);
    cells::number::<IpAddr>(client).filter(|_| name.ends_with(b"."))?;
    Some((
        Query {
            prefix,
            client,
            name,
            record_type,
        },
        rest.count(),
    ))
}

/// `dnsmasq[1]: query[A] a.example from 192.0.2.1`, with or without the words that
/// `--log-queries=extra` puts before `query`.
pub(super) fn dnsmasq(line: &[u8]) -> Option<Query<'_>> {
    let (before, rest) = split_once(line, " query[")?;
    let (record_type, rest) = split_once(rest, "] ")?;
    let (name, rest) = split_once(rest, " from ")?;
    Some(Query {
        prefix: split_once(before, ": ").map_or(before, |(prefix, _)| prefix),
        client: words(rest).next()?,
        name,
        record_type,
    })
}
