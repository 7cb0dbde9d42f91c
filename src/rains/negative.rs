//! The negative assertion cache.

use std::cmp::Ordering;
use std::marker::PhantomData;
use std::sync::Arc;

use super::section::LifetimeCap;
use super::store::{
    CacheSpec, Diff, Fingerprinted, Footprint, IndexKey, Item, Limits, MultiCache, NameIndex,
    Summary, Victims, everywhere,
};
use super::upkeep::upkeep_methods;
use super::{
    CacheKind, Cached, Config, ConfigError, Context, Environment, Include, Inserted, Name,
    NegativeSection, Pinning, QueryContext, Refusal, Subject, SubjectRange, UnixTime,
};

/// Verified shards, p-shards and zones, by the subjects they cover.
///
/// The caller picks one of those found and checks that it proves absence. A full cache evicts one
/// unpinned section of the least recently used range.
pub struct NegativeCache<N: NegativeSection> {
    groups: MultiCache<Ranges<N>>,
    lifetime_cap: LifetimeCap,
}

upkeep_methods!(NegativeCache<N: NegativeSection>, "sections");

impl<N: NegativeSection> NegativeCache<N> {
    /// An empty cache.
    pub fn new(config: &Config, environment: &Environment) -> Result<Self, ConfigError> {
        config.validate()?;
        let limits = Limits::new(
            CacheKind::Negatives,
            config.negatives,
            config.negative_alarm,
        );
        let ranges = Ranges {
            by_zone: NameIndex::new(),
            section: PhantomData,
        };
        Ok(Self {
            groups: MultiCache::new(ranges, limits, environment),
            lifetime_cap: LifetimeCap(config.max_section_lifetime_secs),
        })
    }

    /// Stores `section` until `expiry`, the end of its validity or, unless it is pinned, the
    /// configured lifetime, whichever comes first. Pin what the server is authoritative for.
    pub fn insert(
        &self,
        section: Arc<N>,
        expiry: UnixTime,
        pinning: Pinning,
    ) -> Result<Inserted, Refusal> {
        let key = (section.zone(), section.context(), section.range());
        let validity = section.validity();
        let expiry =
            self.lifetime_cap
                .apply(expiry.min(validity.until), pinning, self.groups.now());
        let item = Item::new(Fingerprinted::new(section), expiry, pinning.into());
        self.groups.insert(&key, item.valid_since(validity.since))
    }

    /// The sections of `zone` whose range contains `subject`.
    pub fn get(
        &self,
        zone: &Name,
        context: &QueryContext,
        subject: &Subject,
        include: Include,
    ) -> Vec<Cached<N>> {
        self.find(zone, context, (Some(subject), Some(subject)), include)
    }

    /// The sections of `zone` whose range overlaps `range`.
    pub fn get_overlapping(
        &self,
        zone: &Name,
        context: &QueryContext,
        range: &SubjectRange,
        include: Include,
    ) -> Vec<Cached<N>> {
        self.find(zone, context, (range.start(), range.end()), include)
    }

    fn find(
        &self,
        zone: &Name,
        context: &QueryContext,
        (start, end): (Option<&Subject>, Option<&Subject>),
        include: Include,
    ) -> Vec<Cached<N>> {
        let starts_in_time = |listing: &Listing| {
            listing.found_under.cmp(context).then_with(|| {
                if SubjectRange::precedes(listing.range.start(), end) {
                    Ordering::Equal
                } else {
                    Ordering::Greater
                }
            })
        };
        let ends_late_enough = |last: &LastEnd| SubjectRange::precedes(start, last.0.as_ref());
        let by_zone = &self.groups.spec().by_zone;
        let (now, mut found) = (self.groups.now(), Vec::new());
        for listing in by_zone.index_keys(zone, starts_in_time, ends_late_enough) {
            let (key, before) = (listing.into_key(zone), found.len());
            self.groups.peek(&key, |group| {
                group.items.for_each(
                    everywhere,
                    |summary| include.admits(summary, now),
                    |item| found.push(Cached::new(&item.value, item, now)),
                );
            });
            if found.len() > before {
                self.groups.touch(&key);
            }
        }
        found
    }

    /// Removes the sections of `zone` in all contexts, pinned or not, and says how many there were.
    pub fn remove_zone(&self, zone: &Name) -> u64 {
        let once_each = |listing: &Listing| listing.found_under.cmp(&QueryContext::ANY);
        let listings = self
            .groups
            .spec()
            .by_zone
            .index_keys(zone, once_each, |_| true);
        let purge = |listing: Listing| self.groups.purge(&listing.into_key(zone));
        listings.into_iter().map(purge).sum()
    }

    /// Every unexpired section, once. To restore one, [`insert`](Self::insert) it.
    pub fn snapshot(&self) -> Vec<Cached<N>> {
        let now = self.groups.now();
        self.groups
            .snapshot(|item| Cached::new(&item.value, item, now))
    }
}

type RangeKey = (Name, Context, SubjectRange);

/// A row of a zone's interval tree. Each range is listed under its own context and under "any",
/// so that neither lookup steps through contexts.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Listing {
    found_under: QueryContext,
    range: SubjectRange,
    context: Context,
}

impl Listing {
    fn both((_, context, range): &RangeKey) -> [Self; 2] {
        [QueryContext::ANY, context.clone().into()].map(|found_under| Self {
            found_under,
            range: range.clone(),
            context: context.clone(),
        })
    }

    fn into_key(self, zone: &Name) -> RangeKey {
        (zone.clone(), self.context, self.range)
    }
}

impl IndexKey for Listing {
    type Summary = LastEnd;

    fn summary(&self) -> LastEnd {
        LastEnd(self.range.end().cloned())
    }
}

/// The greatest upper bound of some ranges; `None` if one is open.
#[derive(Clone)]
struct LastEnd(Option<Subject>);

impl Summary for LastEnd {
    fn merge(&mut self, other: &Self) {
        if self.0.is_some() && SubjectRange::precedes(self.0.as_ref(), other.0.as_ref()) {
            self.clone_from(other);
        }
    }
}

struct Ranges<N> {
    by_zone: NameIndex<Listing>,
    section: PhantomData<N>,
}

impl<N: NegativeSection> CacheSpec for Ranges<N> {
    type Key = RangeKey;
    type Value = Fingerprinted<N>;
    type Head = ();

    const VICTIMS: Victims = Victims::OneItem;

    fn acquire(&self, diff: &Diff<'_, Self>, _: UnixTime) -> Result<(), Refusal> {
        for listing in Listing::both(diff.key) {
            self.by_zone.add(&diff.key.0, listing, diff.more_groups());
        }
        Ok(())
    }

    fn release(&self, diff: &Diff<'_, Self>) {
        for listing in Listing::both(diff.key) {
            self.by_zone
                .subtract(&diff.key.0, listing, diff.more_groups());
        }
    }

    fn footprint(&self) -> Footprint {
        self.by_zone.footprint()
    }
}
