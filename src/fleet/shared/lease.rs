//! A lease: the right to load a key for the whole fleet.
//!
//! It is stored in the key itself. Any write to the key therefore voids it, and those who have
//! read it are told when it is filled.

use super::command::Command;
use super::{SharedTier, storable};
use crate::fleet::{Error, stored};
use redis::Value;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, timeout};

/// Dropping it, as on an error, panic or cancellation, lets another caller take over.
pub(in crate::fleet) struct Lease<'a> {
    tier: &'a SharedTier,
    key: &'a str,
    token: Vec<u8>,
    may_be_held: bool,
}

impl<'a> Lease<'a> {
    /// Takes the lease, unless the key no longer holds what it was `seen` to hold.
    pub(in crate::fleet) async fn acquire(
        tier: &'a SharedTier,
        key: &'a str,
        seen: Option<&[u8]>,
    ) -> Result<Option<Self>, Error> {
        // Made before the request, since the caller may be cancelled before the reply.
        let mut lease = Self {
            tier,
            key,
            token: stored::new_lease(),
            may_be_held: true,
        };
        let (bytes, time_to_live) = (lease.token.as_slice(), tier.settings().lease_time);
        let command = match seen {
            Some(expected) => Command::Swap {
                expected,
                bytes,
                time_to_live,
            },
            None => Command::SetIfAbsent {
                bytes,
                time_to_live,
            },
        };
        let reply = tier.router.send(key, command).await;
        lease.may_be_held = reply
            .as_ref()
            .is_ok_and(|reply| is_success(&reply.values[0]));
        reply.map(|_| lease.may_be_held.then_some(lease))
    }

    /// Runs the loader, and keeps the lease from expiring for up to `max_load_time`.
    pub(in crate::fleet) async fn renew_during<F: Future>(
        &self,
        mut loader: Pin<&mut F>,
    ) -> F::Output {
        let (settings, began) = (self.tier.settings(), Instant::now());
        loop {
            if let Ok(output) = timeout(settings.lease_time / 3, loader.as_mut()).await {
                return output;
            }
            if began.elapsed() >= settings.max_load_time {
                return loader.await;
            }
            self.swap_later(self.token.clone());
        }
    }

    /// Stores the value if the key still holds this lease, and returns whether it did.
    pub(in crate::fleet) async fn fill(&mut self, bytes: &[u8], time_to_live: Duration) -> bool {
        let context = &self.tier.context;
        // A delete that has not reached the server has not voided the lease.
        let (Some(time_to_live), Ok(())) = (
            storable(time_to_live),
            context.deletes.check_not_pending(self.key),
        ) else {
            return false;
        };
        let command = Command::Swap {
            expected: &self.token,
            bytes,
            time_to_live,
        };
        let Ok(reply) = self.tier.router.send(self.key, command).await else {
            return false;
        };
        self.may_be_held = false;
        let is_stored = is_success(&reply.values[0]);
        if is_stored {
            context.key_changed(self.key);
        }
        is_stored
    }

    /// Replaces the lease with `bytes`, or with no bytes deletes it, and does not wait for that.
    fn swap_later(&self, bytes: Vec<u8>) {
        let Ok(permit) = Arc::clone(&self.tier.detached).try_acquire_owned() else {
            return;
        };
        let (router, key, token) = (
            Arc::clone(&self.tier.router),
            self.key.to_owned(),
            self.token.clone(),
        );
        self.tier.context.runtime.spawn(async move {
            let command = Command::Swap {
                expected: &token,
                bytes: &bytes,
                time_to_live: router.context.settings.lease_time,
            };
            // If this fails, the lease expires.
            _ = router.send(&key, command).await;
            drop(permit);
        });
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        if self.may_be_held {
            self.swap_later(Vec::new());
        }
    }
}

fn is_success(reply: &Value) -> bool {
    matches!(reply, Value::Okay | Value::Int(1))
}
