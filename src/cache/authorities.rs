//! Usage and quotas by authority.

use super::Cache;
use crate::engine::quota::admin;
use crate::types::Authority;
use crate::types::{ConfigError, Quota, Usage};
use std::hash::{BuildHasher, Hash};

/// For a cache built with [`authority`](crate::CacheBuilder::authority).
impl<K, V, S, A> Cache<K, V, S, A>
where
    K: Hash + Eq,
    S: BuildHasher,
    A: Authority,
{
    /// What `authority` holds.
    pub fn usage(&self, authority: &A) -> Usage {
        admin::usage(self.engine(), authority)
    }

    /// The `count` authorities that hold the most weight, heaviest first. This looks at them all.
    pub fn heaviest(&self, count: usize) -> Vec<(A, Usage)> {
        admin::heaviest(self.engine().parts.quotas.as_deref(), count)
    }

    /// How many authorities hold something. This looks at them all.
    pub fn authority_count(&self) -> u64 {
        admin::authority_count(self.engine().parts.quotas.as_deref())
    }

    /// Removes all entries of `authority`, pinned ones too, and returns how many were fresh.
    ///
    /// It walks the whole cache, unless the authority has a floor or evicts its own entries and
    /// has none pinned. A running load whose result turns out to be the authority's stores
    /// nothing, and those who wait for it load for themselves.
    pub fn purge(&self, authority: &A) -> u64 {
        admin::purge(self.engine(), authority)
    }

    /// Gives `authority` a quota of its own. Under [`EvictOwn`](crate::OverCeiling::EvictOwn), a
    /// lower ceiling is met before this returns.
    ///
    /// Giving a floor or `EvictOwn` to an authority that had neither walks the whole cache once.
    /// Floors should add up to less than the capacity: where they cannot all be kept, inserts are
    /// refused. This logs a warning if they add up to more.
    ///
    /// # Errors
    /// If the quota contradicts itself or the capacity.
    pub fn set_quota(&self, authority: A, quota: Quota) -> Result<(), ConfigError> {
        quota.check("set_quota", self.engine().parts.shared.capacity.max())?;
        admin::set_quota(self.engine(), &authority, Some(quota));
        if quota.floor > 0 {
            admin::warn_of_excess_floors(&self.engine().parts);
        }
        Ok(())
    }

    /// Puts `authority` back under the default quota.
    pub fn clear_quota(&self, authority: &A) {
        admin::set_quota(self.engine(), authority, None);
    }

    /// Changes the quota of all authorities that have none of their own, like
    /// [`set_quota`](Self::set_quota).
    ///
    /// # Errors
    /// If the quota contradicts itself or the capacity, or the cache has no authorities.
    pub fn set_default_quota(&self, quota: Quota) -> Result<(), ConfigError> {
        ConfigError::when(
            self.engine().parts.quotas.is_none(),
            format_args!("set_default_quota needs authority"),
        )?;
        quota.check(
            "set_default_quota",
            self.engine().parts.shared.capacity.max(),
        )?;
        admin::set_default_quota(&self.engine().erased(), quota);
        if quota.floor > 0 {
            admin::warn_of_excess_floors(&self.engine().parts);
        }
        Ok(())
    }
}
