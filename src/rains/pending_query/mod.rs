//! The pending query cache: client queries that wait while one query is out upstream.

mod group;
mod question;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use group::{Questions, Waiting};
pub use question::{Answered, QueryWaiter, Question, Released, TooManyPhases};

use super::store::{Cause, GroupEdit, Item, Limits, MultiCache, Pin};
use super::{
    CacheKind, Config, ConfigError, Context, DropReason, Environment, Name, Parked, QueryContext,
    Refusal, Section, Token, TypeSet, Upstream,
};
use crate::Timestamp;

/// Parks queries `Q` by [`Question`], and collects the sections `S` that answer them.
///
/// Each accepted waiter leaves once: in a [`Released`], or reported by an
/// [`Event::QueryDropped`](super::Event::QueryDropped). A full cache evicts nothing.
pub struct PendingQueryCache<Q: Send + Sync + 'static, S: Section> {
    groups: MultiCache<Questions<Q, S>>,
    max_answers: u64,
    quiet_time: Duration,
    arrivals: AtomicU64,
}

impl<Q: Send + Sync + 'static, S: Section> PendingQueryCache<Q, S> {
    /// An empty cache.
    pub fn new(config: &Config, environment: &Environment) -> Result<Self, ConfigError> {
        config.validate()?;
        let questions = Questions::new(
            config.pending_queries_per_destination,
            environment.reporter(),
        );
        let limits = Limits::new(CacheKind::PendingQueries, config.pending_queries, None);
        Ok(Self {
            groups: MultiCache::new(questions, limits, environment),
            max_answers: config.answers_per_question,
            quiet_time: Duration::from_millis(config.answer_quiet_millis),
            arrivals: AtomicU64::new(0),
        })
    }

    /// Parks `waiter`, and says whether to send the `proposed` query, which is then attached to
    /// the question. A refused waiter is also reported.
    pub fn insert(
        &self,
        question: &Question,
        waiter: QueryWaiter<Q>,
        proposed: Upstream,
    ) -> Result<Parked, Refusal> {
        // Relaxed: the number only sorts waiters that leave together.
        let arrival = self.arrivals.fetch_add(1, Relaxed);
        let deadline = waiter.deadline;
        let item = Item::new(Waiting { waiter, arrival }, deadline, Pin::Pinned);
        let questions = self.groups.spec();
        let parked = self.groups.admit(question, |edit| {
            questions.tokens.check(proposed.token, question, edit.now)?;
            edit.upsert(item.clone())?;
            if edit.head().outstanding(edit.now).is_some() {
                return Ok(Parked::AlreadyPending);
            }
            set_upstream(edit, proposed).map(|()| Parked::SendQuery)
        });
        parked.inspect_err(|&refusal| {
            let reason = DropReason::Refused(refusal);
            questions.report_dropped(question, &item.value.waiter, None, reason);
        })
    }

    /// Attaches a new upstream query to a question whose last one has expired, for a retry.
    /// Send it only if this succeeds.
    pub fn attach(&self, question: &Question, query: Upstream) -> Result<(), Refusal> {
        self.groups.reap_if_due(self.groups.now());
        self.groups.edit(question, |edit| {
            if edit.items().is_empty() {
                return Err(Refusal::UnknownQuestion);
            }
            if edit.head().outstanding(edit.now).is_some() {
                return Err(Refusal::QueryOutstanding);
            }
            set_upstream(edit, query)
        })
    }

    /// Puts `query` in place of the one with `token`, after a redirect. The waiters stay.
    pub fn replace(&self, token: Token, query: Upstream) -> Result<(), Refusal> {
        self.groups.reap_if_due(self.groups.now());
        self.edit_by_token(token, |_, edit| set_upstream(edit, query))
    }

    /// The question that the outstanding query with `token` asks.
    pub fn question(&self, token: Token) -> Option<Question> {
        let now = self.groups.now();
        let question = self.groups.spec().tokens.owner(token, now)?;
        let is_asked = self.groups.peek(&question, |group| {
            let query = group.head.upstream;
            group.summary().last_expiry > now && query.is_some_and(|q| q.is_answered_by(token, now))
        });
        is_asked?.then_some(question)
    }

    /// Collects an answer to the query with `token`. Once the quiet time has passed with no
    /// further one, [`take_ready`](Self::take_ready) releases the waiters.
    pub fn add_answer(&self, token: Token, answer: Arc<S>) -> Result<Answered<Q, S>, Refusal> {
        self.edit_by_token(token, |question, edit| {
            let collected = &edit.head().answers;
            if collected.contains(&answer) {
                return Ok(Answered::AlreadyPresent);
            }
            if collected.len() as u64 >= self.max_answers {
                return Err(Refusal::TooManyAnswers);
            }
            let answers = collected.iter().chain([&answer]).cloned().collect();
            edit.head_mut().answers = answers;
            if self.quiet_time.is_zero() {
                let released = release(question, edit).ok_or(Refusal::UnknownToken);
                return released.map(Answered::Released);
            }
            let due = self.groups.precise_now() + self.quiet_time;
            edit.head_mut().release = Some(self.groups.spec().releases.new_id(due));
            Ok(Answered::Collected)
        })
    }

    /// Takes the waiters and answers of every question whose quiet time has passed.
    pub fn take_ready(&self) -> Vec<Released<Q, S>> {
        let now = self.groups.precise_now();
        let take = |question: Question| {
            self.groups.shrink(&question, |edit| {
                // A further answer may have come since the timers were read.
                edit.head().release.filter(|timer| timer.due <= now)?;
                release(&question, edit)
            })
        };
        let due = self.groups.spec().releases.due(now);
        due.into_iter().filter_map(take).collect()
    }

    /// Takes the waiters of the outstanding query with `token`, without waiting for quiet.
    pub fn take_by_token(&self, token: Token) -> Option<Released<Q, S>> {
        let released = self.edit_by_token(token, |question, edit| Ok(release(question, edit)));
        released.ok().flatten()
    }

    /// Takes the waiters of every question that a section with this full name, these types and
    /// this context answers, whichever message brought it.
    pub fn take_by_content(
        &self,
        name: &Name,
        types: TypeSet,
        context: &Context,
    ) -> Vec<Released<Q, S>> {
        let asked_in = |context: QueryContext| {
            self.groups.spec().by_name.index_keys(
                name,
                |question| question.context().cmp(&context),
                |wanted| wanted.0 & types.carried_bits() != 0,
            )
        };
        let questions = [context.clone().into(), QueryContext::ANY].map(asked_in);
        let take = |question| {
            self.groups
                .shrink(&question, |edit| release(&question, edit))
        };
        questions.into_iter().flatten().filter_map(take).collect()
    }

    fn edit_by_token<R>(
        &self,
        token: Token,
        mut change: impl FnMut(&Question, &mut GroupEdit<Questions<Q, S>>) -> Result<R, Refusal>,
    ) -> Result<R, Refusal> {
        let question = self.groups.spec().tokens.owner(token, self.groups.now());
        let question = question.ok_or(Refusal::UnknownToken)?;
        self.groups
            .edit(&question, |edit| match edit.head().upstream {
                Some(query) if query.is_answered_by(token, edit.now) => change(&question, edit),
                _ => Err(Refusal::UnknownToken),
            })
    }

    /// Drops and reports the waiters whose deadline has come.
    pub fn reap(&self) {
        self.groups.reap();
    }

    /// No waiter expires and no quiet time ends before this.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let releases = self.groups.spec().releases.next_deadline();
        releases
            .into_iter()
            .chain(self.groups.next_deadline())
            .min()
    }

    /// How many waiters it holds, with expired ones not yet reaped.
    pub fn len(&self) -> u64 {
        self.groups.len()
    }

    /// Whether it holds no waiter.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl<Q: Send + Sync + 'static, S: Section> fmt::Debug for PendingQueryCache<Q, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("PendingQueryCache");
        out.field("len", &self.len());
        out.field("footprint", &self.groups.footprint()).finish()
    }
}

fn set_upstream<Q: Send + Sync + 'static, S: Section>(
    edit: &mut GroupEdit<Questions<Q, S>>,
    query: Upstream,
) -> Result<(), Refusal> {
    edit.head_mut().upstream = Some(query.unexpired(edit.now)?);
    Ok(())
}

/// Empties the group; `None` if nobody waits.
fn release<Q: Send + Sync + 'static, S: Section>(
    question: &Question,
    edit: &mut GroupEdit<Questions<Q, S>>,
) -> Option<Released<Q, S>> {
    let answers = edit.head().answers.to_vec();
    let mut taken: Vec<_> = edit.clear(Cause::Taken).iter().collect();
    taken.sort_by_key(|item| item.value.arrival);
    (!taken.is_empty()).then(|| Released {
        question: question.clone(),
        waiters: taken.iter().map(|item| item.value.waiter.clone()).collect(),
        answers,
    })
}
