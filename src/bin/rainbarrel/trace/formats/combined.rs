//! The access logs of Apache and nginx: the common and the combined format.
//!
//! ```text
//! [host:port] client ident user [time] "GET /path HTTP/1.1" status bytes ["referer" "agent"]
//! ```

use super::{Emit, Parser, Rejection, quoted, split_once, words};
use crate::trace::select::{Header, KEY_SEPARATOR};
use crate::trace::{Request, Time, cells};

pub(super) struct Combined;

impl Parser for Combined {
    fn header(&self) -> Header {
        Header::named(&[
            "host", "client", "user", "time", "uri", "path", "status", "bytes", "referer", "agent",
        ])
    }

    fn parse(&mut self, line: &[u8], emit: &mut Emit) -> Result<(), Rejection> {
        let line = Line::of(line).ok_or(Rejection::Malformed)?;
        let mut request = words(line.request);
        let (Some(method), Some(_)) = (request.next(), request.next()) else {
            return Err(Rejection::LeftOut("a bad request"));
        };
        if method != b"GET" {
            return Err(Rejection::LeftOut("the method is not GET"));
        }
        let size = match line.status {
            // It has no body, so its size is not that of the entry.
            b"304" => None,
            [b'2', ..] => Some(cells::number(line.bytes).unwrap_or(0)),
            _ => return Err(Rejection::LeftOut("the status is not 2xx or 304")),
        };
        // A careless client may send spaces in the target.
        let target = line.request.trim_ascii()[method.len()..].trim_ascii();
        let uri = split_once(target, " HTTP/").map_or(target, |(uri, _)| uri);
        let path = split_once(uri, "?").map_or(uri, |(path, _)| path);
        let with_host;
        let key = match line.host {
            [] => uri,
            host => {
                with_host = [host, uri].join(&KEY_SEPARATOR);
                &with_host
            }
        };
        let Line {
            host,
            client,
            user,
            time,
            status,
            bytes,
            referer,
            agent,
            ..
        } = line;
        emit(
            &[
                host, client, user, time, uri, path, status, bytes, referer, agent,
            ],
            Request {
                time: Some(Time::Text(time)),
                size,
                ..Request::read(key)
            },
        )
    }
}

struct Line<'t> {
    /// Only Apache's `vhost_combined` has it.
    host: &'t [u8],
    client: &'t [u8],
    user: &'t [u8],
    time: &'t [u8],
    request: &'t [u8],
    status: &'t [u8],
    bytes: &'t [u8],
    referer: &'t [u8],
    agent: &'t [u8],
}

impl<'t> Line<'t> {
    fn of(line: &'t [u8]) -> Option<Self> {
        let quote = memchr::memmem::find(line, b"] \"")?;
        let bracket = memchr::memrchr(b'[', &line[..quote])?;
        let (request, rest) = quoted(&line[quote + 1..])?;
        let (numbers, rest) = rest.split_at(memchr::memchr(b'"', rest).unwrap_or(rest.len()));
        let mut numbers = words(numbers);
        let (status, bytes) = (numbers.next()?, numbers.next()?);
        let is_number = |text: &[u8]| text.iter().all(u8::is_ascii_digit);
        if status.len() != 3 || !is_number(status) || !(bytes == b"-" || is_number(bytes)) {
            return None;
        }
        let (referer, rest) = quoted(rest).unwrap_or_default();

        let mut before = words(&line[..bracket]);
        let (first, second, user) = (before.next()?, before.next()?, before.next_back()?);
        // Without a host, the second word is the ident, which is nearly always `-`.
        let has_host = second != b"-"
            && !second.ends_with(b",")
            && !first.ends_with(b",")
            && before.next().is_some();
        let (host, client) = if has_host {
            (first, second)
        } else {
            (&[][..], first)
        };
        Some(Line {
            host,
            client,
            user,
            time: &line[bracket + 1..quote],
            request,
            status,
            bytes,
            referer,
            agent: quoted(rest).unwrap_or_default().0,
        })
    }
}
