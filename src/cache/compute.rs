//! Reading and changing a key in one step.

use super::{Cache, EntryRef};
use crate::engine::{Commit, Draft, Entry, Spot, Writer};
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
        self.engine().write(|writer| {
            loop {
                let spot = writer.guard.locate(hash, |entry| *entry.key() == key);
                let fresh = spot.entry().filter(|&entry| writer.is_fresh(entry));
                let op = decide(fresh.and_then(|entry| EntryRef::new(entry, true)));
                writer.forget_time();
                // A decision about an entry that has expired since must not bring it back.
                if !matches!(op, Op::Keep) && fresh.is_some_and(|entry| !writer.is_fresh(entry)) {
                    continue;
                }
                let drafted = match (op, fresh) {
                    (Op::Keep, _) | (Op::Amend(_), None) => return Outcome::Unchanged,
                    (Op::Remove, _) => match spot
                        .entry()
                        .map(|entry| writer.remove(entry, RemovalCause::Explicit))
                    {
                        Some(None) => continue,
                        Some(Some(true)) => return Outcome::Removed,
                        _ => return Outcome::Unchanged,
                    },
                    (Op::Put(value), _) => {
                        Self::draft(writer, hash, key, value, EntryOptions::new())
                    }
                    (Op::PutWith(value, options), _) => {
                        Self::draft(writer, hash, key, value, options)
                    }
                    (Op::Amend(options), Some(entry)) => Self::redraft(writer, entry, key, options),
                };
                let overtaken = || spot.entry().is_some_and(|entry| !entry.is_linked());
                let commit = |draft| match spot.entry() {
                    Some(_) => writer.commit(spot, draft, fresh.is_some()),
                    None => Self::commit_while_absent(writer, spot, draft),
                };
                key = match drafted.map(commit) {
                    Ok(Commit::Done(outcome)) => return outcome,
                    Ok(Commit::Retry(draft)) => draft.into_key(),
                    Ok(Commit::Refused(draft, _)) if overtaken() => draft.into_key(),
                    Ok(Commit::Refused(_, refusal)) | Err(refusal) => {
                        return writer.refuse(refusal);
                    }
                };
            }
        })
    }

    /// A change to a neighbour does not call for a new decision. If the decision made that change,
    /// there would be no end to them.
    fn commit_while_absent<'g>(
        writer: &Writer<'g, K, V, A>,
        mut spot: Spot<'g, K, V, A>,
        mut draft: Draft<'g, K, V, A>,
    ) -> Commit<'g, K, V, A> {
        while spot.entry().is_none() {
            draft = match writer.commit(spot, draft, false) {
                Commit::Retry(draft) => draft,
                ended => return ended,
            };
            spot = writer
                .guard
                .locate(draft.hash(), |entry| entry.key() == draft.key());
        }
        Commit::Retry(draft)
    }

    fn draft<'g>(
        writer: &Writer<'g, K, V, A>,
        hash: u32,
        key: K,
        value: V,
        options: EntryOptions,
    ) -> Result<Draft<'g, K, V, A>, Refusal> {
        let attributes = writer.attributes(&key, &value, &options)?;
        Ok(writer.guard.draft(hash, key, value, &attributes))
    }

    fn redraft<'g>(
        writer: &Writer<'g, K, V, A>,
        entry: Entry<'g, K, V, A>,
        key: K,
        options: EntryOptions,
    ) -> Result<Draft<'g, K, V, A>, Refusal> {
        let old = entry.attributes();
        let (deadline, limit) = match options.lifetime.zip(entry.value()) {
            Some((lifetime, value)) => {
                writer
                    .engine
                    .lifetimes
                    .plan(&key, value, Some(lifetime), || writer.now())?
            }
            None => (old.deadline, old.limit),
        };
        let (weight, pinned) = (
            options.weight.unwrap_or(old.weight),
            options.pinned.unwrap_or(old.pinned),
        );
        Ok(writer.guard.redraft(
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
