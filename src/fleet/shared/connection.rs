//! One RESP3 connection, and the task that drives it.

use crate::fleet::Error;
use crate::fleet::task::Task;
use crate::fleet::url::Address;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, FromRedisValue, Pipeline, ProtocolVersion, PushInfo, PushKind,
    RedisConnectionInfo, RedisError, ServerError, Value,
};
use std::sync::Arc;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::SetOnce;

/// Runs on the driver, in the order of the wire: before any later reply is delivered.
pub(super) type OnPush = Arc<dyn Fn(PushKind, Vec<Value>) + Send + Sync>;

/// Closes when it is dropped. Its requests have no timeout of their own.
pub(super) struct Connection {
    pub(super) address: Address,
    requests: MultiplexedConnection,
    driver: Task,
    closed: Arc<SetOnce<()>>,
}

/// redis-rs sends no `Disconnection` if its driver is dropped or panics, so this does.
struct DriverGuard(OnPush, Arc<SetOnce<()>>);

impl Drop for DriverGuard {
    fn drop(&mut self) {
        self.0(PushKind::Disconnection, Vec::new());
        _ = self.1.set(());
    }
}

impl Connection {
    /// Logs in with `login`, which has the credentials and the database.
    pub(super) async fn open(
        address: &Address,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        login: RedisConnectionInfo,
        on_push: OnPush,
    ) -> Result<Self, Error> {
        let login = login
            .set_protocol(ProtocolVersion::RESP3)
            .set_skip_set_lib_name();
        let in_driver = Arc::clone(&on_push);
        let config = AsyncConnectionConfig::new()
            .set_response_timeout(None)
            .set_push_sender(move |push: PushInfo| {
                in_driver(push.kind, push.data);
                Ok::<(), ()>(())
            });
        let (requests, driver) = MultiplexedConnection::new_with_config(&login, stream, config)
            .await
            .map_err(|error| login_error(address, &error))?;
        let closed = Arc::new(SetOnce::new());
        let guard = DriverGuard(on_push, Arc::clone(&closed));
        Ok(Self {
            address: address.clone(),
            requests,
            closed,
            driver: Task::spawn(async move {
                let _guard = guard;
                driver.await;
            }),
        })
    }

    /// Gives one reply for each command. The server's errors are among them.
    pub(super) async fn send(&self, pipeline: &Pipeline) -> Result<Vec<Value>, Error> {
        let mut requests = self.requests.clone();
        match requests
            .send_packed_commands(pipeline, 0, pipeline.len())
            .await
        {
            Ok(replies) if replies.len() == pipeline.len() => Ok(replies),
            _ => Err(self.closed_error()),
        }
    }

    /// Sends a command about the server itself, which is of no use if it refuses that.
    pub(super) async fn ask<T: FromRedisValue>(&self, command: &[&str]) -> Result<T, Error> {
        let mut pipeline = Pipeline::new();
        pipeline.cmd(command[0]).arg(&command[1..]);
        let reply = self.send(&pipeline).await?.remove(0);
        let name = command[..command.len().min(2)].join(" ");
        match reply {
            Value::ServerError(error) => Err(setup_error(
                &self.address,
                error.code(),
                &format!("it answers {name} with {}", describe(&error)),
            )),
            reply => T::from_redis_value(reply).map_err(|_| {
                Error::unusable(
                    &self.address,
                    format_args!("its reply to {name} is malformed"),
                )
            }),
        }
    }

    pub(super) fn refusal(&self, error: &ServerError) -> Error {
        Error::Refused {
            server: self.address.to_string(),
            reason: describe(error),
        }
    }

    pub(super) fn closed_error(&self) -> Error {
        Error::unavailable(&self.address, "the connection closed")
    }

    /// Fails the requests under way.
    pub(super) fn close(&self) {
        self.driver.abort();
    }

    pub(super) async fn closed(&self) -> Error {
        self.closed.wait().await;
        self.closed_error()
    }
}

/// The server's words, made safe for a log.
fn describe(error: &ServerError) -> String {
    let text = format!("{} {}", error.code(), error.details().unwrap_or_default());
    // For a command that it does not know, the server goes on to quote the arguments.
    let text = text.split(", with args").next().unwrap_or_default();
    let short: String = text.trim_end().chars().take(200).collect();
    short.replace(char::is_control, "?")
}

/// Tells a server that is not ready from one that is set up wrongly.
fn setup_error(address: &Address, code: &str, reason: &str) -> Error {
    match code {
        "LOADING" | "BUSY" | "CLUSTERDOWN" | "MASTERDOWN" | "TRYAGAIN" | "OOM" => {
            Error::unavailable(address, reason)
        }
        _ => Error::unusable(address, reason),
    }
}

/// Quotes nothing that the peer said, since that may quote the password.
fn login_error(address: &Address, error: &RedisError) -> Error {
    let text = error.to_string();
    let says = |words: &str| text.contains(words);
    let unusable = |reason: &str| Error::unusable(address, reason);
    match error.code() {
        Some("WRONGPASS") => unusable("it rejects the user or the password"),
        Some("NOAUTH") => unusable("it needs a password"),
        Some("DENIED") => unusable("it is in protected mode"),
        _ if says("switch database") => {
            unusable("it has no such database, or this user may not select it")
        }
        _ if says("max number of clients") => {
            Error::unavailable(address, "it has too many clients")
        }
        _ if says("unknown command") || says("HELLO") => unusable("it does not speak RESP3"),
        _ if error.is_io_error() => Error::unavailable(
            address,
            "it closed the connection at login; check whether it expects TLS or a client certificate",
        ),
        _ => Error::unavailable(
            address,
            "it does not answer the login as Valkey or Redis would",
        ),
    }
}
