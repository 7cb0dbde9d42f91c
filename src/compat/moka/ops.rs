//! Operations on an entry.

/// What `and_compute_with` is told, and what it answers.
pub mod compute {
    use super::super::Entry;
    use std::sync::Arc;

    /// What to do with the entry.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub enum Op<V> {
        /// Nothing.
        Nop,
        /// Store this value.
        Put(V),
        /// Remove it, if there is one.
        Remove,
    }

    /// What was done.
    #[derive(Debug)]
    pub enum CompResult<K, V> {
        /// The key had no entry, and has none.
        StillNone(Arc<K>),
        /// The key keeps this entry.
        Unchanged(Entry<K, V>),
        /// The key had no entry, and got this one.
        Inserted(Entry<K, V>),
        /// This entry took the place of another.
        ReplacedWith(Entry<K, V>),
        /// This entry was removed.
        Removed(Entry<K, V>),
    }

    impl<K, V> CompResult<K, V> {
        /// The entry of any variant that has one.
        pub fn into_entry(self) -> Option<Entry<K, V>> {
            match self {
                Self::StillNone(_) => None,
                Self::Unchanged(entry)
                | Self::Inserted(entry)
                | Self::ReplacedWith(entry)
                | Self::Removed(entry) => Some(entry),
            }
        }

        /// The same, for a caller who knows that there is one.
        ///
        /// # Panics
        /// If this is `StillNone`.
        #[track_caller]
        pub fn unwrap(self) -> Entry<K, V> {
            self.into_entry()
                .expect("the result is `StillNone`, which has no entry")
        }
    }
}
