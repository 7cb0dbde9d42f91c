use super::short_duration;
use crate::time::{NEVER, Timestamp, nanos};
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lifetime {
    /// Nanoseconds from now.
    For(i64),
    Until(i64),
}

impl Lifetime {
    #[inline(always)]
    pub(crate) fn deadline(self, now: impl FnOnce() -> i64) -> i64 {
        match self {
            Self::For(NEVER) => NEVER,
            Self::For(_) => self.deadline_at(now()),
            Self::Until(deadline) => deadline,
        }
    }

    #[inline(always)]
    pub(crate) fn deadline_at(self, now: i64) -> i64 {
        match self {
            // Neither is negative, so this is a cheaper `saturating_add`.
            Self::For(ttl) => (now as u64 + ttl as u64).min(NEVER as u64) as i64,
            Self::Until(deadline) => deadline,
        }
    }
}

/// Settings for one entry. What is left unset comes from the cache's own settings, or under
/// [`Op::Amend`] from the entry.
///
/// ```
/// use rainbarrel::{Cache, EntryOptions};
/// use std::time::Duration;
///
/// let cache = Cache::new(100);
/// let options = EntryOptions::new().ttl(Duration::from_secs(3600)).pinned(true);
/// assert!(cache.insert_with(".", "root key", options).is_stored());
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct EntryOptions {
    pub(crate) lifetime: Option<Lifetime>,
    pub(crate) pinned: Option<bool>,
    pub(crate) weight: Option<u32>,
    /// A [`short_duration`], which fits in the padding.
    pub(crate) stale_window: u32,
}

impl EntryOptions {
    /// Nothing set.
    #[inline]
    pub const fn new() -> Self {
        Self {
            lifetime: None,
            pinned: None,
            weight: None,
            stale_window: 0,
        }
    }

    /// Expires the entry after `ttl`, in place of the cache's `time_to_live` and `expire_after`.
    /// `Duration::MAX` means never. `time_to_idle` still applies.
    #[inline]
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.lifetime = Some(Lifetime::For(nanos(ttl)));
        self
    }

    /// Like [`ttl`](Self::ttl), with a point on the cache's clock.
    #[inline]
    pub fn deadline(mut self, deadline: Timestamp) -> Self {
        self.lifetime = Some(Lifetime::Until(deadline.0));
        self
    }

    /// A pinned entry counts toward the limit, but is never evicted. It leaves only by expiry,
    /// removal or replacement.
    #[inline]
    pub fn pinned(mut self, pinned: bool) -> Self {
        self.pinned = Some(pinned);
        self
    }

    /// Takes the place of the weigher, or of the heap bytes under
    /// [`max_bytes`](crate::CacheBuilder::max_bytes). An entry of weight 0 is outside the limit, and
    /// is never evicted.
    #[inline]
    pub fn weight(mut self, weight: u32) -> Self {
        self.weight = Some(weight);
        self
    }

    /// Takes the place of the cache's [`serve_stale`](crate::CacheBuilder::serve_stale) window, and
    /// takes 8 bytes in the entry.
    ///
    /// It is rounded down to whole milliseconds, and to longer units from three days on. In a cache
    /// with a `time_to_idle` it may be up to 8% shorter than given, and is at most 127 days.
    pub fn serve_stale(mut self, window: Duration) -> Self {
        self.stale_window = short_duration::encode(Some(nanos(window)), u32::BITS - 1);
        self
    }

    /// These options, and `fallback`'s where they are unset.
    pub(crate) fn or(self, fallback: Self) -> Self {
        Self {
            lifetime: self.lifetime.or(fallback.lifetime),
            pinned: self.pinned.or(fallback.pinned),
            weight: self.weight.or(fallback.weight),
            stale_window: match self.stale_window {
                0 => fallback.stale_window,
                own => own,
            },
        }
    }
}

/// What [`Cache::compute`](crate::Cache::compute) should do with a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Op<V> {
    /// Change nothing.
    Keep,
    /// Remove the entry, if there is one.
    Remove,
    /// Store this value, as `insert` would: unpinned, and with a new deadline.
    Put(V),
    /// Store this value with these options. [`EntryRef::options`](crate::EntryRef::options) gives
    /// those that keep the old deadline and pin.
    PutWith(V, EntryOptions),
    /// Keep the value, if there is one, and change only what the options name.
    Amend(EntryOptions),
}

/// How a full cache chooses what to evict. Under all of them, a read takes no lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum EvictionPolicy {
    /// New entries wait in probation and stay only if they are read, or were evicted a short
    /// while ago. Scans and one-off keys pass through without disturbing the rest.
    ///
    /// By weight, very light entries skip probation. Where new entries of over 1/32 of the
    /// capacity keep coming among far lighter ones that are being read, they are stored and evicted
    /// at once, unless their keys come back soon.
    #[default]
    ScanResistant,
    /// Approximately the least recently used: an entry that was read since the hand last passed
    /// it outlives those that were not.
    Clock,
    /// The least recently used. A read, an insert and a [reprieve](crate::Cache::reprieve) are uses;
    /// a `compute` of a key that is there is not.
    ///
    /// On one thread the order is exact in a cache that has held at most 64 entries. A larger cache
    /// evicts from among the least recent, and gives an entry that has yet to be read a third longer.
    ///
    /// ```
    /// use rainbarrel::{Cache, EvictionPolicy};
    ///
    /// let cache = Cache::builder().max_capacity(2).eviction_policy(EvictionPolicy::Lru).build();
    /// cache.insert("first", 1);
    /// cache.insert("second", 2);
    /// cache.get("first");
    /// cache.insert("third", 3);
    /// assert!(cache.contains_key("first") && !cache.contains_key("second"));
    /// ```
    Lru,
    /// Keeps light and often-read entries in preference, to answer the most requests from a given
    /// weight. Heavy entries miss more often, so a smaller share of the bytes may be served.
    ///
    /// A new entry that deserves its room less than far lighter ones is stored and evicted at once.
    SizeAware,
}
