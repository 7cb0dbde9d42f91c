//! The tasks that retry deletes, sweep the local tier and raise alarms.

use super::MAX_PIPELINE;
use super::command::Command;
use super::context::Context;
use super::router::Router;
use super::routes::Health;
use crate::fleet::AlarmKind;
use crate::fleet::alarm::Alarms;
use crate::fleet::task::Task;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

/// How often unfinished work is looked at, and the shortest time between two sweeps.
const PERIOD: Duration = Duration::from_secs(1);

pub(super) fn start(router: &Arc<Router>, alarms: Alarms) -> [Task; 3] {
    [
        Task::spawn(retry_deletes(Arc::clone(router))),
        Task::spawn(raise_alarms(Arc::clone(router), alarms)),
        Task::spawn(sweep(Arc::clone(&router.context))),
    ]
}

async fn wait(changes: &mut watch::Receiver<()>, is_idle: bool) {
    match is_idle {
        true => _ = changes.changed().await,
        false => _ = timeout(PERIOD, changes.changed()).await,
    }
}

async fn retry_deletes(router: Arc<Router>) {
    let context = &router.context;
    let mut changes = context.changes();
    loop {
        let has_link = router.routes().has_link();
        let pending = if has_link {
            context.deletes.snapshot()
        } else {
            Vec::new()
        };
        for batch in pending.chunks(MAX_PIPELINE) {
            let keys: Vec<&str> = batch.iter().map(|(key, _)| &**key).collect();
            let replies = router.send_many(&keys, Command::Delete).await;
            for ((key, addition), reply) in batch.iter().zip(replies) {
                if let Ok(reply) = reply {
                    // First, since it queues the key again if the link has closed meanwhile.
                    reply.link.record_write(key);
                    context.deletes.remove(key, *addition);
                    context.key_changed(key);
                }
            }
            // Keys whose primary is down fail without waiting.
            tokio::task::yield_now().await;
        }
        wait(&mut changes, context.deletes.len() == 0).await;
    }
}

async fn raise_alarms(router: Arc<Router>, mut alarms: Alarms) {
    let context = &router.context;
    let mut changes = context.changes();
    loop {
        match router.health() {
            Health::Starting => {}
            Health::Up => {
                alarms.update(AlarmKind::Misconfigured, None);
                alarms.update(AlarmKind::ServerDown, None);
            }
            Health::Down(cause) => {
                alarms.update(AlarmKind::ServerDown, Some(cause.clone()));
                if cause.is_misconfiguration() {
                    alarms.update(AlarmKind::Misconfigured, Some(cause));
                }
            }
        }
        alarms.update(AlarmKind::Refusing, context.recent_refusal());
        alarms.update(AlarmKind::DeletesLost, context.deletes.overflow());
        wait(&mut changes, alarms.is_quiet()).await;
    }
}

/// Only frees memory: no read returns what this removes.
async fn sweep(context: Arc<Context>) {
    loop {
        context.needs_sweep.notified().await;
        if let Some(local) = context.local.upgrade() {
            _ = tokio::task::spawn_blocking(move || local.sweep()).await;
        }
        sleep(PERIOD).await;
    }
}
