//! Recounts the accounts. Only in checking builds.

use super::accounts::{AccountRef, Accounts};
use super::ids::EntryId;
use super::queue::EntryQueue;
use crate::raw::Entry;
use std::collections::{HashMap, HashSet};

/// The number of `entries`, their weight, and the weight of the pinned ones.
pub(crate) fn totals(entries: &[Entry<'_>]) -> [i64; 3] {
    entries
        .iter()
        .fold([0; 3], |[count, total, pinned], entry| {
            let weight = i64::from(entry.weight());
            [
                count + 1,
                total + weight,
                pinned + if entry.is_pinned() { weight } else { 0 },
            ]
        })
}

/// Returns the weight that floors should protect.
pub(crate) fn validate_accounts(accounts: &Accounts<'_>, entries: &[Entry<'_>]) -> i64 {
    let mut by_account: HashMap<u64, Vec<_>> = HashMap::new();
    for &entry in entries {
        let owner = entry.owner().expect("an entry has no account");
        by_account.entry(owner.account).or_default().push(entry);
    }
    let (mut floor_weight, mut names) = (0, HashSet::new());
    accounts.table.for_each(&mut |name, id, _| {
        let handle = accounts.by_id(id).expect("an account is out of reach");
        let (account, name, own) = (handle.get(), format!("{name:?}"), by_account.remove(&id));
        assert!(
            own.is_some() || account.own_quota().is_some(),
            "the account of {name} is open with no entry and no quota"
        );
        let own = own.unwrap_or_default();
        let [count, weight, pinned] = totals(&own);
        let share = ((weight as u64).min(account.quota().floor()) as i64 - pinned).max(0);
        assert_eq!(
            account.unclamped(),
            [count, weight, pinned, share],
            "entries, weight, pins and floor weight of {name}"
        );
        floor_weight += share;
        validate_queue(account, &name, &own);
        assert!(
            names.insert((id >> 32, name)),
            "an authority has two accounts"
        );
    });
    assert!(by_account.is_empty(), "an entry's account has closed");
    floor_weight
}

fn validate_queue(account: AccountRef<'_>, name: &str, entries: &[Entry<'_>]) {
    let queue = EntryQueue::of(account);
    let ids: Vec<_> = std::iter::from_fn(|| queue.pop()).collect();
    ids.iter().for_each(|&id| queue.put_back(id));
    let (length, distinct) = (ids.len() as u64, HashSet::<_>::from_iter(ids));
    let is_queued =
        |entry: &Entry<'_>| EntryId::of(*entry).is_some_and(|id| distinct.contains(&id));
    assert!(
        !(account.keeps_queue() || account.quota().needs_queue())
            || entries
                .iter()
                .filter(|entry| entry.is_evictable())
                .all(is_queued),
        "an entry of {name} is not in its queue"
    );
    let most_entries_so_far = (3 << account.accounts.cx.guard.greatest_depth()) + 32;
    assert!(
        length <= 3 * most_entries_so_far,
        "{name} has piled up {length} ids"
    );
}
