//! The body of a checkpoint.
//!
//! Six lists, each after its count: the encoded assertions, each once; the zone, extra and
//! infrastructure keys; the cached assertions; the negative sections. Keys and cached assertions
//! name their assertion by its position in the first list, so they share it again when restored.

use std::collections::HashMap;
use std::sync::Arc;

use super::frame::{Reader, Writer};
use super::{CheckpointProblem as Problem, Codec, Restored};
use crate::rains::key::sealed::Number;
use crate::rains::{
    Algorithm, Assertion, Caches, KeyCache, KeyRole, Pinning, Protocol, PublicKey, Selector,
    UnixTime, Validity,
};

pub(super) fn write<P: Protocol<Assertion: Codec, Negative: Codec>>(caches: &Caches<P>) -> Vec<u8> {
    let (mut table, mut rest) = (AssertionTable::default(), Writer::default());
    write_keys(&mut rest, &mut table, &caches.zone_keys);
    write_keys(&mut rest, &mut table, &caches.extra_keys);
    write_keys(&mut rest, &mut table, &caches.infra_keys);
    rest.list(&caches.assertions.snapshot(), |out, cached| {
        out.number(table.position(&cached.section));
        out.number(cached.expiry.0);
        out.pinning(cached.pinning);
    });
    rest.list(&caches.negatives.snapshot(), |out, cached| {
        out.bytes(&cached.section.encode());
        out.number(cached.expiry.0);
        out.pinning(cached.pinning);
    });
    let mut body = Writer::default();
    body.list(&table.assertions, |out, one| out.bytes(&one.encode()));
    [body.0, rest.0].concat()
}

fn write_keys<A: Assertion, R: KeyRole>(
    out: &mut Writer,
    table: &mut AssertionTable<A>,
    cache: &KeyCache<A, R>,
) {
    out.list(&cache.snapshot(), |out, (proven, pinning)| {
        let key = &proven.key;
        out.number(table.position(&proven.assertion));
        out.number(key.algorithm().0);
        out.number(key.selector().number());
        out.number(key.validity().since.0);
        out.number(key.validity().until.0);
        out.bytes(key.bytes());
        out.pinning(*pinning);
    });
}

struct AssertionTable<A> {
    assertions: Vec<Arc<A>>,
    positions: HashMap<Arc<A>, u64>,
}

impl<A> Default for AssertionTable<A> {
    fn default() -> Self {
        Self {
            assertions: Vec::new(),
            positions: HashMap::new(),
        }
    }
}

impl<A: Assertion> AssertionTable<A> {
    fn position(&mut self, assertion: &Arc<A>) -> u64 {
        let position = self.positions.entry(Arc::clone(assertion));
        *position.or_insert_with(|| {
            self.assertions.push(Arc::clone(assertion));
            self.assertions.len() as u64 - 1
        })
    }
}

type KeyRecord<A, S> = (PublicKey<S>, Arc<A>, Pinning);

/// Reads all of `body` before it inserts anything, so that a bad file changes nothing.
pub(super) fn restore<P: Protocol<Assertion: Codec, Negative: Codec>>(
    caches: &Caches<P>,
    mut body: Reader<'_>,
) -> Result<Restored, Problem> {
    let table = body.list(read_section)?;
    let zone_keys = body.list(|record| read_key(record, &table))?;
    let extra_keys = body.list(|record| read_key(record, &table))?;
    let infra_keys = body.list(|record| read_key(record, &table))?;
    let assertions = body.list(|record| {
        let assertion = read_reference(record, &table)?;
        Ok((assertion, UnixTime(record.number()?), record.pinning()?))
    })?;
    let negatives = body.list(|record| {
        Ok((
            read_section(record)?,
            UnixTime(record.number()?),
            record.pinning()?,
        ))
    })?;
    body.finish()?;

    let mut restored = Restored::default();
    restore_keys(&caches.zone_keys, zone_keys, &mut restored);
    restore_keys(&caches.extra_keys, extra_keys, &mut restored);
    restore_keys(&caches.infra_keys, infra_keys, &mut restored);
    for (assertion, expiry, pinning) in assertions {
        restored.record(caches.assertions.insert(assertion, expiry, pinning));
    }
    for (section, expiry, pinning) in negatives {
        restored.record(caches.negatives.insert(section, expiry, pinning));
    }
    Ok(restored)
}

fn restore_keys<A: Assertion, R: KeyRole>(
    cache: &KeyCache<A, R>,
    records: Vec<KeyRecord<A, R::Selector>>,
    restored: &mut Restored,
) {
    for (key, assertion, pinning) in records {
        restored.record(cache.insert(key, assertion, pinning));
    }
}

fn read_section<S: Codec>(record: &mut Reader<'_>) -> Result<Arc<S>, Problem> {
    S::decode(record.bytes()?)
        .map(Arc::new)
        .map_err(Problem::Section)
}

fn read_reference<A>(record: &mut Reader<'_>, table: &[Arc<A>]) -> Result<Arc<A>, Problem> {
    let position = usize::try_from(record.number()?).unwrap_or(usize::MAX);
    let assertion = table.get(position).cloned();
    assertion.ok_or(Problem::Malformed(
        "a record names an assertion that is not there",
    ))
}

fn read_key<A, S: Selector>(
    record: &mut Reader<'_>,
    table: &[Arc<A>],
) -> Result<KeyRecord<A, S>, Problem> {
    let assertion = read_reference(record, table)?;
    let (algorithm, selector) = (
        Algorithm(record.number()?),
        S::from_number(record.number()?),
    );
    let validity = Validity::new(UnixTime(record.number()?), UnixTime(record.number()?));
    let key = PublicKey::new(algorithm, selector, record.bytes()?, validity)
        .map_err(|_| Problem::Malformed("a key's length does not fit its algorithm"))?;
    Ok((key, assertion, record.pinning()?))
}
