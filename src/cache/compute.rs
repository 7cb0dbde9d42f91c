//! Reading and changing a key in one step.

use super::{Cache, EntryRef};
use crate::engine::{Commit, Entry, OwnedNode, Position, WriteTxn};
use crate::raw::Attributes;
use crate::types::{EntryOptions, Op, Outcome, Refusal, RemovalCause};
use std::fmt::Debug;
use std::hash::{BuildHasher, Hash};

impl<K, V, S, A> Cache<K, V, S, A>
where
    K: Hash + Eq,
    S: BuildHasher,
    A: Hash + Eq + Clone + Debug + Send + Sync + 'static,
{
    /// Shows `decide` the key's fresh entry, if it has one, and does what it answers, in one step.
    ///
    /// Nothing is locked meanwhile: if another thread changes the entry first, `decide` runs again
    /// on the new state. So it may write other keys, but not its own each time. If the change is
    /// refused, the entry stays as it was.
    ///
    /// ```
    /// use rainbarrel::{Cache, EntryOptions, Op};
    /// use std::time::Duration;
    ///
    /// // Counts a client's requests in a window that later requests do not extend.
    /// let requests = Cache::new(1_000);
    /// for _ in 0..3 {
    ///     requests.compute("192.0.2.1", |entry| match entry {
    ///         Some(entry) => Op::PutWith(entry.value() + 1, entry.options()),
    ///         None => Op::PutWith(1, EntryOptions::new().ttl(Duration::from_secs(60))),
    ///     });
    /// }
    /// assert_eq!(requests.get("192.0.2.1"), Some(3));
    /// ```
    pub fn compute(
        &self,
        mut key: K,
        mut decide: impl FnMut(Option<EntryRef<'_, K, V>>) -> Op<V>,
    ) -> Outcome {
        let hash = self.inner.hash(&key);
        self.engine().write(|txn| {
            loop {
                let position = txn.guard.locate(hash, |entry| *entry.key() == key);
                let fresh = position.entry().filter(|&entry| txn.is_fresh(entry));
                let op = decide(fresh.and_then(|entry| EntryRef::new(entry, true)));
                txn.forget_time();
                // A decision about an entry that has expired since must not bring it back.
                if !matches!(op, Op::Keep) && fresh.is_some_and(|entry| !txn.is_fresh(entry)) {
                    continue;
                }
                let drafted = match (op, fresh) {
                    (Op::Keep, _) | (Op::Amend(_), None) => return Outcome::Unchanged,
                    (Op::Remove, _) => match position
                        .entry()
                        .map(|entry| txn.remove(entry, RemovalCause::Explicit))
                    {
                        Some(None) => continue,
                        Some(Some(true)) => return Outcome::Removed,
                        _ => return Outcome::Unchanged,
                    },
                    (Op::Put(value), _) => Self::draft(txn, hash, key, value, EntryOptions::new()),
                    (Op::PutWith(value, options), _) => Self::draft(txn, hash, key, value, options),
                    (Op::Amend(options), Some(entry)) => Self::redraft(txn, entry, key, options),
                };
                let overtaken = || position.entry().is_some_and(|entry| !entry.is_linked());
                let commit = |draft| match position.entry() {
                    Some(_) => txn.commit(position, draft, fresh.is_some()),
                    None => Self::commit_while_absent(txn, position, draft),
                };
                key = match drafted.map(commit) {
                    Ok(Commit::Done(outcome)) => return outcome,
                    Ok(Commit::Retry(draft)) => draft.into_key(),
                    Ok(Commit::Refused(draft, _)) if overtaken() => draft.into_key(),
                    Ok(Commit::Refused(_, refusal)) | Err(refusal) => {
                        return txn.refuse(refusal);
                    }
                };
            }
        })
    }

    /// A change to a neighbour does not call for a new decision. If the decision made that change,
    /// there would be no end to them.
    fn commit_while_absent<'g>(
        txn: &WriteTxn<'g, K, V, A>,
        mut position: Position<'g, K, V, A>,
        mut draft: OwnedNode<'g, K, V, A>,
    ) -> Commit<'g, K, V, A> {
        while position.entry().is_none() {
            draft = match txn.commit(position, draft, false) {
                Commit::Retry(draft) => draft,
                ended => return ended,
            };
            position = txn
                .guard
                .locate(draft.hash(), |entry| entry.key() == draft.key());
        }
        Commit::Retry(draft)
    }

    fn draft<'g>(
        txn: &WriteTxn<'g, K, V, A>,
        hash: u32,
        key: K,
        value: V,
        options: EntryOptions,
    ) -> Result<OwnedNode<'g, K, V, A>, Refusal> {
        let attributes = txn.attributes(&key, &value, &options)?;
        Ok(txn.guard.draft(hash, key, value, &attributes))
    }

    fn redraft<'g>(
        txn: &WriteTxn<'g, K, V, A>,
        entry: Entry<'g, K, V, A>,
        key: K,
        options: EntryOptions,
    ) -> Result<OwnedNode<'g, K, V, A>, Refusal> {
        let old = entry.attributes();
        let (deadline, limit) = match options.lifetime.zip(entry.value()) {
            Some((lifetime, value)) => {
                txn.engine
                    .lifetimes
                    .plan(&key, value, Some(lifetime), || txn.now())?
            }
            None => (old.deadline, old.limit),
        };
        let (weight, pinned) = (
            options.weight.unwrap_or(old.weight),
            options.pinned.unwrap_or(old.pinned),
        );
        Ok(txn.guard.redraft(
            entry,
            key,
            &Attributes {
                weight,
                pinned,
                deadline,
                limit,
                ..old
            },
            None,
        ))
    }
}
