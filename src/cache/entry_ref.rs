use crate::engine::{Item, Limits, hard_deadline};
use crate::sync::SeqCst;
use crate::time::{NEVER, Timestamp};
use crate::types::EntryOptions;
use std::time::Duration;

/// An entry as it stood when it was looked up. It stays readable even if it is removed meanwhile.
#[derive(Debug)]
pub struct EntryRef<'a, K, V> {
    key: &'a K,
    value: &'a V,
    deadline: i64,
    hard_deadline: i64,
    /// Its own, if it has one.
    stale_window: Option<i64>,
    weight: u32,
    pinned: bool,
    expired: bool,
}

impl<K, V> Clone for EntryRef<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for EntryRef<'_, K, V> {}

impl<'a, K, V> EntryRef<'a, K, V> {
    /// `None` for a placeholder.
    #[inline]
    pub(super) fn new(item: Item<'a, K, V>, fresh: bool) -> Option<Self> {
        let entry = item.entry();
        Some(Self {
            key: item.key(),
            value: item.value()?,
            deadline: entry
                .deadline()
                .map_or(NEVER, |word| word.load(SeqCst).abs()),
            hard_deadline: hard_deadline(entry),
            stale_window: Limits::of(entry).stale_window,
            weight: entry.weight(),
            pinned: entry.is_pinned(),
            expired: !fresh,
        })
    }

    /// The key, as it was stored.
    pub fn key(&self) -> &'a K {
        self.key
    }

    /// The value.
    pub fn value(&self) -> &'a V {
        self.value
    }

    /// When the entry expires unless it is read again, or `None` for never.
    pub fn deadline(&self) -> Option<Timestamp> {
        (self.deadline != NEVER).then_some(Timestamp(self.deadline))
    }

    /// When the entry expires however often it is read, or `None` for never. Without a
    /// [`time_to_idle`](crate::CacheBuilder::time_to_idle), this is [`deadline`](Self::deadline).
    pub fn hard_deadline(&self) -> Option<Timestamp> {
        (self.hard_deadline != NEVER).then_some(Timestamp(self.hard_deadline))
    }

    /// Whether eviction leaves it alone.
    pub fn is_pinned(&self) -> bool {
        self.pinned
    }

    /// What it counts toward the limit.
    pub fn weight(&self) -> u32 {
        self.weight
    }

    /// True only for entries from [`View::peek_expired`](crate::View::peek_expired) and
    /// [`Cache::pick_victim`](crate::Cache::pick_victim).
    pub fn is_expired(&self) -> bool {
        self.expired
    }

    /// The options under which another value keeps this entry's deadline, stale window and pin.
    pub fn options(&self) -> EntryOptions {
        let options = EntryOptions::new()
            .deadline(Timestamp(self.hard_deadline))
            .pinned(self.pinned);
        let with_window = |window| options.serve_stale(Duration::from_nanos(window as u64));
        self.stale_window.map_or(options, with_window)
    }
}
