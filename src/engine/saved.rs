//! What a snapshot records of an entry besides its key and value, and making an entry from that.

use super::expiry::lifetimes::{Freshness, Lifetimes, Plan, hard_deadline};
use super::expiry::limits::Limits;
use super::load::claim::Item;
use super::typed::Engine;
use super::write::attributes;
use super::write::insert::{Condition, store_node_as};
use crate::raw::{Attributes, Entry};
use crate::sync::SeqCst;
use crate::time::NEVER;
use crate::types::{Authority, EntryOptions, Lifetime};
use serde::{Deserialize, Serialize};

/// The rank of pinned entries. The others have their heat for a rank, which is lower.
pub(crate) const PINNED: u8 = 8;

/// Part of the stored format. Times are in nanoseconds, and `None` is never, or the cache's setting.
#[derive(Serialize, Deserialize)]
#[serde(from = "Fields", into = "Fields")]
#[derive(Clone, Copy)]
pub(crate) struct Saved {
    /// These two count from the start of the save, so they are negative for a stale entry.
    deadline: Option<i64>,
    hard_deadline: Option<i64>,
    refresh_window: Option<i64>,
    stale_window: Option<i64>,
    /// Only if it is not the weigher's.
    weight: Option<u32>,
}

/// A tuple, so that a file does not repeat the names.
type Fields = (
    Option<i64>,
    Option<i64>,
    Option<i64>,
    Option<i64>,
    Option<u32>,
);

impl From<Fields> for Saved {
    fn from((deadline, hard_deadline, refresh_window, stale_window, weight): Fields) -> Self {
        Self {
            deadline,
            hard_deadline,
            refresh_window,
            stale_window,
            weight,
        }
    }
}

impl From<Saved> for Fields {
    fn from(saved: Saved) -> Self {
        let Saved {
            deadline,
            hard_deadline,
            refresh_window,
            stale_window,
            weight,
        } = saved;
        (
            deadline,
            hard_deadline,
            refresh_window,
            stale_window,
            weight,
        )
    }
}

impl Saved {
    fn new(entry: Entry<'_>, origin: i64, weight: Option<u32>) -> Self {
        let (limits, since_origin) = (Limits::of(entry), |time: i64| {
            (time != NEVER).then(|| time - origin)
        });
        Self {
            deadline: (entry.deadline()).and_then(|word| since_origin(word.load(SeqCst).abs())),
            hard_deadline: since_origin(hard_deadline(entry)),
            refresh_window: limits.refresh_window,
            stale_window: limits.stale_window,
            weight,
        }
    }

    /// `None` if the entry cannot be served any more.
    fn plan(self, lifetimes: &Lifetimes, origin: i64, now: i64) -> Option<Plan> {
        let time = |saved: Option<i64>| saved.map_or(NEVER, |saved| saved.saturating_add(origin));
        let (hard, idles) = (time(self.hard_deadline), lifetimes.time_to_idle != NEVER);
        let deadline = hard.min(time(self.deadline));
        let mut limits = Limits {
            // Where reads do not move a deadline, the idle one is the end.
            hard_deadline: Some(if idles { hard } else { deadline }),
            refresh_window: self.refresh_window,
            stale_window: self.stale_window,
        };
        if deadline > now {
            let idle_deadline = deadline.min(now.saturating_add(lifetimes.time_to_idle));
            return Some(lifetimes.plan_within(limits, idle_deadline));
        }
        // This clock may have begun after the deadline. The window ends at the same time even so.
        let end = deadline.saturating_add(self.stale_window.unwrap_or(lifetimes.stale_window));
        let deadline = deadline.max(1);
        limits.hard_deadline = Some(deadline);
        limits.stale_window = Some(end.saturating_sub(deadline));
        (end > now).then(|| (Some(-deadline), lifetimes.plan_within(limits, deadline).1))
    }
}

/// An entry's rank, what is recorded of it, and its authority if that is not the cache's function's.
/// `None` if it cannot be served. `origin` is the start of the save.
pub(crate) fn save<K, V, A: Authority>(
    engine: &Engine<K, V, A>,
    item: Item<'_, K, V>,
    origin: i64,
) -> Option<(u8, Saved, Option<A>)> {
    let (parts, entry, key, value) = (&engine.parts, item.entry(), item.key(), item.value()?);
    if (parts.shared.lifetimes).freshness(entry, || engine.now(), false) == Freshness::Gone {
        return None;
    }
    let weighed = engine.weigh(key, value);
    let weight = Some(entry.weight().saturating_sub(engine.entry_overhead));
    let saved = Saved::new(entry, origin, weight.filter(|&weight| weight != weighed));
    let rank = match entry.is_pinned() {
        true => PINNED,
        false => parts.policy.heat(entry),
    };
    Some((rank, saved, engine.named_authority(item)))
}

pub(crate) enum Restored {
    Stored,
    Expired,
    /// There is no room for it, or the key has a value.
    Skipped,
}

/// Stores an entry where that pushes out no other. `origin` is the start of the save on this clock.
pub(crate) fn restore<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    (hash, key, value): (u32, K, V),
    (rank, saved, named): (u8, Saved, Option<A>),
    origin: i64,
) -> Restored {
    let options = EntryOptions {
        lifetime: Some(Lifetime::For(NEVER)),
        pinned: Some(rank == PINNED),
        weight: saved.weight,
        ..EntryOptions::new()
    };
    let (shared, quotas) = (&engine.parts.shared, engine.parts.quotas.as_ref());
    let of_function = || Some(engine.authority_of.as_ref()?(&key, &value));
    let authority = named.or_else(of_function);
    engine.write(|txn| {
        let plan = saved.plan(&shared.lifetimes, origin, txn.now());
        let attributes = attributes::for_value(engine, &key, &value, options, || txn.now());
        let (Some((deadline, hard_deadline)), Ok(attributes)) = (plan, attributes) else {
            return Restored::Expired;
        };
        let weight = u64::from(attributes.weight);
        let has_room = shared.capacity.weight() + weight <= shared.capacity.max()
            && (quotas.zip(authority.as_ref()))
                .is_none_or(|(quotas, authority)| quotas.has_room(authority, weight));
        if !has_room {
            return Restored::Skipped;
        }
        let attributes = Attributes {
            deadline,
            hard_deadline,
            ..attributes
        };
        let node = (engine.map).new_node(txn.cx.guard, hash, key, value, &attributes);
        match store_node_as(
            engine,
            txn,
            node,
            Condition::Absent,
            authority.as_ref(),
            Default::default(),
        )
        .is_stored()
        {
            true => Restored::Stored,
            false => Restored::Skipped,
        }
    })
}

/// Gives the entries of these `hashes` the heat of their rank. The coldest must come first.
pub(crate) fn warm<K, V, A>(engine: &Engine<K, V, A>, rank: u8, hashes: &[u32]) {
    let parts = &engine.parts;
    for &hash in hashes {
        let guard = engine.map.enter();
        if let Some(found) = guard.find(hash, |entry| !entry.is_placeholder()) {
            parts
                .policy
                .set_heat(found.entry(), rank, guard.table(), &parts.shared.capacity);
        }
    }
}
