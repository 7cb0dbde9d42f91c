//! Who each request belongs to.

use std::collections::HashMap;
use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use rainbarrel::authority::{IpPrefix, RegistrableDomain};

use super::events::{new_numbers, renumber};
use super::{Column, Events, Problem, cells, printable};

/// How many authorities are shown by name.
const LARGEST: usize = 10;
/// Beyond this many, a new authority is counted only once the sample has one of its requests.
const MAX_UNSAMPLED: usize = 200_000;

/// `COLUMN`, `column:COLUMN`, `domain[:COLUMN]` or `ip[/V4[/V6]][:COLUMN]`.
#[derive(Clone, Debug)]
pub(crate) struct AuthorityRule {
    pub(crate) grouping: Grouping,
    pub(crate) column: Option<Column>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Grouping {
    /// The cell as it is.
    Value,
    Domain,
    /// The prefix lengths.
    Ip {
        v4: u8,
        v6: u8,
    },
}

impl Grouping {
    pub(crate) const DEFAULT_IP: Grouping = Grouping::Ip { v4: 32, v6: 64 };

    /// Where to look if the rule names no column.
    pub(super) fn usual_columns(self) -> &'static [&'static str] {
        match self {
            Grouping::Value => &[],
            Grouping::Domain => &["domain", "name", "qname", "query", "host"],
            Grouping::Ip { .. } => &["ip", "client", "id.orig_h", "c-ip"],
        }
    }

    /// Puts the name of the cell's authority in `name`. False if an address was expected and the
    /// cell has none.
    pub(super) fn name(self, cell: &[u8], name: &mut Vec<u8>) -> bool {
        name.clear();
        match self {
            Grouping::Value => name.extend_from_slice(cell),
            Grouping::Domain => {
                let domain = RegistrableDomain::of(host(&String::from_utf8_lossy(cell)));
                name.extend_from_slice(domain.as_str().as_bytes());
            }
            Grouping::Ip { v4, v6 } => {
                let Some(address) = address(cell) else {
                    name.extend_from_slice(cell);
                    return cells::is_blank(cell);
                };
                write!(name, "{}", IpPrefix::with_lengths(address, v4, v6)).expect("a Vec grows");
            }
        }
        true
    }
}

/// The host in a name, a URL or `host:port`.
fn host(text: &str) -> &str {
    let text = text.split_once("://").map_or(text, |(_, rest)| rest);
    let text = text.split(['/', '?', ' ']).next().unwrap_or(text);
    match text.rsplit_once(':') {
        Some((host, _)) if !host.contains(':') || host.ends_with(']') => host,
        _ => text,
    }
}

/// An address, with or without a port or a zone. Of a list, as in `X-Forwarded-For`, the first.
fn address(cell: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(cell).ok()?.split(['#', '%', ',']).next()?;
    let with_port = || text.parse::<SocketAddr>().map(|socket| socket.ip());
    let bare = text.trim_matches(['[', ']']).parse();
    bare.or_else(|_| with_port()).ok()
}

impl FromStr for AuthorityRule {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (kind, column) = match text.split_once(':') {
            Some((kind, column)) => (kind, Some(column)),
            None => (text, None),
        };
        let length = |text: &str, most: u8| {
            let length = text.parse().ok().filter(|&length| length <= most);
            length.ok_or("expected ip/V4 or ip/V4/V6 with prefix lengths, such as ip/24/48")
        };
        let (grouping, column) = match kind.split('/').collect::<Vec<_>>()[..] {
            ["domain"] => (Grouping::Domain, column),
            ["ip"] => (Grouping::DEFAULT_IP, column),
            ["ip", v4] => (
                Grouping::Ip {
                    v4: length(v4, 32)?,
                    v6: 64,
                },
                column,
            ),
            ["ip", v4, v6] => (
                Grouping::Ip {
                    v4: length(v4, 32)?,
                    v6: length(v6, 128)?,
                },
                column,
            ),
            ["column"] if column.is_some() => (Grouping::Value, column),
            _ => (Grouping::Value, Some(text)),
        };
        let column = column.map(str::parse).transpose()?;
        Ok(AuthorityRule { grouping, column })
    }
}

/// One of the largest authorities.
pub(crate) struct Authority {
    /// As events have it.
    pub(crate) number: u32,
    /// Safe to print.
    pub(crate) name: String,
    /// In the whole log.
    pub(crate) reads: u64,
}

/// Numbers the authorities, and counts their reads.
#[derive(Default)]
pub(super) struct Authorities {
    numbers: HashMap<Box<[u8]>, u32, ahash::RandomState>,
    reads: Vec<u64>,
}

impl Authorities {
    /// Returns the authority's number, which means nothing unless the request is sampled.
    pub(super) fn count(
        &mut self,
        name: &[u8],
        is_read: bool,
        is_sampled: bool,
    ) -> Result<u32, Problem> {
        let number = match self.numbers.get(name) {
            Some(&number) => number,
            None if !is_sampled && self.reads.len() >= MAX_UNSAMPLED => return Ok(0),
            None => {
                let number = u32::try_from(self.reads.len()).map_err(|_| Problem::TooLarge)?;
                self.numbers.try_reserve(1)?;
                self.numbers.insert(name.into(), number);
                self.reads.push(0);
                number
            }
        };
        self.reads[number as usize] += u64::from(is_read);
        Ok(number)
    }

    /// Roughly the memory that a smaller sample can give back.
    pub(super) fn bytes(&self) -> usize {
        const EACH: usize = 128;
        self.reads.len().saturating_sub(MAX_UNSAMPLED) * EACH
    }

    /// Forgets the late authorities that the events no longer have.
    pub(super) fn shrink(&mut self, events: &mut Events) {
        let mut stays = vec![false; self.reads.len()];
        let Some(early) = stays.get_mut(..MAX_UNSAMPLED) else {
            return;
        };
        early.fill(true);
        events
            .iter()
            .for_each(|event| stays[event.authority as usize] = true);
        let numbers = new_numbers(&stays);
        self.numbers.retain(|_, number| renumber(number, &numbers));
        let mut stays = stays.into_iter();
        self.reads.retain(|_| stays.next() == Some(true));
        events.renumber_authorities(&numbers);
    }

    /// Those with the largest share of the reads, or of the data: a few requests can fill a cache.
    pub(super) fn largest(self, events: &Events, all_reads: u64) -> Vec<Authority> {
        if self.reads.is_empty() {
            return Vec::new();
        }
        let (mut data, mut next_key) = (vec![0.0; self.reads.len()], 0);
        for event in events.iter() {
            if event.key == next_key {
                next_key += 1;
                data[event.authority as usize] += f64::from(event.size.max(1));
            }
        }
        let all_data: f64 = data.iter().sum();
        let share = |number: u32| {
            let of_reads = self.reads[number as usize] as f64 / all_reads as f64;
            of_reads.max(data[number as usize] / all_data)
        };
        let mut ranked: Vec<_> = self.numbers.into_iter().collect();
        ranked.sort_unstable_by(|a, b| share(b.1).total_cmp(&share(a.1)).then(a.1.cmp(&b.1)));
        ranked.truncate(LARGEST);
        let authority = |(name, number): (Box<[u8]>, u32)| Authority {
            number,
            name: match name.is_empty() {
                true => "(none)".to_owned(),
                false => printable(&String::from_utf8_lossy(&name)),
            },
            reads: self.reads[number as usize],
        };
        ranked.into_iter().map(authority).collect()
    }
}
