//! Writes, removals and loads, each with what the reference expects of it.

use super::reference::{AUTHORITIES, Entry, Pressure};
use super::{Run, duration};
use crate::support::{Authority, Value};
use rainbarrel::{EntryOptions, Op, Outcome, Refusal, RemovalCause};
use std::convert::Infallible;

/// How a write treats the entry that it finds.
#[derive(Clone, Copy, PartialEq)]
enum Write {
    /// Even a refusal removes it.
    Insert,
    Compute,
    Amend,
}

impl<A: Authority> Run<'_, A> {
    fn new_value(&mut self) -> Value {
        self.last_id += 1;
        let authority = self.choices.below(AUTHORITIES.into()) as u8;
        let weight = self.choices.among(self.weights);
        Value::new(&self.census, self.last_id, authority, weight)
    }

    /// Chooses options, and returns them with what they make of `entry`.
    fn vary(&mut self, mut entry: Entry) -> (EntryOptions, Entry) {
        let mut options = EntryOptions::new();
        if self.choices.one_in(self.ttl_one_in) {
            let ttl = self.choices.lifetime();
            options = options.ttl(duration(ttl));
            entry.hard_deadline = self.reference.now.saturating_add(ttl);
            entry.deadline = self.reference.idle_deadline(entry.hard_deadline);
        }
        if self
            .choices
            .one_in(if entry.pinned { 2 } else { self.pin_one_in })
        {
            entry.pinned = !entry.pinned;
            options = options.pinned(entry.pinned);
        }
        if self.choices.one_in(6) {
            let weight = self.choices.among(self.weights);
            (options, entry.weight) = (options.weight(weight), weight.into());
        }
        (options, entry)
    }

    fn plan(&mut self, value: &Value) -> (EntryOptions, Entry) {
        let hard_deadline = self
            .reference
            .now
            .saturating_add(self.reference.time_to_live);
        self.vary(Entry {
            id: value.id(),
            authority: value.authority,
            weight: value.weight.into(),
            pinned: false,
            deadline: self.reference.idle_deadline(hard_deadline),
            hard_deadline,
        })
    }

    pub(super) fn insert(&mut self, key: u32) {
        let value = self.new_value();
        let (options, new) = self.plan(&value);
        let outcome = match options == EntryOptions::new() {
            true => self.cache.insert(key, value),
            false => self.cache.insert_with(key, value, options),
        };
        self.follow_write(key, new, Write::Insert, outcome);
    }

    pub(super) fn insert_if_absent(&mut self, key: u32) {
        let value = self.new_value();
        let (options, new) = self.plan(&value);
        let outcome = self.cache.insert_if_absent_with(key, value, options);
        match self.reference.fresh(key) {
            Some(_) => assert_eq!(outcome, Outcome::Unchanged),
            None => self.follow_write(key, new, Write::Insert, outcome),
        }
    }

    pub(super) fn compute_put(&mut self, key: u32) {
        let value = self.new_value();
        let (options, new) = self.plan(&value);
        let expected = self.reference.fresh(key).map(|entry| entry.id);
        let outcome = self.cache.compute(key, |entry| {
            assert_eq!(entry.map(|entry| entry.value().id()), expected);
            Op::PutWith(value.clone(), options)
        });
        self.follow_write(key, new, Write::Compute, outcome);
    }

    pub(super) fn amend(&mut self, key: u32) {
        let planned = self.reference.fresh(key).map(|entry| self.vary(entry));
        let options = planned.map(|(options, _)| options).unwrap_or_default();
        let outcome = self.cache.compute(key, |_| Op::Amend(options));
        match planned {
            Some((_, new)) => self.follow_write(key, new, Write::Amend, outcome),
            None => assert_eq!(outcome, Outcome::Unchanged),
        }
    }

    fn follow_write(&mut self, key: u32, new: Entry, write: Write, outcome: Outcome) {
        if let Some(refusal) = outcome.refusal() {
            return self.follow_refusal(key, new, write, refusal);
        }
        let (expected, old) = match (write, self.reference.fresh(key)) {
            (Write::Amend, _) => (Outcome::Amended, self.reference.take(key)),
            (_, fresh) => (
                fresh.map_or(Outcome::Stored, |_| Outcome::Replaced),
                self.expect_departure(key, RemovalCause::Replaced),
            ),
        };
        assert_eq!(outcome, expected, "a write of {key}");
        self.follow_reaping();
        let objections = self.reference.objections(&new, old);
        assert!(
            objections.is_empty(),
            "{new:?} took the place of {old:?} despite {objections:?}: {:?}",
            self.reference
        );
        self.reference.entries.insert(key, new);
        self.follow_the_rest(Pressure::WriteOf(key));
    }

    fn follow_refusal(&mut self, key: u32, new: Entry, write: Write, refusal: Refusal) {
        let old = match write {
            Write::Insert => self.expect_departure(key, RemovalCause::Size),
            Write::Compute | Write::Amend => None,
        };
        self.follow_the_rest(Pressure::None);
        if !matches!(refusal, Refusal::Expired | Refusal::TooHeavy) {
            self.reference.assert_all_reaped("a refusal");
        }
        let kept = self.reference.entries.remove(&key);
        // An older entry that had expired may have been reaped before the decision.
        let old = old.or(kept).filter(|old| {
            self.reference.now < old.deadline.saturating_add(self.reference.stale_window)
        });
        let objections = self.reference.objections(&new, old);
        assert!(
            objections.contains(&refusal),
            "{new:?} in place of {old:?} was refused as {refusal:?}: {:?}",
            self.reference
        );
        self.reference.entries.extend(kept.map(|kept| (key, kept)));
    }

    /// Follows the entries that were reaped before anything was evicted.
    fn follow_reaping(&mut self) {
        let mut heard = self.heard.lock().unwrap();
        let reaped = heard
            .iter()
            .take_while(|heard| heard.cause == RemovalCause::Expired)
            .count();
        for departure in heard.drain(..reaped) {
            self.reference.follow(departure, Pressure::None);
        }
    }

    pub(super) fn remove(&mut self, key: u32) {
        let expected = self.reference.fresh(key).map(|entry| entry.id);
        match self.choices.below(3) {
            0 => assert_eq!(self.cache.remove(&key).map(|value| value.id()), expected),
            1 => {
                let outcome = self.cache.compute(key, |_| Op::Remove);
                assert_eq!(
                    outcome,
                    expected.map_or(Outcome::Unchanged, |_| Outcome::Removed)
                );
            }
            _ => {
                let removed = self.cache.remove_if(&key, |_, value| value.id() % 2 == 0);
                let expected = expected.filter(|id| id % 2 == 0);
                assert_eq!(removed.map(|value| value.id()), expected);
                if self
                    .reference
                    .servable(key)
                    .is_none_or(|entry| entry.id % 2 == 1)
                {
                    return;
                }
            }
        }
        self.expect_departure(key, RemovalCause::Explicit);
    }

    pub(super) fn remove_many(&mut self) {
        let number = self.choices.below(AUTHORITIES.into()) as u8;
        let mut doomed = self.reference.entries.clone();
        if self.choices.one_in(8) {
            self.cache.invalidate_all();
            self.reference.claims.clear();
        } else {
            doomed.retain(|_, entry| entry.authority == number);
            let fresh = doomed.keys().filter_map(|&key| self.reference.fresh(key));
            match A::numbered(number) {
                Some(authority) => {
                    assert_eq!(self.cache.purge(&authority), fresh.count() as u64);
                    self.reference.purged.push(number);
                }
                None => self.cache.retain(|_, value| value.authority != number),
            }
        }
        for key in doomed.into_keys() {
            self.expect_departure(key, RemovalCause::Explicit);
        }
    }

    /// Claims `key`, runs other operations meanwhile, and returns the loaded value.
    fn while_loading(&mut self, key: u32) -> (Value, EntryOptions, Entry) {
        self.follow_the_rest(Pressure::None);
        self.last_id += 1;
        let (claim, purges) = (self.last_id, self.reference.purged.len());
        self.reference.claims.insert(key, claim);
        self.loading.push(key);
        for _ in 0..self.choices.below(4) {
            self.step();
        }
        self.loading.pop();
        let value = self.new_value();
        let (options, new) = self.plan(&value);
        if let Some(held) = self
            .reference
            .claims
            .get_mut(&key)
            .filter(|held| **held == claim)
        {
            *held = new.id;
            if self.reference.purged[purges..].contains(&new.authority) {
                self.reference.claims.remove(&key);
            }
        }
        (value, options, new)
    }

    fn may_load(&self, key: u32) -> bool {
        self.loading.len() < 3 && !self.loading.contains(&key)
    }

    pub(super) fn load(&mut self, key: u32) {
        if !self.may_load(key) {
            return;
        }
        let (cache, hit) = (self.cache.clone(), self.reference.read(key));
        let (mut loaded, mut refusals) = (None, 0);
        let value = cache.try_get_with_options(key, || {
            let (value, options, new) = self.while_loading(key);
            (loaded, refusals) = (Some(new), cache.stats().refusals);
            Ok::<_, Infallible>((value, options))
        });
        assert_ne!(hit.is_some(), loaded.is_some(), "whether {key} was loaded");
        assert_eq!(
            value.ok().map(|value| value.id()),
            hit.or(loaded).map(|entry| entry.id)
        );
        let Some(new) = loaded.filter(|new| self.reference.claims.get(&key) == Some(&new.id))
        else {
            return;
        };
        if cache.stats().refusals == refusals {
            self.follow_write(key, new, Write::Insert, Outcome::Stored);
        } else {
            // The caller is not told why.
            self.expect_departure(key, RemovalCause::Size);
        }
    }

    pub(super) fn get_or_stale(&mut self, key: u32) {
        if !self.may_load(key) {
            return;
        }
        let is_stale = self.reference.read(key).is_none();
        let expected = self
            .reference
            .servable(key)
            .map(|entry| (entry.id, is_stale, is_stale));
        let served = self.cache.get_or_stale(&key);
        let found = served
            .as_ref()
            .map(|served| (served.value.id(), served.is_stale, served.refresh.is_some()));
        assert_eq!(found, expected, "get_or_stale({key})");
        let Some(refresh) = served.and_then(|served| served.refresh) else {
            return;
        };
        let (value, options, new) = self.while_loading(key);
        if self.choices.one_in(4) {
            self.reference.claims.remove(&key);
            return refresh.fail();
        }
        let outcome = refresh.complete_with(value, options);
        let holds_key = self.reference.claims.get(&key) == Some(&new.id);

        if !holds_key {
            assert_eq!(outcome, Outcome::Unchanged, "a refresh that was overtaken");
        } else {
            self.follow_write(key, new, Write::Insert, outcome);
        }
    }
}
