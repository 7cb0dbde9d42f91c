//! What is recorded with an entry, from its options and the cache's settings.

use crate::engine::expiry::limits::Limits;
use crate::engine::typed::Engine;
use crate::raw::{Attributes, Owner};
use crate::time::NEVER;
use crate::types::{EntryOptions, Refusal, short_duration};

/// For a new value. This runs the weigher and `expire_after`.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn for_value<K, V, A>(
    engine: &Engine<K, V, A>,
    key: &K,
    value: &V,
    options: EntryOptions,
    now: impl Fn() -> i64,
) -> Result<Attributes, Refusal> {
    let EntryOptions {
        lifetime,
        pinned,
        weight,
        stale_window,
    } = options;
    let weight = weight.unwrap_or_else(|| engine.weigh(key, value));
    let expire_after = || {
        engine
            .expire_after
            .as_ref()
            .and_then(|expire_after| expire_after(key, value))
    };
    let (deadline, hard_deadline) =
        engine
            .parts
            .shared
            .lifetimes
            .plan(lifetime, stale_window, expire_after, now)?;
    Ok(Attributes {
        weight: weight.saturating_add(engine.entry_overhead),
        pinned: pinned == Some(true),
        deadline,
        hard_deadline,
        // The account is filled in when the entry is charged to it.
        owner: engine.authority_of.as_ref().map(|_| Owner::default()),
    })
}

/// The `old` ones, with only what `options` name changed.
pub(crate) fn amended<K, V, A>(
    engine: &Engine<K, V, A>,
    old: Attributes,
    options: EntryOptions,
    now: impl Fn() -> i64,
) -> Result<Attributes, Refusal> {
    let EntryOptions {
        lifetime,
        pinned,
        weight,
        stale_window,
    } = options;
    let (lifetimes, limits) = (
        &engine.parts.shared.lifetimes,
        Limits::unpack(old.hard_deadline),
    );
    let own_window = short_duration::decode(stale_window).or(limits.stale_window);
    let (deadline, hard_deadline) = match lifetime {
        Some(_) => {
            let stale_window = short_duration::encode(own_window, u32::BITS);
            lifetimes.plan(lifetime, stale_window, || None, now)?
        }
        // A deadline that is not positive has passed, and must stay so.
        None if stale_window == 0 || old.deadline.is_none_or(|deadline| deadline <= 0) => {
            (old.deadline, old.hard_deadline)
        }
        None => {
            let limits = Limits {
                hard_deadline: limits.hard_deadline.or(old.deadline),
                stale_window: own_window,
                ..limits
            };
            lifetimes.plan_within(limits, old.deadline.unwrap_or(NEVER))
        }
    };
    Ok(Attributes {
        weight: weight.map_or(old.weight, |weight| {
            weight.saturating_add(engine.entry_overhead)
        }),
        pinned: pinned.unwrap_or(old.pinned),
        deadline,
        hard_deadline,
        owner: old.owner,
    })
}

/// Stand-ins for those that the cache's settings give an entry, which take the same extra words.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn expected<K, V, A>(engine: &Engine<K, V, A>) -> Attributes {
    let lifetimes = &engine.parts.shared.lifetimes;
    let idles = lifetimes.time_to_idle != NEVER;
    Attributes {
        weight: u32::from(engine.weigher.is_none()),
        pinned: false,
        deadline: (idles || lifetimes.time_to_live != NEVER || engine.expire_after.is_some())
            .then_some(NEVER),
        hard_deadline: idles.then_some(NEVER),
        owner: engine.authority_of.as_ref().map(|_| Owner::default()),
    }
}
