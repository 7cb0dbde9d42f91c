//! Lookups and removals by a key that the stored one cannot be borrowed as.

use super::Cache;
use crate::engine::read::{Access, read};
use crate::engine::write::fast;
use crate::types::Authority;
use equivalent::Equivalent;
use std::hash::{BuildHasher, Hash};

impl<K: Hash + Eq, V, S: BuildHasher, A> Cache<K, V, S, A> {
    /// [`get`](Self::get) by any type that compares with the key, and hashes as it does.
    ///
    /// ```
    /// use rainbarrel::{Cache, Equivalent};
    ///
    /// // Its fields hash in the same order as the tuple's.
    /// #[derive(Hash)]
    /// struct Question<'a>(&'a str, u16);
    ///
    /// impl Equivalent<(String, u16)> for Question<'_> {
    ///     fn equivalent(&self, key: &(String, u16)) -> bool {
    ///         self.0 == key.0 && self.1 == key.1
    ///     }
    /// }
    ///
    /// let answers = Cache::new(100);
    /// answers.insert(("example.ch.".to_owned(), 1), [192, 0, 2, 1]);
    /// assert!(answers.get_equivalent(&Question("example.ch.", 1)).is_some());
    /// assert!(answers.get_equivalent(&Question("example.ch.", 28)).is_none());
    /// ```
    #[inline]
    pub fn get_equivalent<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V>
    where
        V: Clone,
    {
        self.read_equivalent(key, Access::Read, V::clone)
    }

    /// [`peek`](Self::peek), like [`get_equivalent`](Self::get_equivalent).
    #[inline]
    pub fn peek_equivalent<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V>
    where
        V: Clone,
    {
        self.read_equivalent(key, Access::Peek, V::clone)
    }

    /// [`contains_key`](Self::contains_key), like [`get_equivalent`](Self::get_equivalent).
    #[inline]
    pub fn contains_equivalent<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.read_equivalent(key, Access::Peek, |_| ()).is_some()
    }

    #[inline(always)]
    fn read_equivalent<Q: Hash + Equivalent<K> + ?Sized, R>(
        &self,
        key: &Q,
        access: Access,
        with: impl FnOnce(&V) -> R,
    ) -> Option<R> {
        let (hash, is_key) = (self.inner.hash(key), move |other: &K| key.equivalent(other));
        read(self.engine(), hash, is_key, access, |_, value| with(value))
    }
}

impl<K: Hash + Eq, V, S: BuildHasher, A: Authority> Cache<K, V, S, A> {
    /// [`remove`](Self::remove), like [`get_equivalent`](Self::get_equivalent).
    pub fn remove_equivalent<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V>
    where
        V: Clone,
    {
        self.remove_equivalent_with(key, V::clone)
    }

    /// [`invalidate`](Self::invalidate), like [`get_equivalent`](Self::get_equivalent).
    pub fn invalidate_equivalent<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.remove_equivalent_with(key, |_| ()).is_some()
    }

    fn remove_equivalent_with<Q: Hash + Equivalent<K> + ?Sized, R>(
        &self,
        key: &Q,
        read: impl FnOnce(&V) -> R,
    ) -> Option<R> {
        let (hash, is_key) = (self.inner.hash(key), |other: &K| key.equivalent(other));
        fast::remove(self.engine(), hash, is_key, |_, value| read(value))
    }
}
