//! A link: a connection to one primary, on which it reports every change to what was read.

use super::cluster::ClusterView;
use super::command::Command;
use super::connection::Connection;
use super::context::Context;
use super::deletes::RecentWrites;
use super::heartbeat::Heartbeat;
use super::replication::ReplicaWait;
use crate::fleet::trust::{Generation, LinkTrust};
use crate::fleet::url::Address;
use crate::fleet::{Error, lock};
use redis::{Pipeline, PushKind, ServerError, Value};
use std::sync::{Arc, Mutex};
use tokio::sync::Semaphore;

/// The most pipelines under way on a link, so that a heartbeat does not queue behind thousands.
const MAX_IN_FLIGHT: usize = 512;

/// The server's answer to one [`Command`].
pub(super) struct Reply {
    /// The second is nil if the command has one reply.
    pub(super) values: [Value; 2],
    pub(super) link: Arc<Link>,
    pub(super) generation: Generation,
    pub(super) is_importing: bool,
}

/// Requests need no timers. Replies come in order, so if one is late then so is the next
/// heartbeat's, and the link is closed.
pub(super) struct Link {
    pub(super) connection: Connection,
    pub(super) trust: Arc<LinkTrust>,
    context: Arc<Context>,
    heartbeat: Heartbeat,
    in_flight: Semaphore,
    replica_wait: ReplicaWait,
    /// `None` once the link is closed.
    recent_writes: Mutex<Option<RecentWrites>>,
}

impl Link {
    /// It is not trusted until a heartbeat has been answered.
    pub(super) async fn open(context: &Arc<Context>, address: &Address) -> Result<Self, Error> {
        let trust = LinkTrust::new(&context.trust)
            .map(Arc::new)
            .ok_or_else(|| Error::unavailable(address, "there are too many connections"))?;
        let on_push = {
            let (context, trust) = (Arc::clone(context), Arc::clone(&trust));
            move |kind, data: Vec<Value>| on_push(&context, &trust, &kind, &data)
        };
        let connection = context.dialer.server(address, Arc::new(on_push)).await?;
        // No options: NOLOOP hides evictions that our own commands cause, and with BCAST a reply
        // can overtake an invalidation.
        connection
            .ask::<()>(&["CLIENT", "TRACKING", "ON"])
            .await
            .map_err(|error| match error {
                Error::Unusable { server, reason } => Error::TrackingDenied { server, reason },
                other => other,
            })?;
        Ok(Self {
            heartbeat: Heartbeat::new(&connection, context.dialer.is_cluster).await?,
            connection,
            trust,
            context: Arc::clone(context),
            in_flight: Semaphore::new(MAX_IN_FLIGHT),
            replica_wait: ReplicaWait::default(),
            recent_writes: Mutex::new(Some(RecentWrites::default())),
        })
    }

    pub(super) fn generation(&self) -> Result<Generation, Error> {
        let silent = || {
            Error::unavailable(
                &self.connection.address,
                "no heartbeat was answered within max_staleness",
            )
        };
        self.trust.generation().ok_or_else(silent)
    }

    /// Sends the command for each of the server's keys, in one pipeline.
    pub(super) async fn send(
        self: &Arc<Self>,
        keys: &[impl AsRef<str>],
        command: Command<'_>,
        is_importing: bool,
    ) -> Result<Vec<Result<Reply, ServerError>>, Error> {
        let _permit = self.in_flight.acquire().await;
        let generation = self.generation()?;
        let mut pipeline = Pipeline::with_capacity(keys.len() * command.replies());
        for key in keys {
            command.append(key.as_ref(), is_importing, &mut pipeline);
        }
        let askings = usize::from(is_importing);
        let mut values = self
            .connection
            .send(&pipeline)
            .await?
            .into_iter()
            .skip(askings)
            .step_by(1 + askings);
        let reply = |_| {
            let mut own = values.by_ref().take(command.replies());
            match [own.next(), own.next()].map(Option::unwrap_or_default) {
                [Value::ServerError(error), _] | [_, Value::ServerError(error)] => Err(error),
                values => Ok(Reply {
                    values,
                    link: Arc::clone(self),
                    generation,
                    is_importing,
                }),
            }
        };
        Ok(keys.iter().map(reply).collect())
    }

    /// When this returns, every invalidation that the server had sent before has been applied.
    pub(super) async fn heartbeat(&self) -> Result<Option<ClusterView>, Error> {
        // Redis 7.0 can drop a slot's keys without sending invalidations.
        self.heartbeat
            .send(&self.connection, || self.next_generation())
            .await
    }

    pub(super) fn next_generation(&self) {
        self.trust.next_generation();
        self.context.generation_ended();
    }

    /// Notes an acknowledged write. If the link is lost, the key is deleted again: the next
    /// primary may be a replica that missed the write, or a restart from an older snapshot.
    pub(super) fn record_write(&self, key: &str) {
        let Context { deletes, trust, .. } = &*self.context;
        if let Some(recent) = lock(&self.recent_writes).as_mut() {
            return recent.record(key, trust.now(), deletes.max_repeats());
        }
        deletes.add_repeats(std::iter::once(key.into()));
        self.context.announce_change();
    }

    /// Waits until enough replicas have what this link has written. `key` has just been deleted.
    pub(super) async fn wait_for_replicas(&self, key: &str) -> Result<(), Error> {
        self.replica_wait
            .wait(&self.context, &self.connection.address, key)
            .await
    }

    pub(super) fn close(&self) {
        end_trust(&self.context, &self.trust);
        self.connection.close();
        let recent = lock(&self.recent_writes).take();
        if let Some(recent) = recent {
            self.context
                .deletes
                .add_repeats(recent.into_keys(self.context.trust.now()));
            self.context.announce_change();
        }
    }
}

fn on_push(context: &Context, trust: &LinkTrust, kind: &PushKind, data: &[Value]) {
    match (kind, data) {
        (PushKind::Invalidate, [Value::Array(keys)]) => {
            for key in keys {
                if let Value::BulkString(key) = key
                    && let Some(key) = key.strip_prefix(context.settings.prefix.as_bytes())
                    && let Ok(key) = str::from_utf8(key)
                {
                    context.key_changed(key);
                }
            }
        }
        // One that names no keys is for a flush.
        (PushKind::Invalidate, _) => {
            trust.next_generation();
            context.generation_ended();
        }
        (PushKind::Disconnection, _) => end_trust(context, trust),
        _ => {}
    }
}

fn end_trust(context: &Context, trust: &LinkTrust) {
    if trust.end() {
        context.generation_ended();
    }
}
