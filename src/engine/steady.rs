//! The two inserts that a busy cache mostly sees, without the bookkeeping of a [`Writer`].
//!
//! A plain entry (weight 1, no pin, deadline or authority) that replaces another, or that takes
//! the place of a plain victim in a full cache, changes no count. Anything else is handed to the
//! general path at the point where it shows.
//!
//! [`Writer`]: super::Writer

use super::{Authority, Condition, Engine, Entry, Guard};
use crate::raw::Attributes;
use crate::types::{EntryOptions, Outcome, RemovalCause};

impl<K: Eq, V, A: Authority> Engine<K, V, A> {
    #[inline(always)]
    pub(crate) fn insert(&self, hash: u32, key: K, value: V) -> Outcome {
        let is_steady = self.inserts_plainly
            && !self.map.backlog_looks_full()
            && !self.alarms.need_attention()
            && !self.expiry.is_in_use();
        if !is_steady {
            return self.insert_generally(hash, key, value);
        }
        let guard = self.map.enter();
        let outcome = self.insert_steadily(&guard, hash, key, value);
        if guard.has_chores() {
            self.do_chores(guard.leave(), true);
        }
        outcome
    }

    #[inline(never)]
    fn insert_generally(&self, hash: u32, key: K, value: V) -> Outcome {
        self.write(|writer| writer.store(hash, key, value, &EntryOptions::new(), Condition::Always))
    }

    #[inline(always)]
    fn insert_steadily(&self, guard: &Guard<'_, K, V, A>, hash: u32, key: K, value: V) -> Outcome {
        let spot = guard.locate(hash, |entry| *entry.key() == key);
        let draft = guard.draft(hash, key, value, &Attributes::PLAIN);
        let is_ordinary = match spot.entry() {
            Some(old) => old.is_plain(),
            None => self.capacity.admits_without_reserving(1),
        };
        let put = match if is_ordinary {
            spot.put(draft)
        } else {
            Err(draft)
        } {
            Ok(put) => put,
            Err(draft) => return self.store_drafted(guard, draft),
        };
        if let Some(old) = put.old {
            self.dispose(guard, old, RemovalCause::Replaced);
            return Outcome::Replaced;
        }
        // Read after the link, like every insert: see `capacity`.
        if self.capacity.is_exactly_full() && self.trade_with_probation(guard, put.new) {
            return Outcome::Stored;
        }
        self.admit_linked(guard, put.new)
    }

    #[inline(never)]
    fn store_drafted<'g>(
        &'g self,
        guard: &'g Guard<'g, K, V, A>,
        draft: super::Draft<'g, K, V, A>,
    ) -> Outcome {
        self.write_under(guard, |writer| {
            writer.store_drafted(draft, Condition::Always)
        })
    }

    #[inline(never)]
    fn admit_linked<'g>(
        &'g self,
        guard: &'g Guard<'g, K, V, A>,
        new: Entry<'g, K, V, A>,
    ) -> Outcome {
        self.write_under(guard, |writer| {
            writer.balance.set(-1);
            writer.added.set(1);
            writer
                .admit(new, true)
                .map_or(Outcome::Stored, |refusal| writer.refuse(refusal))
        })
    }
}
