//! The redirect cache: which servers to ask about a zone.

use std::cmp::Ordering;
use std::sync::Arc;

use super::config::alarm_or_default;
use super::store::{
    CacheSpec, Cause, Diff, Footprint, GroupEdit, Item, Limits, Member, MultiCache, NameIndex, Pin,
    Tree, Victims, everywhere,
};
use super::upkeep::upkeep_methods;
use super::{
    AnySection, Authority, CacheKind, Config, ConfigError, Context, Environment, Event, Inserted,
    Name, Peer, Pinning, RedirectPolicy, Refusal, Section, UnixTime,
};

/// Where to ask about a name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Redirect {
    /// The zone that the servers are authoritative for.
    pub zone: Name,
    /// Their addresses, each once; never empty.
    pub addresses: Vec<Peer>,
}

/// The names of each zone's servers, and their addresses.
///
/// A full cache evicts everything unpinned of the least recently used other zone.
pub struct RedirectCache {
    groups: MultiCache<Zones>,
    policy: RedirectPolicy,
    per_authority: u64,
}

upkeep_methods!(RedirectCache, "names and addresses");

impl RedirectCache {
    /// An empty cache.
    pub fn new(config: &Config, environment: &Environment) -> Result<Self, ConfigError> {
        config.validate()?;
        let alarm = alarm_or_default(config.redirect_alarm, config.redirects);
        let limits = Limits::new(CacheKind::Redirects, config.redirects, alarm);
        Ok(Self {
            groups: MultiCache::new(Zones(NameIndex::new()), limits, environment),
            policy: config.redirect_policy,
            per_authority: config.redirects_per_zone,
        })
    }

    /// Whether the server follows redirects or passes them on.
    pub fn policy(&self) -> RedirectPolicy {
        self.policy
    }

    /// Records that the server `name` answers for `authority`, as the assertion `source` says.
    ///
    /// A name's addresses share its pin. The servers of the global root are always pinned.
    pub fn insert_name<S: Section>(
        &self,
        authority: &Authority,
        name: &Name,
        expiry: UnixTime,
        pinning: Pinning,
        source: &Arc<S>,
    ) -> Result<Inserted, Refusal> {
        // Anyone can make a local context, and must not be able to pin through its root.
        let is_root = authority.zone.is_root() && authority.context == Context::GLOBAL;
        let pin = if is_root { Pin::Pinned } else { pinning.into() };
        let server = Server::new(name, None);
        self.insert(authority, &server, AnySection::new(source), |edit| {
            let inserted = edit.upsert(Item::new(server.clone(), expiry, pin))?;
            if pin == Pin::Pinned {
                edit.pin(|item| item.value.name.cmp(name));
            }
            Ok(inserted)
        })
    }

    /// Adds an address to the server `name` of `authority`, as the assertion `source` says.
    pub fn insert_address<S: Section>(
        &self,
        authority: &Authority,
        name: &Name,
        address: Peer,
        expiry: UnixTime,
        source: &Arc<S>,
    ) -> Result<Inserted, Refusal> {
        let server = Server::new(name, Some(address));
        self.insert(authority, &server, AnySection::new(source), |edit| {
            let pin = name_item(edit.items(), name)
                .ok_or(Refusal::UnknownName)?
                .pin;
            edit.upsert(Item::new(server.clone(), expiry, pin))
        })
    }

    fn insert(
        &self,
        authority: &Authority,
        server: &Server,
        source: AnySection,
        change: impl FnMut(&mut GroupEdit<Zones>) -> Result<Inserted, Refusal>,
    ) -> Result<Inserted, Refusal> {
        let inserted = self.groups.admit(authority, change)?;
        let Authority { zone, context } = authority;
        self.groups.reporter().report(Event::RedirectStored {
            zone: zone.clone(),
            context: context.clone(),
            name: server.name.clone(),
            address: server.address,
            source,
        });
        if inserted == Inserted::Added {
            let count = || self.count(authority);
            self.groups
                .review_authority(zone, context, self.per_authority, count);
        }
        Ok(inserted)
    }

    /// The unexpired addresses of all unexpired names of `authority`, each once, sorted.
    pub fn get(&self, authority: &Authority) -> Vec<Peer> {
        let (now, mut addresses) = (self.groups.now(), Vec::new());
        self.groups.peek(authority, |group| {
            let is_named = |name| name_item(&group.items, name).is_some_and(|n| n.expiry > now);
            group.items.for_each(
                everywhere,
                |summary| summary.tags & ADDRESS != 0 && summary.last_expiry > now,
                |Item { value, .. }| {
                    addresses.extend(value.address.filter(|_| is_named(&value.name)))
                },
            );
        });
        if !addresses.is_empty() {
            self.groups.touch(authority);
        }
        addresses.sort_unstable();
        addresses.dedup();
        addresses
    }

    /// The unexpired server names of `authority`, sorted, whether or not they have an address.
    pub fn names(&self, authority: &Authority) -> Vec<Name> {
        let (now, mut names) = (self.groups.now(), Vec::new());
        self.groups.get(authority, |group| {
            group.items.for_each(
                everywhere,
                |summary| summary.tags & NAME != 0 && summary.last_expiry > now,
                |item| names.push(item.value.name.clone()),
            );
        });
        names
    }

    /// The closest zone that encloses `name`, or is `name`, and has an address.
    pub fn closest(&self, name: &Name, context: &Context) -> Option<Redirect> {
        name.ancestors().find_map(|zone| {
            let authority = Authority::new(zone, context.clone());
            let (addresses, zone) = (self.get(&authority), authority.zone);
            (!addresses.is_empty()).then_some(Redirect { zone, addresses })
        })
    }

    /// How many names plus addresses `authority` holds.
    pub fn count(&self, authority: &Authority) -> u64 {
        self.groups.count(authority)
    }

    /// Removes the names and addresses for `zone` in all contexts, pinned or not, and says how
    /// many there were.
    pub fn remove_zone(&self, zone: &Name) -> u64 {
        let contexts = self.groups.spec().0.index_keys(zone, everywhere, |_| true);
        let purge = |context| self.groups.purge(&Authority::new(zone.clone(), context));
        contexts.into_iter().map(purge).sum()
    }
}

const NAME: u32 = 1;
const ADDRESS: u32 = 2;

/// A name, or one of its addresses, which sort right after it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Server {
    name: Name,
    address: Option<Peer>,
}

impl Server {
    fn new(name: &Name, address: Option<Peer>) -> Self {
        let name = name.clone();
        Self { name, address }
    }
}

impl Member for Server {
    fn order(&self, other: &Self) -> Ordering {
        self.cmp(other)
    }

    fn tags(&self) -> u32 {
        self.address.map_or(NAME, |_| ADDRESS)
    }
}

fn name_item<'a>(items: &'a Tree<Item<Server>>, name: &Name) -> Option<&'a Item<Server>> {
    items.first(
        |item| (&item.value.name, item.value.address).cmp(&(name, None)),
        |_| true,
    )
}

/// Holds the contexts in which each zone has redirects.
struct Zones(NameIndex<Context>);

impl CacheSpec for Zones {
    type Key = Authority;
    type Value = Server;
    type Head = ();

    const VICTIMS: Victims = Victims::WholeGroup;

    fn acquire(&self, diff: &Diff<'_, Self>, _: UnixTime) -> Result<(), Refusal> {
        self.0
            .add(&diff.key.zone, diff.key.context.clone(), diff.more_groups());
        Ok(())
    }

    fn release(&self, diff: &Diff<'_, Self>) {
        self.0
            .subtract(&diff.key.zone, diff.key.context.clone(), diff.more_groups());
    }

    fn footprint(&self) -> Footprint {
        self.0.footprint()
    }

    fn expire_dependents(edit: &mut GroupEdit<Self>, expired: &Server) {
        if expired.address.is_none() {
            let of_name = |item: &Item<Server>| item.value.name.cmp(&expired.name);
            edit.remove(of_name, |_| true, Cause::Expired);
        }
    }
}
