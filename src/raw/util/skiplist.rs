//! crossbeam's lock-free skiplist, on our own collector.

use super::collector::Unfreed;

#[cfg(not(rainbarrel_loom))]
pub(crate) struct SkipList<K, V>(crossbeam_skiplist::SkipList<K, V>);

#[cfg(not(rainbarrel_loom))]
impl<K, V> Default for SkipList<K, V> {
    fn default() -> Self {
        let collector = super::collector::COLLECTOR.clone();
        Self(crossbeam_skiplist::SkipList::new(collector))
    }
}

/// The fences put the skiplist's weaker accesses in order with the callers' `SeqCst` words.
#[cfg(not(rainbarrel_loom))]
impl<K: Ord + Send + 'static, V: Clone + Send + 'static> SkipList<K, V> {
    pub(crate) fn insert(&self, key: K, value: V) {
        let pin = &super::collector::pin();
        self.0.insert(key, value, pin).release(pin);
        crate::sync::fence(crate::sync::SeqCst);
    }

    pub(crate) fn remove(&self, key: &K, unfreed: &Unfreed) {
        let pin = &super::collector::pin();
        if let Some(removed) = self.0.remove(key, pin) {
            removed.release(pin);
            unfreed.count_one(pin);
        }
    }

    pub(crate) fn first(&self) -> Option<V> {
        crate::sync::fence(crate::sync::SeqCst);
        let pin = &super::collector::pin();
        self.0.front(pin).map(|first| first.value().clone())
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    #[cfg(rainbarrel_check)]
    pub(crate) fn values(&self) -> Vec<V> {
        let pin = &super::collector::pin();
        self.0.iter(pin).map(|each| each.value().clone()).collect()
    }
}

/// The skiplist does not run under loom, so there each call is one step.
#[cfg(rainbarrel_loom)]
pub(crate) struct SkipList<K, V>(loom::sync::Mutex<std::collections::BTreeMap<K, V>>);

#[cfg(rainbarrel_loom)]
impl<K, V> Default for SkipList<K, V> {
    fn default() -> Self {
        Self(Default::default())
    }
}

#[cfg(rainbarrel_loom)]
impl<K: Ord, V: Clone> SkipList<K, V> {
    pub(crate) fn insert(&self, key: K, value: V) {
        self.0.lock().unwrap().insert(key, value);
    }

    pub(crate) fn remove(&self, key: &K, _: &Unfreed) {
        self.0.lock().unwrap().remove(key);
    }

    pub(crate) fn first(&self) -> Option<V> {
        self.0.lock().unwrap().values().next().cloned()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.lock().unwrap().len()
    }
}
