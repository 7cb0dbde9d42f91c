//! Recounts everything that the engine keeps track of. Only in checking builds.

use super::capacity::is_evictable;
use super::quota::self_eviction::ticket;
use super::quota::table::{AccountRef, QuotaTable};
use super::{Authority, Engine, Entry};
use crate::raw::HashRange;
use crate::sync::SeqCst;
use std::collections::{HashMap, HashSet};

/// The number of `entries`, their weight, and the weight of the pinned ones.
fn totals<K, V, A>(entries: &[Entry<'_, K, V, A>]) -> [i64; 3] {
    entries
        .iter()
        .fold([0; 3], |[count, total, pinned], entry| {
            let weight = i64::from(entry.weight());
            let pin = if entry.is_pinned() { weight } else { 0 };
            [count + 1, total + weight, pinned + pin]
        })
}

impl<K: Eq, V, A: Authority> Engine<K, V, A> {
    pub(crate) fn validate(&self, hash_of: impl Fn(&K) -> u32) {
        let linked = self.map.validate();
        let guard = self.map.enter();
        let nodes: Vec<_> = guard.walk(HashRange::ALL).collect();
        assert_eq!(nodes.len() as u64, linked, "nodes that a walk finds");
        for &node in &nodes {
            assert_eq!(node.hash(), hash_of(node.key()), "a node's hash");
            let first = guard.find(node.hash(), |other| other.key() == node.key());
            assert!(first == Some(node), "a key is in the map twice");
        }

        let (placeholders, entries): (Vec<_>, Vec<_>) =
            nodes.into_iter().partition(|node| node.is_placeholder());
        assert!(
            placeholders.len() as u64 <= self.claims.load(SeqCst),
            "a placeholder has outlived its load"
        );

        let [count, weight, pinned] = totals(&entries);
        let [counts @ .., protected] = self.capacity.unclamped();
        assert_eq!(counts, [count, weight, pinned], "entries, weight and pins");
        let max = self.capacity.max();
        assert!(
            weight as u64 <= max || weight == pinned,
            "the cache weighs {weight} ({pinned} pinned), over its limit of {max}"
        );
        let shares = match &self.ledger {
            Some(ledger) => self.validate_accounts(ledger, &entries),
            None => 0,
        };
        assert_eq!(protected, shares, "the weight that floors protect");
        self.expiry.validate(self, &entries);
    }

    /// Returns the weight that floors should protect.
    fn validate_accounts(
        &self,
        ledger: &QuotaTable<K, V, A>,
        entries: &[Entry<'_, K, V, A>],
    ) -> i64 {
        ledger.validate_map();
        let mut by_account: HashMap<u64, Vec<_>> = HashMap::new();
        for &entry in entries {
            let (id, _) = entry.owner().expect("an entry has no account");
            by_account.entry(id).or_default().push(entry);
        }
        let (books, mut protected) = (ledger.open(), 0);
        for account in books.all() {
            let (name, own) = (account.authority(), by_account.remove(&account.id()));
            assert!(
                own.is_some() || account.own_quota().is_some(),
                "the account of {name:?} is open with no entry and no quota"
            );
            let first = books.find(name).map(AccountRef::id);
            assert_eq!(first, Some(account.id()), "{name:?} has two accounts");

            let own = own.unwrap_or_default();
            let [count, weight, pinned] = totals(&own);
            let share = (weight as u64).min(account.quota().floor()) as i64 - pinned;
            assert_eq!(
                account.unclamped(),
                [count, weight, pinned, share.max(0)],
                "entries, weight, pins and protected weight of {name:?}"
            );
            protected += share.max(0);
            self.validate_tickets(account, &own);
        }
        assert!(by_account.is_empty(), "an entry's account has closed");
        protected
    }

    fn validate_tickets(&self, account: AccountRef<'_, A>, entries: &[Entry<'_, K, V, A>]) {
        let (name, mut tickets) = (account.authority(), Vec::new());
        if let Some(queue) = account.tickets.get() {
            tickets.extend(std::iter::from_fn(|| queue.pop()));
            for &ticket in &tickets {
                queue.push(ticket);
            }
        }
        let length = tickets.len() as u64;
        let distinct: HashSet<_> = tickets.into_iter().collect();
        for &entry in entries.iter().filter(|&&entry| is_evictable(entry)) {
            let has_ticket = ticket(entry).is_some_and(|ticket| distinct.contains(&ticket));
            assert!(
                has_ticket || !(account.keeps_tickets() || account.quota().needs_tickets()),
                "an entry of {name:?} has no ticket"
            );
        }
        assert!(
            length <= 3 * self.map.most_entries_so_far(),
            "{name:?} has piled up {length} tickets"
        );
    }
}
