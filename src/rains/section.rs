//! What the caches need to know about a server's own section types.

use std::any::Any;
use std::fmt::{self, Debug};
use std::hash::Hash;
use std::sync::Arc;

use super::store::{Fingerprinted, Item, ItemSummary};
use super::{Context, Name, Subject, SubjectRange, TypeSet, UnixTime, Validity};

/// Anything that arrives in a message. Equal sections are one item; `Debug` goes into the log.
///
/// Every type with these bounds is a `Section`.
pub trait Section: Hash + Eq + Debug + Send + Sync + 'static {}

impl<T: Hash + Eq + Debug + Send + Sync + 'static> Section for T {}

/// A signed statement about one name.
pub trait Assertion: Section {
    /// The zone that signed it.
    fn zone(&self) -> Name;
    /// Its name within that zone.
    fn subject(&self) -> Subject;
    /// The context in which it holds.
    fn context(&self) -> Context;
    /// The types of the objects it carries.
    fn types(&self) -> TypeSet;
    /// When its signatures hold.
    fn validity(&self) -> Validity;
}

/// A shard, a p-shard or a whole zone: proof that nothing else exists within a range.
pub trait NegativeSection: Section {
    /// The zone that signed it.
    fn zone(&self) -> Name;
    /// The context in which it holds.
    fn context(&self) -> Context;
    /// The subjects it covers; [`SubjectRange::ALL`] for a zone.
    fn range(&self) -> SubjectRange;
    /// When its signatures hold.
    fn validity(&self) -> Validity;
}

/// Whether eviction may take an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pinning {
    /// It may: for what others told the server.
    Evictable,
    /// It may not: for what the server is configured with or authoritative for.
    Pinned,
}

/// Which sections a lookup returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Include {
    /// Those that are valid now.
    #[default]
    Valid,
    /// Also expired ones that have not been reclaimed (query option 5).
    AlsoExpired,
    /// Also those whose validity starts later, for consistency checks.
    AlsoFuture,
}

impl Include {
    pub(super) fn admits(self, summary: &ItemSummary, now: UnixTime) -> bool {
        (self == Self::AlsoFuture || summary.first_since <= now)
            && (self == Self::AlsoExpired || summary.last_expiry > now)
    }
}

/// A cached section, as a lookup or a snapshot found it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Cached<S> {
    /// The section itself, shared with the cache.
    pub section: Arc<S>,
    /// When the cache drops it; never after its validity ends.
    pub expiry: UnixTime,
    /// Whether that time has come. Only [`Include::AlsoExpired`] finds such sections.
    pub is_expired: bool,
    /// Whether a caller pinned it.
    pub pinning: Pinning,
}

impl<S> Cached<S> {
    pub(super) fn new<T>(held: &Fingerprinted<S>, item: &Item<T>, now: UnixTime) -> Self {
        Self {
            section: Arc::clone(&held.section),
            expiry: item.expiry,
            is_expired: item.expiry <= now,
            pinning: item.pin.into(),
        }
    }
}

impl<S> Clone for Cached<S> {
    fn clone(&self) -> Self {
        Self {
            section: Arc::clone(&self.section),
            ..*self
        }
    }
}

/// The longest that a cache keeps a section which the server is not authoritative for.
#[derive(Clone, Copy)]
pub(super) struct LifetimeCap(pub(super) u64);

impl LifetimeCap {
    pub(super) fn apply(self, expiry: UnixTime, pinning: Pinning, now: UnixTime) -> UnixTime {
        match pinning {
            Pinning::Evictable => expiry.min(now.plus_secs(self.0)),
            Pinning::Pinned => expiry,
        }
    }
}

trait ErasedSection: Any + Debug + Send + Sync {}

impl<S: Section> ErasedSection for S {}

/// One of the server's own sections, inside an [`Event`](super::Event).
#[derive(Clone)]
pub struct AnySection(Arc<dyn ErasedSection>);

impl AnySection {
    pub(super) fn new<S: Section>(section: &Arc<S>) -> Self {
        Self(section.clone())
    }

    /// The section, if it is an `S`.
    pub fn downcast_ref<S: Section>(&self) -> Option<&S> {
        (&*self.0 as &dyn Any).downcast_ref()
    }
}

impl Debug for AnySection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
