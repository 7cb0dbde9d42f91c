//! The shared tier: commands on the servers, and the tasks that keep the links to them.
//!
//! A [`Router`] has a node for each primary. A node keeps one link, which is a connection that
//! carries commands, heartbeats and invalidations in one order. `sentinel` and `cluster` tell the
//! router who the primaries are.

mod background;
mod cluster;
mod command;
mod connection;
mod context;
mod deletes;
mod dial;
mod heartbeat;
mod lease;
mod link;
mod node;
mod replication;
mod router;
mod routes;
mod sentinel;
mod slots;
mod tls;

pub(super) use dial::Access;
pub(super) use lease::Lease;

use super::Error;
use super::alarm::Alarms;
use super::local::Invalidate;
use super::settings::{MILLISECOND, Settings, YEAR};
use super::task::Task;
use super::trust::{Generation, Trust};
use super::url::{Servers, Topology};
use super::waiters::Waiters;
use crate::Timestamp;
use command::Command;
use context::Context;
use deletes::Write;
use dial::Dialer;
use futures_util::future::try_join_all;
use link::Reply;
use redis::Value;
use router::Router;
use routes::Health;
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

/// The most keys in one pipeline. Heartbeats queue behind it.
pub(super) const MAX_PIPELINE: usize = 128;
/// The most renewals and releases of leases under way. Beyond it, leases expire instead.
const MAX_DETACHED: usize = 4096;

/// How many links there can be. Calls may still hold one that has been replaced.
pub(super) fn max_links(servers: &Servers) -> u16 {
    let primaries = match servers.topology {
        Topology::Cluster => routes::MAX_PRIMARIES,
        Topology::Standalone | Topology::Sentinel { .. } => 1,
    };
    primaries + 63
}

/// What a key holds on the server.
pub(super) struct Found {
    pub(super) bytes: Vec<u8>,
    /// `None` if it never expires.
    pub(super) time_left: Option<Duration>,
    /// How long a copy may be kept, from when the request was sent.
    pub(super) local_lifetime: Duration,
    pub(super) generation: Generation,
}

/// Dropping it ends every task and closes every connection.
pub(super) struct SharedTier {
    context: Arc<Context>,
    router: Arc<Router>,
    detached: Arc<Semaphore>,
    _tasks: Vec<Task>,
}

impl SharedTier {
    /// Returns when the first attempt to reach the servers has succeeded or failed.
    pub(super) async fn start(
        servers: Servers,
        access: Access,
        settings: Arc<Settings>,
        trust: Arc<Trust>,
        local: Weak<dyn Invalidate>,
        alarms: Alarms,
    ) -> Result<Arc<Self>, Error> {
        Handle::try_current()
            .map_err(|_| Error::config("a near cache with a URL needs a tokio runtime"))?;
        let dialer = Dialer::new(&servers, access, settings.timeout)?;
        let context = Arc::new(Context::new(settings, dialer, trust, local));
        let router = Router::new(&context);
        let mut tasks = Vec::new();
        match servers.topology {
            Topology::Standalone => router
                .routes()
                .set_primary(&servers.addresses[0], Timestamp::MAX),
            Topology::Sentinel { name } => {
                tasks.extend(sentinel::watch(&router, name, servers.addresses))
            }
            Topology::Cluster => tasks.push(cluster::discover(&router, servers.addresses)),
        }
        let mut changes = context.changes();
        loop {
            match router.health() {
                Health::Starting => _ = changes.changed().await,
                Health::Down(error) if error.is_misconfiguration() => return Err(error),
                Health::Up | Health::Down(_) => break,
            }
        }
        tasks.extend(background::start(&router, alarms));
        Ok(Arc::new(Self {
            context,
            router,
            detached: Arc::new(Semaphore::new(MAX_DETACHED)),
            _tasks: tasks,
        }))
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.context.settings
    }

    pub(super) fn waiters(&self) -> &Waiters {
        &self.context.waiters
    }

    pub(super) fn report_refusal(&self, error: Error) {
        self.context.report_refusal(error);
    }

    pub(super) fn pending_deletes(&self) -> usize {
        self.context.deletes.len()
    }

    pub(super) fn is_connected(&self) -> bool {
        matches!(self.router.health(), Health::Up)
    }

    /// Fails if the key's primary is known to be down.
    pub(super) fn check_route(&self, key: &str) -> Result<(), Error> {
        self.router.check_route(key)
    }

    /// Reads the key, and has the server say when it changes.
    pub(super) async fn read(&self, key: &str) -> Result<Option<Found>, Error> {
        let check = self.context.deletes.check_not_pending(key);
        self.accept(key, check, self.router.send(key, Command::Read).await)
    }

    pub(super) async fn read_many(&self, keys: &[&str]) -> Vec<Result<Option<Found>, Error>> {
        let checks: Vec<_> = keys
            .iter()
            .map(|key| self.context.deletes.check_not_pending(key))
            .collect();
        let replies = self.router.send_many(keys, Command::Read).await;
        let reads = keys.iter().zip(checks).zip(replies);
        reads
            .map(|((key, check), reply)| self.accept(key, check, reply))
            .collect()
    }

    /// The key's delete must be pending neither before the read, as a retry may finish during it,
    /// nor after, as a failover during it may have undone the delete.
    fn accept(
        &self,
        key: &str,
        check_before: Result<(), Error>,
        reply: Result<Reply, Error>,
    ) -> Result<Option<Found>, Error> {
        let reply = reply?;
        check_before.and_then(|()| self.context.deletes.check_not_pending(key))?;
        Ok(self.found(reply))
    }

    fn found(&self, reply: Reply) -> Option<Found> {
        let [Value::BulkString(bytes), Value::Int(milliseconds)] = reply.values else {
            return None;
        };
        // -1 is for a key that never expires, and -2 for one that went between the two commands.
        let time_left =
            (milliseconds != -1).then(|| Duration::from_millis(milliseconds.max(0) as u64));
        let mut local_lifetime = time_left.unwrap_or(self.settings().time_to_live);
        if reply.is_importing {
            // If the slot's move is given up, deletes go to the old owner, and never reach this copy.
            local_lifetime = local_lifetime.min(self.settings().max_staleness);
        }
        Some(Found {
            bytes,
            time_left,
            local_lifetime,
            generation: reply.generation,
        })
    }

    pub(super) async fn delete(&self, key: &str) -> Result<(), Error> {
        let mut link = self.write(key, Command::Delete).await?;
        if self.settings().replicas == 0 {
            return Ok(());
        }
        let mut result = link.wait_for_replicas(key).await;
        if let Err(Error::Refused { .. }) = result {
            // In a slot that is moving, a key belongs to the new owner once it is deleted.
            link = self.write(key, Command::Delete).await?;
            result = link.wait_for_replicas(key).await;
        }
        result
    }

    pub(super) async fn set(
        &self,
        key: &str,
        bytes: &[u8],
        time_to_live: Duration,
    ) -> Result<(), Error> {
        let Some(time_to_live) = storable(time_to_live) else {
            return self.delete(key).await;
        };
        // A failover that then loses the new value leaves a miss, and not the old value.
        if self.settings().replicas > 0 {
            self.delete(key).await?;
        }
        self.write(
            key,
            Command::Set {
                bytes,
                time_to_live,
            },
        )
        .await
        .map(drop)
    }

    async fn write(&self, key: &str, command: Command<'_>) -> Result<Arc<link::Link>, Error> {
        let mut write = Write::begin(&self.context, key);
        let result = self.router.send(key, command).await;
        write.end(&result);
        result.map(|reply| reply.link)
    }

    pub(super) async fn synchronize(&self) -> Result<(), Error> {
        self.context.trust.distrust_unshared();
        let links = self.router.routes().all_links()?;
        try_join_all(links.iter().map(|link| link.heartbeat())).await?;
        Ok(())
    }
}

/// The time to live to give the server, or `None` if it is too short to store anything.
fn storable(time_to_live: Duration) -> Option<Duration> {
    (time_to_live >= MILLISECOND).then_some(time_to_live.min(YEAR))
}
