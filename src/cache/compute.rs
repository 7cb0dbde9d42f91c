//! Reading and changing a key in one step.

use super::{Cache, EntryRef};
use crate::engine::Item;
use crate::engine::write::compute::compute;
use crate::types::Authority;
use crate::types::{Op, Outcome};
use std::hash::{BuildHasher, Hash};

impl<K, V, S, A> Cache<K, V, S, A>
where
    K: Hash + Eq,
    S: BuildHasher,
    A: Authority,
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
        key: K,
        mut decide: impl FnMut(Option<EntryRef<'_, K, V>>) -> Op<V>,
    ) -> Outcome {
        let decide =
            |item: Option<Item<'_, K, V>>| decide(item.and_then(|item| EntryRef::new(item, true)));
        compute(self.engine(), self.inner.hash(&key), key, decide)
    }
}
