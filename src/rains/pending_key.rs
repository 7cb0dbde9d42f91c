//! The pending key cache: sections that wait for the key that signed them.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::event::Reporter;
use super::store::sync::fence;
use super::store::{
    CacheSpec, Cause, Diff, Fingerprinted, Footprint, Item, Limits, Member, MultiCache, NameIndex,
    Pin, Tokens, Victims, everywhere,
};
use super::{
    Algorithm, AnySection, Authority, CacheKind, Config, ConfigError, Context, DropReason,
    Environment, Event, KeyPhase, KeySlot, Name, Parked, Peer, Refusal, Section, Token, UnixTime,
    Upstream,
};
use crate::Timestamp;

/// A section that cannot be verified yet.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SectionWaiter<S> {
    /// The section.
    pub section: Arc<S>,
    /// Who sent it.
    pub sender: Peer,
    /// The token of the message it came in.
    pub token: Token,
    /// The key it lacks. One that lacks several is parked for one at a time.
    pub needs: KeySlot,
}

impl<S> SectionWaiter<S> {
    /// A waiter with these four parts.
    pub fn new(section: Arc<S>, sender: Peer, token: Token, needs: KeySlot) -> Self {
        Self {
            section,
            sender,
            token,
            needs,
        }
    }
}

/// Parks sections while one delegation query per zone and context is out.
///
/// Each accepted waiter leaves once: a `take` returns it, oldest first, or an
/// [`Event::SectionDropped`] reports it. A full cache evicts nothing.
pub struct PendingKeyCache<S: Section> {
    ordinary: MultiCache<Delegations<S>>,
    exempt: MultiCache<Delegations<S>>,
    exempt_authorities: HashSet<Authority>,
    tokens: Arc<Tokens<Authority>>,
    arrivals: AtomicU64,
}

impl<S: Section> PendingKeyCache<S> {
    /// An empty cache.
    pub fn new(config: &Config, environment: &Environment) -> Result<Self, ConfigError> {
        config.validate()?;
        let tokens = Arc::new(Tokens::new());
        let groups = |capacity| {
            let delegations = Delegations {
                tokens: Arc::clone(&tokens),
                by_zone: NameIndex::new(),
                reporter: environment.reporter(),
                section: PhantomData,
            };
            let limits = Limits::new(CacheKind::PendingKeys, capacity, None);
            MultiCache::new(delegations, limits, environment)
        };
        Ok(Self {
            ordinary: groups(config.pending_keys),
            exempt: groups(config.exempt_pending_keys.unwrap_or(Config::MAX)),
            exempt_authorities: config.exempt_authorities.iter().cloned().collect(),
            tokens,
            arrivals: AtomicU64::new(0),
        })
    }

    /// Parks `waiter`, and says whether to send the `proposed` query, which should ask for all
    /// phases. A refused waiter is also reported.
    ///
    /// The key may have arrived just before, so look for it again afterwards, or use
    /// [`Caches::key_or_park`](super::Caches::key_or_park), which does.
    pub fn insert(&self, waiter: SectionWaiter<S>, proposed: Upstream) -> Result<Parked, Refusal> {
        let authority = authority_of(&waiter.needs);
        let groups = self.groups_of(&authority);
        let waiting = Waiting {
            key: (waiter.needs.algorithm, waiter.needs.selector),
            origin: (waiter.sender, waiter.token),
            section: Fingerprinted::new(Arc::clone(&waiter.section)),
            // Relaxed: the number only sorts waiters that leave together.
            arrival: self.arrivals.fetch_add(1, Relaxed),
        };
        let parked = groups.admit(&authority, |edit| {
            self.tokens.check(proposed.token, &authority, edit.now)?;
            let (query, parked) = match *edit.head() {
                Some(outstanding) => (outstanding, Parked::AlreadyPending),
                None => (*edit.head_mut().insert(proposed), Parked::SendQuery),
            };
            edit.upsert(Item::new(waiting.clone(), query.deadline, Pin::Pinned))?;
            Ok(parked)
        });
        // Pairs with the fence in `take_by_key`. If this one comes first, that call finds the
        // waiter; otherwise the caller's next lookup finds the key that was stored before it.
        fence(SeqCst);
        parked.map_err(|refusal| self.refuse(waiter, refusal))
    }

    pub(super) fn refuse(&self, waiter: SectionWaiter<S>, refusal: Refusal) -> Refusal {
        let event = dropped(waiter, None, DropReason::Refused(refusal));
        self.ordinary.reporter().report(event);
        refusal
    }

    /// Takes the waiters for exactly `slot`. Call it after storing a key there.
    pub fn take_by_key(&self, slot: &KeySlot) -> Vec<SectionWaiter<S>> {
        // Pairs with the fence in `insert`.
        fence(SeqCst);
        let (authority, key) = (authority_of(slot), (slot.algorithm, slot.selector));
        self.groups_of(&authority).shrink(&authority, |edit| {
            let taken = edit.remove(|item| item.value.key.cmp(&key), |_| true, Cause::Taken);
            in_arrival_order(&authority, taken)
        })
    }

    /// Ends the query with `token` and takes all its waiters, for a shard or zone as the answer.
    pub fn take_by_token(&self, token: Token) -> Vec<SectionWaiter<S>> {
        self.finish(token, Cause::Taken)
    }

    /// Ends the query with `token` and drops its waiters, for a negative answer or a notification.
    /// Reports each, and says how many there were.
    pub fn discard(&self, token: Token) -> u64 {
        self.finish(token, Cause::Discarded).len() as u64
    }

    fn finish(&self, token: Token, cause: Cause) -> Vec<SectionWaiter<S>> {
        let Some(authority) = self.tokens.owner(token, self.ordinary.now()) else {
            return Vec::new();
        };
        self.groups_of(&authority).shrink(&authority, |edit| {
            if edit.head().is_none_or(|query| query.token != token) {
                return Vec::new();
            }
            in_arrival_order(&authority, edit.clear(cause))
        })
    }

    /// Whether a delegation query with `token` is out and its deadline has not come.
    pub fn is_outstanding(&self, token: Token) -> bool {
        let now = self.ordinary.now();
        let query = self.tokens.owner(token, now).and_then(|authority| {
            self.groups_of(&authority)
                .peek(&authority, |group| group.head)?
        });
        query.is_some_and(|query| query.is_answered_by(token, now))
    }

    /// Drops and reports the waiters for keys of `zone`, and says how many there were.
    pub fn remove_zone(&self, zone: &Name) -> u64 {
        let purge = |groups: &MultiCache<Delegations<S>>| {
            let contexts = groups.spec().by_zone.index_keys(zone, everywhere, |_| true);
            let authorities = contexts
                .into_iter()
                .map(|c| Authority::new(zone.clone(), c));
            authorities.map(|key| groups.purge(&key)).sum::<u64>()
        };
        purge(&self.ordinary) + purge(&self.exempt)
    }

    /// Drops and reports the waiters of expired queries.
    pub fn reap(&self) {
        self.ordinary.reap();
        self.exempt.reap();
    }

    /// No query expires before this.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let deadlines = [self.ordinary.next_deadline(), self.exempt.next_deadline()];
        deadlines.into_iter().flatten().min()
    }

    /// How many waiters count toward the maximum.
    pub fn len(&self) -> u64 {
        self.ordinary.len()
    }

    /// How many waiters of exempt authorities there are besides.
    pub fn exempt_len(&self) -> u64 {
        self.exempt.len()
    }

    /// Whether there is no waiter of either kind.
    pub fn is_empty(&self) -> bool {
        self.len() + self.exempt_len() == 0
    }

    fn groups_of(&self, authority: &Authority) -> &MultiCache<Delegations<S>> {
        if self.exempt_authorities.contains(authority) {
            &self.exempt
        } else {
            &self.ordinary
        }
    }
}

impl<S: Section> fmt::Debug for PendingKeyCache<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingKeyCache")
            .field("len", &self.len())
            .field("exempt_len", &self.exempt_len())
            .field(
                "footprint",
                &(self.ordinary.footprint() + self.exempt.footprint()),
            )
            .finish()
    }
}

fn authority_of(slot: &KeySlot) -> Authority {
    Authority::new(slot.zone.clone(), slot.context.clone())
}

fn in_arrival_order<S>(authority: &Authority, items: &[Item<Waiting<S>>]) -> Vec<SectionWaiter<S>> {
    let mut waiting: Vec<_> = items.iter().map(|item| &item.value).collect();
    waiting.sort_by_key(|waiting| waiting.arrival);
    waiting.iter().map(|one| one.to_waiter(authority)).collect()
}

fn dropped<S: Section>(waiter: SectionWaiter<S>, asked: Option<Peer>, reason: DropReason) -> Event {
    Event::SectionDropped {
        section: AnySection::new(&waiter.section),
        sender: waiter.sender,
        token: waiter.token,
        needs: waiter.needs,
        destination: asked,
        reason,
    }
}

struct Waiting<S> {
    key: (Algorithm, KeyPhase),
    origin: (Peer, Token),
    section: Fingerprinted<S>,
    arrival: u64,
}

impl<S> Waiting<S> {
    fn to_waiter(&self, authority: &Authority) -> SectionWaiter<S> {
        let Authority { zone, context } = authority.clone();
        let ((algorithm, phase), (sender, token)) = (self.key, self.origin);
        let needs = KeySlot::new(zone, context, algorithm, phase);
        SectionWaiter::new(Arc::clone(&self.section.section), sender, token, needs)
    }
}

impl<S> Clone for Waiting<S> {
    fn clone(&self) -> Self {
        Self {
            section: self.section.clone(),
            ..*self
        }
    }
}

impl<S: Section> Member for Waiting<S> {
    fn order(&self, other: &Self) -> Ordering {
        let by_key_and_origin = (self.key, self.origin).cmp(&(other.key, other.origin));
        by_key_and_origin.then_with(|| self.section.order(&other.section))
    }

    fn is_same(&self, other: &Self) -> bool {
        self.section.is_same(&other.section)
    }
}

/// A group is one delegation query with its waiters, which all expire with it.
struct Delegations<S> {
    tokens: Arc<Tokens<Authority>>,
    by_zone: NameIndex<Context>,
    reporter: Reporter,
    section: PhantomData<S>,
}

impl<S: Section> CacheSpec for Delegations<S> {
    type Key = Authority;
    type Value = Waiting<S>;
    type Head = Option<Upstream>;

    const VICTIMS: Victims = Victims::None;

    fn acquire(&self, diff: &Diff<'_, Self>, now: UnixTime) -> Result<(), Refusal> {
        if let Some(query) = diff.changed(|group| group.head) {
            self.tokens.claim(query, diff.key, now)?;
            self.by_zone
                .add(&diff.key.zone, diff.key.context.clone(), 1);
        }
        Ok(())
    }

    fn release(&self, diff: &Diff<'_, Self>) {
        if let Some(query) = diff.changed(|group| group.head) {
            self.tokens.release(query, diff.key);
            self.by_zone
                .subtract(&diff.key.zone, diff.key.context.clone(), 1);
        }
    }

    fn footprint(&self) -> Footprint {
        self.tokens.footprint() + self.by_zone.footprint()
    }

    fn on_removal(&self, key: &Authority, query: &Self::Head, item: &Item<Waiting<S>>, how: Cause) {
        let reason = match how {
            Cause::Taken | Cause::Evicted => return,
            Cause::Expired => DropReason::TimedOut,
            Cause::Discarded => DropReason::Discarded,
            Cause::Purged => DropReason::Purged,
        };
        let asked = query.map(|query| query.destination);
        self.reporter
            .report(dropped(item.value.to_waiter(key), asked, reason));
    }
}
