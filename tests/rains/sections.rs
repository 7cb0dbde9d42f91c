//! A small server's own section types, and short ways to make them. Also used by the loom models,
//! the benchmark and the fuzz target.

use std::error::Error;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use rainbarrel::rains::*;

pub(crate) struct Server;

impl Protocol for Server {
    type Assertion = Record;
    type Negative = Shard;
    type Section = u64;
    type Query = u64;
    type Connection = dyn Connection;
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Record {
    pub(crate) subject: Subject,
    pub(crate) zone: Name,
    pub(crate) context: Context,
    pub(crate) types: TypeSet,
    pub(crate) validity: Validity,
    pub(crate) id: u64,
}

impl Assertion for Record {
    fn zone(&self) -> Name {
        self.zone.clone()
    }

    fn subject(&self) -> Subject {
        self.subject.clone()
    }

    fn context(&self) -> Context {
        self.context.clone()
    }

    fn types(&self) -> TypeSet {
        self.types
    }

    fn validity(&self) -> Validity {
        self.validity
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Shard {
    pub(crate) zone: Name,
    pub(crate) context: Context,
    pub(crate) range: SubjectRange,
    pub(crate) validity: Validity,
    pub(crate) id: u64,
}

impl NegativeSection for Shard {
    fn zone(&self) -> Name {
        self.zone.clone()
    }

    fn context(&self) -> Context {
        self.context.clone()
    }

    fn range(&self) -> SubjectRange {
        self.range.clone()
    }

    fn validity(&self) -> Validity {
        self.validity
    }
}

type Failure = Box<dyn Error + Send + Sync>;

fn fields(bytes: &[u8]) -> Result<[&str; 7], Failure> {
    let fields: Vec<_> = str::from_utf8(bytes)?.split(' ').collect();
    Ok(fields.try_into().map_err(|_| "not seven fields")?)
}

impl Codec for Record {
    fn encode(&self) -> Vec<u8> {
        let (subject, zone, context, id) = (&self.subject, &self.zone, &self.context, self.id);
        let types: u64 = self.types.iter().map(|one| 1 << one.code()).sum();
        let (since, until) = (self.validity.since.0, self.validity.until.0);
        format!("{subject} {zone} {context} {types} {since} {until} {id}").into()
    }

    fn decode(bytes: &[u8]) -> Result<Self, Failure> {
        let [subject, zone, context, types, since, until, id] = fields(bytes)?;
        let types: u64 = types.parse()?;
        let codes = (0..64).filter(|code| types >> code & 1 == 1);
        Ok(Self {
            subject: subject.parse()?,
            zone: zone.parse()?,
            context: context.parse()?,
            types: codes.filter_map(ObjectType::from_code).collect(),
            validity: window(since.parse()?, until.parse()?),
            id: id.parse()?,
        })
    }
}

impl Codec for Shard {
    fn encode(&self) -> Vec<u8> {
        let (zone, context, id) = (&self.zone, &self.context, self.id);
        let [start, end] =
            [self.range.start(), self.range.end()].map(|b| b.map_or("", Subject::as_str));
        let (since, until) = (self.validity.since.0, self.validity.until.0);
        format!("{zone} {context} {start} {end} {since} {until} {id}").into()
    }

    fn decode(bytes: &[u8]) -> Result<Self, Failure> {
        let [zone, context, start, end, since, until, id] = fields(bytes)?;
        Ok(Self {
            zone: zone.parse()?,
            context: context.parse()?,
            range: SubjectRange::new(start.parse().ok(), end.parse().ok())?,
            validity: window(since.parse()?, until.parse()?),
            id: id.parse()?,
        })
    }
}

pub(crate) const ALWAYS: Validity = window(0, u64::MAX);

pub(crate) const fn window(since: u64, until: u64) -> Validity {
    Validity::new(UnixTime(since), UnixTime(until))
}

pub(crate) fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub(crate) fn local() -> Context {
    "staff.cx--example.ch.".parse().unwrap()
}

pub(crate) fn global(zone: &str) -> Authority {
    Authority::new(name(zone), Context::GLOBAL)
}

pub(crate) fn token(number: u64) -> Token {
    Token(u128::from(number).to_be_bytes())
}

/// Only ever compared: nothing connects to it.
pub(crate) fn peer(port: u16) -> Peer {
    Peer::tls(SocketAddr::from((Ipv4Addr::LOCALHOST, port)))
}

/// An IPv4 assertion in the global context.
pub(crate) fn record(subject: &str, zone: &str, id: u64) -> Record {
    Record {
        subject: subject.parse().unwrap(),
        zone: name(zone),
        context: Context::GLOBAL,
        types: ObjectType::Ipv4.into(),
        validity: ALWAYS,
        id,
    }
}

/// The parent's delegation of `zone`.
pub(crate) fn delegation(zone: &str) -> Record {
    let parent = name(zone).parent().unwrap_or(Name::ROOT);
    let label = zone.split('.').next().filter(|label| !label.is_empty());
    Record {
        types: ObjectType::Delegation.into(),
        ..record(label.unwrap_or("@"), parent.as_str(), 0)
    }
}

/// An empty bound is open.
pub(crate) fn range(start: &str, end: &str) -> SubjectRange {
    SubjectRange::new(start.parse().ok(), end.parse().ok()).unwrap()
}

pub(crate) fn shard(zone: &str, start: &str, end: &str, id: u64) -> Shard {
    Shard {
        zone: name(zone),
        context: Context::GLOBAL,
        range: range(start, end),
        validity: ALWAYS,
        id,
    }
}

/// An Ed25519 key whose bytes spell `id`.
pub(crate) fn key<S: Selector>(selector: S, id: u64, validity: Validity) -> PublicKey<S> {
    let bytes = id.to_be_bytes().repeat(4);
    PublicKey::new(Algorithm::ED25519, selector, &bytes, validity).unwrap()
}

pub(crate) fn key_ids<S: Selector>(keys: &[Arc<ProvenKey<Record, S>>]) -> Vec<u64> {
    let id = |key: &PublicKey<S>| u64::from_be_bytes(*key.bytes().first_chunk().unwrap());
    keys.iter().map(|proven| id(&proven.key)).collect()
}

pub(crate) fn slot(zone: &str, phase: u64) -> KeySlot {
    KeySlot::new(
        name(zone),
        Context::GLOBAL,
        Algorithm::ED25519,
        KeyPhase(phase),
    )
}

/// Section number `id`, from peer 1.
pub(crate) fn section_for(needs: &KeySlot, id: u64) -> SectionWaiter<u64> {
    SectionWaiter::new(Arc::new(id), peer(1), token(id), needs.clone())
}

pub(crate) fn section_ids(waiters: &[SectionWaiter<u64>]) -> Vec<u64> {
    waiters.iter().map(|waiter| *waiter.section).collect()
}

/// A query to peer 53.
pub(crate) fn upstream(number: u64, deadline: u64) -> Upstream {
    Upstream::new(token(number), peer(53), UnixTime(deadline))
}

pub(crate) fn question(about: &str) -> Question {
    Question::new(name(about), ObjectType::Ipv4, Context::GLOBAL)
}

/// Query number `id`, from peer 1.
pub(crate) fn query(id: u64, deadline: u64) -> QueryWaiter<u64> {
    QueryWaiter::new(Arc::new(id), peer(1), token(id), UnixTime(deadline))
}

pub(crate) fn query_ids(released: impl IntoIterator<Item = Released<u64, u64>>) -> Vec<u64> {
    let waiters = released.into_iter().flat_map(|one| one.waiters);
    waiters.map(|waiter| *waiter.query).collect()
}
