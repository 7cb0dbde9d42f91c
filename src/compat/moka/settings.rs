//! What the blocking and the async builder both collect.

use super::notification::Listener;
use super::policy::{Expiry, Policy};

pub(super) type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u32 + Send + Sync>;

pub(super) struct Settings<K, V> {
    pub(super) name: Option<String>,
    pub(super) policy: Policy,
    pub(super) eviction_policy: crate::EvictionPolicy,
    pub(super) weigher: Option<Weigher<K, V>>,
    pub(super) listener: Option<Listener<K, V>>,
    pub(super) expiry: Option<Box<dyn Expiry<K, V> + Send + Sync>>,
    pub(super) takes_predicates: bool,
}

impl<K, V> Default for Settings<K, V> {
    fn default() -> Self {
        Self {
            name: None,
            policy: Policy {
                max_capacity: None,
                num_segments: 1,
                time_to_live: None,
                time_to_idle: None,
            },
            eviction_policy: crate::EvictionPolicy::default(),
            weigher: None,
            listener: None,
            expiry: None,
            takes_predicates: false,
        }
    }
}
