//! The capability cache: from a hash to the list it stands for.

use std::fmt;

use super::{CapabilityHash, CapabilityList, Config, ConfigError, Inserted, Refusal};
use crate::{Cache, EvictionPolicy, Op, Outcome};

/// The capability lists that peers have announced, by hash.
///
/// On a miss, send the peer
/// [`Notification::SendFullCapabilities`](super::Notification::SendFullCapabilities).
pub struct CapabilityCache {
    lists: Cache<CapabilityHash, CapabilityList>,
    own: CapabilityList,
    well_known: [CapabilityList; 2],
}

impl CapabilityCache {
    /// An empty cache.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        config.validate()?;
        Ok(Self {
            lists: Cache::builder()
                .max_capacity(config.capability_lists)
                .eviction_policy(EvictionPolicy::Lru)
                .build(),
            own: config.own_capability_list()?,
            well_known: [CapabilityList::empty(), CapabilityList::tls_server()],
        })
    }

    /// The server's own list. Like the empty list and the TLS server's, it always resolves and
    /// takes no capacity.
    pub fn own(&self) -> &CapabilityList {
        &self.own
    }

    /// Stores `list`, and returns the copy that everyone shares, which knows its
    /// [`hash`](CapabilityList::hash).
    pub fn insert(&self, list: CapabilityList) -> Result<(CapabilityList, Inserted), Refusal> {
        if let Some(shared) = self.get(&list.hash()) {
            return Ok((shared, Inserted::AlreadyPresent));
        }
        let mut present = None;
        let outcome = self.lists.compute(list.hash(), |entry| {
            present = entry.map(|entry| entry.value().clone());
            match present {
                Some(_) => Op::Keep,
                None => Op::Put(list.clone()),
            }
        });
        match (present, outcome) {
            (Some(shared), _) => Ok((shared, Inserted::AlreadyPresent)),
            // Nothing here is pinned, heavy or expiring, which leaves one reason.
            (None, Outcome::Refused(_)) => Err(Refusal::ReclaimBacklog),
            (None, _) => Ok((list, Inserted::Added)),
        }
    }

    /// The list with this hash.
    pub fn get(&self, hash: &CapabilityHash) -> Option<CapabilityList> {
        let mut permanent = self.well_known.iter().chain([&self.own]);
        let permanent = permanent.find(|list| list.hash() == *hash);
        permanent.cloned().or_else(|| self.lists.get(hash))
    }

    /// How many lists take capacity.
    pub fn len(&self) -> u64 {
        self.lists.entry_count()
    }

    /// Whether no list takes capacity.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl fmt::Debug for CapabilityCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("CapabilityCache");
        out.field("len", &self.len()).finish_non_exhaustive()
    }
}
