//! The assertion cache.

use std::cmp::Ordering;
use std::marker::PhantomData;
use std::sync::Arc;

use super::section::LifetimeCap;
use super::store::{
    CacheSpec, Cause, Diff, Fingerprinted, Footprint, IndexKey, Item, ItemSummary, Limits, Member,
    MultiCache, NameIndex, Pin, Victims, everywhere,
};
use super::upkeep::upkeep_methods;
use super::{
    Assertion, Authority, CacheKind, Cached, Config, ConfigError, Context, Environment, Include,
    Inserted, Name, ObjectType, Pinning, QueryContext, Refusal, Subject, SubjectRange, TypeSet,
    UnixTime,
};

/// What to look for in the [`AssertionCache`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Lookup {
    name: Name,
    types: TypeSet,
    context: QueryContext,
    zone: Option<Name>,
    include: Include,
}

impl Lookup {
    /// The assertions about `name` that are valid now and carry one of `types`.
    pub fn new(name: Name, types: impl Into<TypeSet>, context: impl Into<QueryContext>) -> Self {
        Self {
            name,
            types: types.into(),
            context: context.into(),
            zone: None,
            include: Include::Valid,
        }
    }

    /// Only those whose subject zone is `zone`.
    pub fn in_zone(mut self, zone: Name) -> Self {
        self.zone = Some(zone);
        self
    }

    /// Also some that are not valid now.
    pub fn include(mut self, include: Include) -> Self {
        self.include = include;
        self
    }
}

/// Verified assertions by full name.
///
/// A full cache evicts one unpinned assertion of the least recently used name.
pub struct AssertionCache<A: Assertion> {
    groups: MultiCache<Names<A>>,
    lifetime_cap: LifetimeCap,
}

upkeep_methods!(AssertionCache<A: Assertion>, "assertions");

impl<A: Assertion> AssertionCache<A> {
    /// An empty cache.
    pub fn new(config: &Config, environment: &Environment) -> Result<Self, ConfigError> {
        config.validate()?;
        let limits = Limits {
            shared_pins: config.assertions * config.foreign_delegation_percent / 100,
            ..Limits::new(
                CacheKind::Assertions,
                config.assertions,
                config.assertion_alarm,
            )
        };
        let names = Names {
            by_zone: NameIndex::new(),
            assertion: PhantomData,
        };
        Ok(Self {
            groups: MultiCache::new(names, limits, environment),
            lifetime_cap: LifetimeCap(config.max_section_lifetime_secs),
        })
    }

    /// Stores `assertion` until `expiry`, the end of its validity or, unless it is pinned, the
    /// configured lifetime, whichever comes first.
    ///
    /// Pin what the server is authoritative for. Other delegations are pinned while their share
    /// of the cache lasts.
    pub fn insert(
        &self,
        assertion: Arc<A>,
        expiry: UnixTime,
        pinning: Pinning,
    ) -> Result<Inserted, Refusal> {
        let (zone, subject, validity) =
            (assertion.zone(), assertion.subject(), assertion.validity());
        let name = subject.in_zone(&zone).map_err(|_| Refusal::NameTooLong)?;
        let (context, types) = (assertion.context(), assertion.types());
        let held = Arc::new(Held {
            zone,
            context,
            subject,
            types,
            assertion: Fingerprinted::new(assertion),
        });
        let expiry =
            self.lifetime_cap
                .apply(expiry.min(validity.until), pinning, self.groups.now());
        let insert = |pin| {
            let item = Item::new(Arc::clone(&held), expiry, pin).valid_since(validity.since);
            self.groups.insert(&name, item)
        };
        if pinning == Pinning::Evictable && types.contains(ObjectType::Delegation) {
            match insert(Pin::Shared) {
                // The share is used up.
                Err(Refusal::Full) => {}
                outcome => return outcome,
            }
        }
        insert(pinning.into())
    }

    /// Every assertion that `lookup` matches, for the caller to choose from.
    pub fn get(&self, lookup: &Lookup) -> Vec<Cached<A>> {
        self.get_at(&lookup.name, lookup)
    }

    /// The matches at the nearest name that has any: the name itself first, the root last.
    pub fn get_enclosing(&self, lookup: &Lookup) -> Vec<Cached<A>> {
        let mut matches = lookup
            .name
            .ancestors()
            .map(|name| self.get_at(&name, lookup));
        matches.find(|found| !found.is_empty()).unwrap_or_default()
    }

    fn get_at(&self, name: &Name, lookup: &Lookup) -> Vec<Cached<A>> {
        let found = self.find(name, lookup);
        if !found.is_empty() {
            self.groups.touch(name);
        }
        found
    }

    fn find(&self, name: &Name, lookup: &Lookup) -> Vec<Cached<A>> {
        let (now, wanted) = (self.groups.now(), lookup.types.wanted_bits());
        let filter = |summary: &ItemSummary| {
            summary.tags & wanted != 0 && lookup.include.admits(summary, now)
        };
        let mut found = Vec::new();
        self.groups.peek(name, |group| {
            let mut search = |zone: &Name| {
                let span = |item: &Item<Arc<Held<A>>>| item.value.locate(zone, &lookup.context);
                group.items.for_each(span, filter, |item| {
                    found.push(Cached::new(&item.value.assertion, item, now));
                });
            };
            if let Some(zone) = &lookup.zone {
                return search(zone);
            }
            // A name lies in no more zones than it has labels, so step from each to the next.
            let mut next = group.items.first(everywhere, filter);
            while let Some(Item { value: held, .. }) = next {
                search(&held.zone);
                let later = |item: &Item<Arc<Held<A>>>| side_of(item.value.zone > held.zone, true);
                next = group.items.first(later, filter);
            }
        });
        found
    }

    /// The assertions of `authority` whose subject lies in `range`, by subject, for consistency
    /// checks. This does not count as a use of them.
    pub fn in_range(
        &self,
        authority: &Authority,
        range: &SubjectRange,
        include: Include,
    ) -> Vec<Cached<A>> {
        let Authority { zone, context } = authority;
        let span = |(held, subject): &(Context, Subject)| {
            held.cmp(context).then_with(|| {
                let after_start = SubjectRange::precedes(range.start(), Some(subject));
                side_of(
                    after_start,
                    SubjectRange::precedes(Some(subject), range.end()),
                )
            })
        };
        let of_name = |name: Name| {
            let lookup = Lookup::new(name, TypeSet::ANY, context.clone());
            let lookup = lookup.in_zone(zone.clone()).include(include);
            self.find(&lookup.name, &lookup)
        };
        self.names_in(zone, span).flat_map(of_name).collect()
    }

    /// Removes every assertion whose subject zone is `zone`, in all contexts, pinned or not, and
    /// says how many there were.
    pub fn remove_zone(&self, zone: &Name) -> u64 {
        let purge = |name: Name| {
            self.groups.shrink(&name, |edit| {
                let of_zone = |item: &Item<Arc<Held<A>>>| item.value.zone.cmp(zone);
                edit.remove(of_zone, |_| true, Cause::Purged).len() as u64
            })
        };
        self.names_in(zone, everywhere).map(purge).sum()
    }

    fn names_in(
        &self,
        zone: &Name,
        span: impl Fn(&(Context, Subject)) -> Ordering,
    ) -> impl Iterator<Item = Name> {
        let index_keys = self.groups.spec().by_zone.index_keys(zone, span, |_| true);
        let names = index_keys
            .into_iter()
            .map(|(_, subject)| subject.in_zone(zone));
        // Each was joined once before, when it was inserted.
        names.flatten()
    }

    /// Every unexpired assertion, once. To restore one, [`insert`](Self::insert) it.
    pub fn snapshot(&self) -> Vec<Cached<A>> {
        let now = self.groups.now();
        self.groups
            .snapshot(|item| Cached::new(&item.value.assertion, item, now))
    }
}

/// Where a row lies, given whether it is past a span's start and short of its end.
fn side_of(after_start: bool, before_end: bool) -> Ordering {
    match (after_start, before_end) {
        (false, _) => Ordering::Less,
        (true, true) => Ordering::Equal,
        (true, false) => Ordering::Greater,
    }
}

/// An assertion with what it said about itself on insert, so that no search runs the user's code.
struct Held<A> {
    zone: Name,
    context: Context,
    subject: Subject,
    types: TypeSet,
    assertion: Fingerprinted<A>,
}

impl<A> Held<A> {
    fn locate(&self, zone: &Name, context: &QueryContext) -> Ordering {
        let by_context = || {
            context
                .only()
                .map_or(Ordering::Equal, |c| self.context.cmp(c))
        };
        self.zone.cmp(zone).then_with(by_context)
    }

    fn index_key(&self) -> (Context, Subject) {
        (self.context.clone(), self.subject.clone())
    }
}

impl<A: Assertion> Member for Arc<Held<A>> {
    fn order(&self, other: &Self) -> Ordering {
        let by_authority = (&self.zone, &self.context).cmp(&(&other.zone, &other.context));
        by_authority.then_with(|| self.assertion.order(&other.assertion))
    }

    fn is_same(&self, other: &Self) -> bool {
        self.assertion.is_same(&other.assertion)
    }

    fn tags(&self) -> u32 {
        self.types.carried_bits()
    }
}

impl IndexKey for (Context, Subject) {
    type Summary = ();

    fn summary(&self) {}
}

struct Names<A> {
    by_zone: NameIndex<(Context, Subject)>,
    assertion: PhantomData<A>,
}

impl<A: Assertion> CacheSpec for Names<A> {
    type Key = Name;
    type Value = Arc<Held<A>>;
    type Head = ();

    const VICTIMS: Victims = Victims::OneItem;

    fn acquire(&self, diff: &Diff<'_, Self>, _: UnixTime) -> Result<(), Refusal> {
        for Item { value: held, .. } in diff.items {
            self.by_zone.add(&held.zone, held.index_key(), 1);
        }
        Ok(())
    }

    fn release(&self, diff: &Diff<'_, Self>) {
        for Item { value: held, .. } in diff.items {
            self.by_zone.subtract(&held.zone, held.index_key(), 1);
        }
    }

    fn footprint(&self) -> Footprint {
        self.by_zone.footprint()
    }
}
