//! The calls that ask about authorities or change their quotas.

use crate::engine::capacity::REMOVALS_PER_GUARD;
use crate::engine::quota::table::AccountRef;
use crate::engine::{Authority, Engine, WriteTxn};
use crate::types::{Quota, RemovalCause, Usage};
use std::cmp::Reverse;
use std::collections::HashSet;

/// For after a quota has changed. It is true once at most for each account.
fn begins_to_need_tickets<A>(account: AccountRef<'_, A>) -> bool {
    account.quota().needs_tickets() && account.begin_keeping_tickets()
}

impl<K, V, A: Authority> Engine<K, V, A> {
    pub(crate) fn has_authorities(&self) -> bool {
        self.ledger.is_some()
    }

    pub(crate) fn usage(&self, authority: &A) -> Usage {
        let usage = |ledger: &crate::engine::quota::table::QuotaTable<K, V, A>| {
            ledger.open().find(authority).map(|a| a.usage())
        };
        self.ledger.as_deref().and_then(usage).unwrap_or_default()
    }

    pub(crate) fn authority_count(&self) -> u64 {
        let Some(ledger) = &self.ledger else { return 0 };
        ledger
            .open()
            .all()
            .filter(|account| account.entries() > 0)
            .count() as u64
    }

    pub(crate) fn heaviest(&self, count: usize) -> Vec<(A, Usage)> {
        let Some(ledger) = &self.ledger else {
            return Vec::new();
        };
        let books = ledger.open();
        let mut heaviest = Vec::new();
        let keep_heaviest = |list: &mut Vec<(AccountRef<'_, A>, Usage)>| {
            list.sort_by_key(|(_, usage)| Reverse((usage.weight, usage.entries)));
            list.truncate(count);
        };
        for account in books.all().filter(|account| account.entries() > 0) {
            heaviest.push((account, account.usage()));
            if heaviest.len() > count.saturating_mul(2) {
                keep_heaviest(&mut heaviest);
            }
        }
        keep_heaviest(&mut heaviest);
        heaviest
            .into_iter()
            .map(|(account, usage)| (account.authority().clone(), usage))
            .collect()
    }

    /// Runs `work` on the authority's account, if it has one.
    fn with_account<R>(
        &self,
        authority: &A,
        work: impl FnOnce(&WriteTxn<'_, K, V, A>, AccountRef<'_, A>) -> R,
    ) -> Option<R> {
        let ledger = self.ledger.as_ref()?;
        self.write(|txn| {
            ledger
                .open()
                .find(authority)
                .map(|account| work(txn, account))
        })
    }

    pub(crate) fn purge(&self, authority: &A) -> u64
    where
        K: Eq,
    {
        let mut removed = 0;
        // The tickets lead to most entries, or all, at no cost that depends on the cache's size.
        let mut tickets_left = self.usage(authority).entries.saturating_mul(4) + 16;
        let mut purge_a_batch = |txn: &WriteTxn<'_, K, V, A>, account: AccountRef<'_, A>| {
            for _ in 0..REMOVALS_PER_GUARD {
                tickets_left = tickets_left.checked_sub(1)?;
                let ticket = account.tickets.get()?.pop()?;
                while let Some(entry) = txn.ticket_holder(account, ticket) {
                    removed += u64::from(txn.remove(entry, RemovalCause::Explicit) == Some(true));
                }
            }
            Some(())
        };
        while self
            .with_account(authority, &mut purge_a_batch)
            .flatten()
            .is_some()
        {}
        let open_account = |_: &WriteTxn<'_, K, V, A>, account: AccountRef<'_, A>| {
            (account.entries() > 0).then(|| account.id())
        };
        if let Some(id) = self.with_account(authority, open_account).flatten() {
            removed +=
                self.remove_where(|_, entry| entry.owner().is_some_and(|owner| owner.0 == id));
        }
        removed
    }

    /// Gives `authority` a quota of its own, or with `None` the default again.
    pub(crate) fn set_quota(&self, authority: &A, quota: Option<Quota>) {
        let Some(ledger) = &self.ledger else { return };
        quota.iter().for_each(|quota| ledger.note_quota(quota));
        let needs_scan = self.write(|_| {
            let books = ledger.open();
            let account = books.hold(authority);
            account.set_own_quota(quota.as_ref());
            let needs_scan = begins_to_need_tickets(account) && account.entries() > 1;
            account.release();
            needs_scan.then(|| account.id())
        });
        if let Some(id) = needs_scan {
            self.issue_tickets(|account| account.id() == id);
        }
        self.apply_quota(authority);
    }

    pub(crate) fn set_default_quota(&self, quota: Quota) {
        let Some(ledger) = &self.ledger else { return };
        ledger.note_quota(&quota);
        ledger.default_quota.set(&quota);
        let unticketed: HashSet<u64> = ledger
            .open()
            .all()
            .filter(|&account| begins_to_need_tickets(account))
            .map(AccountRef::id)
            .collect();
        if !unticketed.is_empty() {
            self.issue_tickets(|account| unticketed.contains(&account.id()));
        }
        let authorities: Vec<A> = ledger
            .open()
            .all()
            .map(|account| account.authority().clone())
            .collect();
        authorities
            .iter()
            .for_each(|authority| self.apply_quota(authority));
    }

    /// Walks the cache to make the entries of the chosen accounts known to them.
    fn issue_tickets(&self, chosen: impl Fn(AccountRef<'_, A>) -> bool) {
        self.for_each_range(|txn, range| {
            let books = txn.books();
            for entry in txn.guard.walk(range) {
                if let Some(account) = books.of(entry).filter(|&account| chosen(account)) {
                    txn.issue_ticket(account, entry);
                }
            }
        });
    }

    /// Brings an account in line with a quota that has just changed.
    fn apply_quota(&self, authority: &A) {
        let apply_a_batch = |txn: &WriteTxn<'_, K, V, A>, account: AccountRef<'_, A>| {
            txn.update_protection(account);
            let mut evicted = false;
            let more = (0..REMOVALS_PER_GUARD)
                .all(|_| txn.enforce_quota_once(account, None, &mut evicted));
            txn.settle();
            txn.review_account(account, evicted);
            more
        };
        while self.with_account(authority, apply_a_batch) == Some(true) {}
    }
}
