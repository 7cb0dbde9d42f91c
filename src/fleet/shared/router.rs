//! Sending each command to the primary that owns its key, and following redirections.

use super::command::Command;
use super::context::Context;
use super::link::{Link, Reply};
use super::routes::{Health, Route, Routes};
use super::slots;
use crate::fleet::url::Address;
use crate::fleet::{Error, lock};
use futures_util::future::join_all;
use redis::ServerError;
use std::sync::{Arc, Mutex, MutexGuard};

/// Primaries can point at each other for a moment while a slot changes hands.
const MAX_REDIRECTIONS: usize = 8;

pub(super) struct Router {
    pub(super) context: Arc<Context>,
    routes: Mutex<Routes>,
}

impl Router {
    pub(super) fn new(context: &Arc<Context>) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            context: Arc::clone(context),
            routes: Mutex::new(Routes::new(context, this)),
        })
    }

    pub(super) fn routes(&self) -> MutexGuard<'_, Routes> {
        lock(&self.routes)
    }

    pub(super) fn health(&self) -> Health {
        self.routes().health()
    }

    fn route(&self, key: &str) -> Result<Route, Error> {
        let slot = match self.context.dialer.is_cluster {
            true => slots::slot_of(self.context.server_key(key).as_bytes()),
            false => 0,
        };
        self.routes().to_slot(slot)
    }

    pub(super) fn check_route(&self, key: &str) -> Result<(), Error> {
        self.route(key).map(drop)
    }

    /// Fails at once if the key's primary is known to be down.
    pub(super) async fn send(&self, key: &str, command: Command<'_>) -> Result<Reply, Error> {
        let server_key = [self.context.server_key(key)];
        let mut importer = None;
        for _ in 0..=MAX_REDIRECTIONS {
            let route = match &importer {
                Some(address) => self.routes().follow_ask(address)?,
                None => self.route(key)?,
            };
            let link = connected(route).await?;
            match link
                .send(&server_key, command, importer.is_some())
                .await?
                .remove(0)
            {
                Ok(reply) => return Ok(reply),
                Err(error) => importer = self.follow(&link, &error)?,
            }
        }
        Err(Error::unavailable(
            "the cluster",
            "its primaries redirect the key in a circle",
        ))
    }

    /// Acts on a redirection, and returns the primary to ask if that is not the slot's owner.
    /// Any other error is a refusal.
    fn follow(&self, link: &Link, error: &ServerError) -> Result<Option<Address>, Error> {
        let target = slots::parse_redirection(
            error.details().unwrap_or_default(),
            &link.connection.address,
        );
        match (
            error.code(),
            target.filter(|_| self.context.dialer.is_cluster),
        ) {
            ("ASK", Some((_, importer))) => Ok(Some(importer)),
            ("MOVED", Some((slot, owner))) => {
                self.routes().follow_moved(slot, &owner);
                Ok(None)
            }
            _ => {
                let refusal = link.connection.refusal(error);
                self.context.report_refusal(refusal.clone());
                Err(refusal)
            }
        }
    }

    /// [`send`](Self::send) for each key, with one pipeline for each primary.
    pub(super) async fn send_many(
        &self,
        keys: &[&str],
        command: Command<'_>,
    ) -> Vec<Result<Reply, Error>> {
        // A key that is left with no result is then sent by itself.
        let mut results: Vec<Option<Result<Reply, Error>>> = keys.iter().map(|_| None).collect();
        let mut groups: Vec<(Arc<Link>, Vec<usize>)> = Vec::new();
        for (index, key) in keys.iter().enumerate() {
            match self.route(key) {
                Ok(Route::Ready(link)) => match groups
                    .iter_mut()
                    .find(|(other, _)| Arc::ptr_eq(other, &link))
                {
                    Some((_, indices)) => indices.push(index),
                    None => groups.push((link, vec![index])),
                },
                Ok(Route::Connecting(_)) => {}
                Err(error) => results[index] = Some(Err(error)),
            }
        }
        let pipelines = join_all(groups.iter().map(|(link, indices)| async move {
            let server_keys: Vec<_> = indices
                .iter()
                .map(|&index| self.context.server_key(keys[index]))
                .collect();
            link.send(&server_keys, command, false).await
        }));
        for ((link, indices), replies) in groups.iter().zip(pipelines.await) {
            match replies {
                Ok(replies) => {
                    for (&index, reply) in indices.iter().zip(replies) {
                        results[index] = match reply {
                            Ok(reply) => Some(Ok(reply)),
                            Err(error) => self.follow(link, &error).err().map(Err),
                        };
                    }
                }
                Err(error) => indices
                    .iter()
                    .for_each(|&index| results[index] = Some(Err(error.clone()))),
            }
        }
        let unanswered = results
            .iter_mut()
            .zip(keys)
            .filter(|(result, _)| result.is_none());
        let singles: Vec<_> = unanswered
            .map(|(result, key)| self.send_into(result, key, command))
            .collect();
        join_all(singles).await;
        results.into_iter().flatten().collect()
    }

    async fn send_into(
        &self,
        result: &mut Option<Result<Reply, Error>>,
        key: &str,
        command: Command<'_>,
    ) {
        *result = Some(self.send(key, command).await);
    }
}

/// Waits only for the first attempt to reach a primary that has just become known.
async fn connected(route: Route) -> Result<Arc<Link>, Error> {
    let mut state = match route {
        Route::Ready(link) => return Ok(link),
        Route::Connecting(state) => state,
    };
    let link = state
        .wait_for(Option::is_some)
        .await
        .ok()
        .and_then(|link| link.clone());
    link.unwrap_or_else(|| {
        Err(Error::unavailable(
            "the primary",
            "it was replaced while connecting",
        ))
    })
}
