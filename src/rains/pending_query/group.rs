//! One question's state, and the indexes that follow it.

use std::cmp::Ordering;
use std::marker::PhantomData;
use std::sync::Arc;

use super::{QueryWaiter, Question};
use crate::rains::event::Reporter;
use crate::rains::store::{
    CacheSpec, Cause, Diff, Footprint, Group, IndexKey, Item, Member, NameIndex, Summary, TimerId,
    Timers, Tokens, Victims, unlimited,
};
use crate::rains::{DropReason, Event, Peer, Refusal, Section, UnixTime, Upstream};
use crate::{Cache, Op, Outcome};

pub(super) struct Waiting<Q> {
    pub(super) waiter: QueryWaiter<Q>,
    pub(super) arrival: u64,
}

impl<Q> Clone for Waiting<Q> {
    fn clone(&self) -> Self {
        Self {
            waiter: self.waiter.clone(),
            arrival: self.arrival,
        }
    }
}

impl<Q: Send + Sync + 'static> Member for Waiting<Q> {
    fn order(&self, other: &Self) -> Ordering {
        let (ours, theirs) = (&self.waiter, &other.waiter);
        (ours.sender, ours.token).cmp(&(theirs.sender, theirs.token))
    }
}

/// What a question's waiters share.
pub(super) struct Progress<S> {
    /// The latest upstream query, which may have expired.
    pub(super) upstream: Option<Upstream>,
    pub(super) answers: Arc<[Arc<S>]>,
    /// When the quiet time after the latest answer ends.
    pub(super) release: Option<TimerId>,
}

impl<S> Progress<S> {
    pub(super) fn outstanding(&self, now: UnixTime) -> Option<Upstream> {
        self.upstream.filter(|query| now < query.deadline)
    }

    fn destination(&self) -> Option<Peer> {
        self.upstream.map(|query| query.destination)
    }
}

impl<S> Default for Progress<S> {
    fn default() -> Self {
        Self {
            upstream: None,
            answers: Arc::default(),
            release: None,
        }
    }
}

impl<S> Clone for Progress<S> {
    fn clone(&self) -> Self {
        Self {
            answers: Arc::clone(&self.answers),
            ..*self
        }
    }
}

/// The union of some questions' `wanted_bits`.
#[derive(Clone)]
pub(crate) struct Wanted(pub(super) u32);

impl Summary for Wanted {
    fn merge(&mut self, other: &Self) {
        self.0 |= other.0;
    }
}

impl IndexKey for Question {
    type Summary = Wanted;

    fn summary(&self) -> Wanted {
        Wanted(self.types().wanted_bits())
    }
}

/// How many waiters each upstream server has, where that is limited.
struct Destinations {
    waiters: Cache<Peer, u64>,
    limit: u64,
}

impl Destinations {
    /// Applies `change`, unless the count would pass the limit.
    fn adjust(&self, destination: Peer, change: i64) -> bool {
        let outcome = self.waiters.compute(destination, |entry| {
            let held = entry.map_or(0, |entry| *entry.value());
            match held.saturating_add_signed(change) {
                0 => Op::Remove,
                count if count > self.limit => Op::Keep,
                count => Op::Put(count),
            }
        });
        outcome != Outcome::Unchanged
    }
}

pub(super) struct Questions<Q, S> {
    pub(super) tokens: Tokens<Question>,
    pub(super) by_name: NameIndex<Question>,
    pub(super) releases: Timers<Question>,
    destinations: Option<Destinations>,
    reporter: Reporter,
    contents: PhantomData<(Q, S)>,
}

impl<Q: Send + Sync + 'static, S: Section> Questions<Q, S> {
    pub(super) fn new(per_destination: Option<u64>, reporter: Reporter) -> Self {
        Self {
            tokens: Tokens::new(),
            by_name: NameIndex::new(),
            releases: Timers::new(),
            destinations: per_destination.map(|limit| Destinations {
                waiters: unlimited().build(),
                limit,
            }),
            reporter,
            contents: PhantomData,
        }
    }

    pub(super) fn report_dropped(
        &self,
        question: &Question,
        waiter: &QueryWaiter<Q>,
        destination: Option<Peer>,
        reason: DropReason,
    ) {
        self.reporter.report(Event::QueryDropped {
            question: question.clone(),
            sender: waiter.sender,
            token: waiter.token,
            destination,
            reason,
        });
    }

    /// Adds (`sign` 1) or takes off (-1) the waiters that `diff` puts on its destination.
    fn charge(&self, diff: &Diff<'_, Self>, sign: i64) -> bool {
        let waiters = match diff.changed(|group| group.head.destination()) {
            Some(_) => diff.group.summary().count,
            None => diff.more_items(),
        };
        match (&self.destinations, diff.group.head.destination()) {
            (Some(counts), Some(peer)) if waiters > 0 => {
                counts.adjust(peer, sign * i64::from(waiters))
            }
            _ => true,
        }
    }
}

fn upstream_of<Q: Send + Sync + 'static, S: Section>(
    group: &Group<Questions<Q, S>>,
) -> Option<Upstream> {
    group.head.upstream
}

impl<Q: Send + Sync + 'static, S: Section> CacheSpec for Questions<Q, S> {
    type Key = Question;
    type Value = Waiting<Q>;
    type Head = Progress<S>;

    const VICTIMS: Victims = Victims::None;

    fn acquire(&self, diff: &Diff<'_, Self>, now: UnixTime) -> Result<(), Refusal> {
        let question = diff.key;
        if !self.charge(diff, 1) {
            return Err(Refusal::DestinationFull);
        }
        if let Some(query) = diff.changed(upstream_of) {
            self.tokens.claim(query, question, now).inspect_err(|_| {
                self.charge(diff, -1);
            })?;
        }
        if let Some(timer) = diff.changed(|group| group.head.release) {
            self.releases.start(timer, question);
        }
        self.by_name
            .add(question.name(), question.clone(), diff.more_groups());
        Ok(())
    }

    fn release(&self, diff: &Diff<'_, Self>) {
        let question = diff.key;
        self.charge(diff, -1);
        if let Some(query) = diff.changed(upstream_of) {
            self.tokens.release(query, question);
        }
        if let Some(timer) = diff.changed(|group| group.head.release) {
            self.releases.stop(timer);
        }
        self.by_name
            .subtract(question.name(), question.clone(), diff.more_groups());
    }

    fn footprint(&self) -> Footprint {
        let counts = self
            .destinations
            .as_ref()
            .map(|counts| Footprint::of(&counts.waiters));
        counts.unwrap_or_default()
            + self.releases.footprint()
            + self.tokens.footprint()
            + self.by_name.footprint()
    }

    fn on_removal(&self, key: &Question, head: &Progress<S>, item: &Item<Waiting<Q>>, how: Cause) {
        if how == Cause::Expired {
            self.report_dropped(
                key,
                &item.value.waiter,
                head.destination(),
                DropReason::TimedOut,
            );
        }
    }
}
