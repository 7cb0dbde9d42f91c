//! Waiting for replicas. `WAIT` blocks its connection, so it has one apart from the link.

use super::command::Command;
use super::connection::Connection;
use super::context::Context;
use crate::Timestamp;
use crate::fleet::settings::MILLISECOND;
use crate::fleet::url::Address;
use crate::fleet::{Error, stored};
use redis::{Pipeline, Value};
use std::sync::Arc;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};

/// Callers take turns, and one `WAIT` serves all whose writes came before it.
#[derive(Default)]
pub(super) struct ReplicaWait(Mutex<State>);

#[derive(Default)]
struct State {
    connection: Option<Connection>,
    /// Writes that were acknowledged before this time have reached enough replicas.
    confirmed_before: Timestamp,
}

impl ReplicaWait {
    pub(super) async fn wait(
        &self,
        context: &Context,
        address: &Address,
        key: &str,
    ) -> Result<(), Error> {
        let (acknowledged, wanted) = (context.trust.now(), context.settings.replicas);
        let deadline = Instant::now() + context.settings.timeout;
        let attempt = async {
            let mut state = self.0.lock().await;
            let began = context.trust.now();
            if acknowledged < state.confirmed_before {
                return Ok(wanted);
            }
            // Taken out, so that a caller who gives up leaves no blocked connection to the next.
            let connection = match state.connection.take() {
                Some(connection) => connection,
                None => context.dialer.server(address, Arc::new(|_, _| ())).await?,
            };
            let confirmed = count_replicas(context, &connection, key, deadline).await?;
            state.connection = Some(connection);
            if confirmed >= wanted {
                state.confirmed_before = began;
            }
            Ok(confirmed)
        };
        match timeout_at(deadline, attempt).await.unwrap_or(Ok(0))? {
            confirmed if confirmed >= wanted => Ok(()),
            confirmed => Err(Error::NotReplicated {
                server: address.to_string(),
                confirmed,
                wanted,
            }),
        }
    }
}

async fn count_replicas(
    context: &Context,
    connection: &Connection,
    key: &str,
    deadline: Instant,
) -> Result<u32, Error> {
    // `WAIT` covers only what came before its own connection's last write, and deleting an absent
    // key is no write. A lease that expires at once is one, and leaves the key deleted.
    let write = Command::Set {
        bytes: &stored::new_lease(),
        time_to_live: MILLISECOND,
    };
    let mut pipeline = Pipeline::new();
    write.append(
        &context.server_key(key),
        context.dialer.is_cluster,
        &mut pipeline,
    );
    // The rest of the time is for the reply. Zero would mean no limit.
    let limit = deadline.saturating_duration_since(Instant::now()) * 3 / 4 + MILLISECOND;
    pipeline
        .cmd("WAIT")
        .arg(context.settings.replicas)
        .arg(limit.as_millis() as u64);
    match connection.send(&pipeline).await?.as_slice() {
        [.., Value::ServerError(error), _] | [.., Value::ServerError(error)] => {
            Err(connection.refusal(error))
        }
        [.., Value::Int(count)] => Ok(u32::try_from(*count).unwrap_or(0)),
        _ => Ok(0),
    }
}
