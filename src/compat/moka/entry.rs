use std::sync::Arc;

/// A key with a clone of its value, and how the call came by it.
#[derive(Debug)]
pub struct Entry<K, V> {
    key: Arc<K>,
    value: V,
    is_fresh: bool,
    is_old_value_replaced: bool,
}

impl<K, V> Entry<K, V> {
    pub(super) fn found(key: Arc<K>, value: V) -> Self {
        Self {
            key,
            value,
            is_fresh: false,
            is_old_value_replaced: false,
        }
    }

    pub(super) fn made(key: Arc<K>, value: V, is_old_value_replaced: bool) -> Self {
        Self {
            key,
            value,
            is_fresh: true,
            is_old_value_replaced,
        }
    }

    /// The key.
    pub fn key(&self) -> &K {
        &self.key
    }

    /// The value.
    pub fn value(&self) -> &V {
        &self.value
    }

    /// The value, with no further clone.
    pub fn into_value(self) -> V {
        self.value
    }

    /// Whether this call made the value.
    pub fn is_fresh(&self) -> bool {
        self.is_fresh
    }

    /// Whether a compute or an upsert put this value in the place of another.
    pub fn is_old_value_replaced(&self) -> bool {
        self.is_old_value_replaced
    }
}
