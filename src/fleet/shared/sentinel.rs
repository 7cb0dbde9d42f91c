//! Asking the sentinels who the primary is, for as long as the cache lives.
//!
//! After a failover the old primary can go on answering, so only they can say that it has been
//! replaced. A node believes a majority of them. Any two majorities overlap, so once one node
//! writes to the new primary, no other can renew its trust in the old.

use super::router::Router;
use crate::Timestamp;
use crate::fleet::task::{Backoff, Task};
use crate::fleet::url::Address;
use crate::fleet::{Error, lock};
use redis::{PushKind, Value};
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use tokio::sync::Notify;
use tokio::time::timeout;

/// Whom a sentinel named, and when it was asked.
type Vote = Result<(Address, Timestamp), Error>;

struct Sentinels {
    router: Arc<Router>,
    name: String,
    /// The latest from each.
    votes: Mutex<Vec<Option<Vote>>>,
}

/// Starts a task for each sentinel.
pub(super) fn watch(router: &Arc<Router>, name: String, addresses: Vec<Address>) -> Vec<Task> {
    let sentinels = Arc::new(Sentinels {
        router: Arc::clone(router),
        name,
        votes: Mutex::new(vec![None; addresses.len()]),
    });
    let start = |(index, address)| Task::spawn(Arc::clone(&sentinels).follow(index, address));
    addresses.into_iter().enumerate().map(start).collect()
}

impl Sentinels {
    async fn follow(self: Arc<Self>, index: usize, address: Address) {
        let mut backoff = Backoff::default();
        loop {
            let Err(error) = self.poll(index, &address, &mut backoff).await;
            self.count(index, Err(error));
            backoff.wait().await;
        }
    }

    async fn poll(
        &self,
        index: usize,
        address: &Address,
        backoff: &mut Backoff,
    ) -> Result<Infallible, Error> {
        let context = &self.router.context;
        let news = Arc::new(Notify::new());
        let on_push = {
            let news = Arc::clone(&news);
            move |_: PushKind, _| news.notify_one()
        };
        let connect = async {
            let connection = context.dialer.sentinel(address, Arc::new(on_push)).await?;
            // It only brings the next question forward, so the sentinel may refuse it.
            _ = connection
                .ask::<Value>(&["SUBSCRIBE", "+switch-master"])
                .await;
            Ok(connection)
        };
        let connection = context.dialer.in_time(address, connect).await?;
        let question = ["SENTINEL", "GET-MASTER-ADDR-BY-NAME", &self.name];
        loop {
            let asked_at = context.trust.now();
            let answer: Option<(String, u16)> = context
                .dialer
                .in_time(address, connection.ask(&question))
                .await?;
            let unknown = || {
                Error::unusable(
                    address,
                    format_args!("it knows no primary named {:?}", self.name),
                )
            };
            let (host, port) = answer.ok_or_else(unknown)?;
            self.count(
                index,
                Ok((
                    Address {
                        host: host.into(),
                        port,
                    },
                    asked_at,
                )),
            );
            *backoff = Backoff::default();
            _ = timeout(context.settings.heartbeat_interval(), news.notified()).await;
        }
    }

    fn count(&self, index: usize, vote: Vote) {
        let mut votes = lock(&self.votes);
        votes[index] = Some(vote);
        match tally(&votes) {
            Some(Ok((primary, confirmed))) => self.router.routes().set_primary(&primary, confirmed),
            Some(Err(error)) => self.router.routes().fail_discovery(error),
            None => {}
        }
    }
}

/// The primary that a majority named, and the time since which a majority has been asked.
/// `None` if that is still open.
fn tally(votes: &[Option<Vote>]) -> Option<Vote> {
    let majority = votes.len() / 2 + 1;
    let named = || votes.iter().flatten().flatten();
    for (primary, _) in named() {
        let mut times: Vec<_> = named()
            .filter(|(other, _)| other == primary)
            .map(|&(_, at)| at)
            .collect();
        times.sort_unstable();
        if let Some(&confirmed) = times.iter().rev().nth(majority - 1) {
            return Some(Ok((primary.clone(), confirmed)));
        }
    }
    if votes.iter().any(Option::is_none) {
        return None;
    }
    let errors = || {
        votes
            .iter()
            .flatten()
            .filter_map(|vote| vote.as_ref().err())
    };
    // One sentinel that is set up wrongly must not keep a program from starting.
    let misconfigured: Vec<_> = errors()
        .filter(|error| error.is_misconfiguration())
        .collect();
    Some(Err(match errors().next() {
        _ if misconfigured.len() > votes.len() - majority => misconfigured[0].clone(),
        Some(error) => Error::unavailable("a majority of the sentinels", error),
        None => Error::unavailable("the primary", "the sentinels do not agree on it"),
    }))
}
