//! Connecting to a server, and checking that it is the kind that the URL names.

use super::connection::{Connection, OnPush};
use super::tls::Tls;
use crate::fleet::Error;
use crate::fleet::url::{Address, Credentials, Servers, Topology};
use redis::{RedisConnectionInfo, Value};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpStream;

/// The builder's settings for getting in.
#[derive(Default)]
pub(in crate::fleet) struct Access {
    pub(in crate::fleet) credentials: Option<Credentials>,
    pub(in crate::fleet) sentinel_credentials: Option<Credentials>,
    pub(in crate::fleet) tls_config: Option<Arc<rustls::ClientConfig>>,
    pub(in crate::fleet) tls_server_name: Option<String>,
}

pub(super) struct Dialer {
    pub(super) is_cluster: bool,
    login: RedisConnectionInfo,
    sentinel_login: RedisConnectionInfo,
    tls: Option<Tls>,
    timeout: Duration,
}

impl Dialer {
    pub(super) fn new(servers: &Servers, access: Access, timeout: Duration) -> Result<Self, Error> {
        let tls = match (servers.uses_tls, access.tls_config, access.tls_server_name) {
            (true, config, name) => Some(Tls::new(config, name)?),
            (false, None, None) => None,
            _ => {
                return Err(Error::config(
                    "TLS is set up, but the URL does not start with rediss",
                ));
            }
        };
        let credentials = access.credentials.as_ref().or(servers.credentials.as_ref());
        Ok(Self {
            is_cluster: servers.topology == Topology::Cluster,
            login: login(credentials).set_db(servers.database.into()),
            sentinel_login: login(access.sentinel_credentials.as_ref()),
            tls,
            timeout,
        })
    }

    /// Gives up on an exchange with a server after the `timeout` setting.
    pub(super) async fn in_time<T>(
        &self,
        address: &Address,
        exchange: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let late =
            |_| Error::unavailable(address, format_args!("no answer within {:?}", self.timeout));
        tokio::time::timeout(self.timeout, exchange)
            .await
            .map_err(late)?
    }

    /// Connects to a server that holds data.
    pub(super) async fn server(
        &self,
        address: &Address,
        on_push: OnPush,
    ) -> Result<Connection, Error> {
        let mode = if self.is_cluster {
            "cluster"
        } else {
            "standalone"
        };
        self.dial(address, &self.login, mode, on_push).await
    }

    pub(super) async fn sentinel(
        &self,
        address: &Address,
        on_push: OnPush,
    ) -> Result<Connection, Error> {
        self.dial(address, &self.sentinel_login, "sentinel", on_push)
            .await
    }

    async fn dial(
        &self,
        address: &Address,
        login: &RedisConnectionInfo,
        mode: &str,
        on_push: OnPush,
    ) -> Result<Connection, Error> {
        let unreachable = |error| Error::unavailable(address, error);
        let stream = TcpStream::connect((&*address.host, address.port))
            .await
            .map_err(unreachable)?;
        stream.set_nodelay(true).map_err(unreachable)?;
        let login = login.clone();
        let connection = match &self.tls {
            Some(tls) => {
                Connection::open(address, tls.connect(address, stream).await?, login, on_push)
                    .await?
            }
            None => Connection::open(address, stream, login, on_push).await?,
        };
        Hello::ask(&connection).await?.check(address, mode)?;
        Ok(connection)
    }
}

fn login(credentials: Option<&Credentials>) -> RedisConnectionInfo {
    let anonymous = RedisConnectionInfo::default();
    match credentials {
        Some(Credentials { user, password }) => anonymous.set_username(user).set_password(password),
        None => anonymous,
    }
}

/// What a server says of itself. Unlike `ROLE` and `INFO`, `HELLO` needs no permission.
pub(super) struct Hello(HashMap<String, Value>);

impl Hello {
    pub(super) async fn ask(connection: &Connection) -> Result<Self, Error> {
        connection.ask(&["HELLO", "3"]).await.map(Self)
    }

    fn field(&self, name: &str) -> &str {
        match self.0.get(name) {
            Some(Value::BulkString(bytes)) => str::from_utf8(bytes).unwrap_or_default(),
            _ => "",
        }
    }

    pub(super) fn is_replica(&self) -> bool {
        self.field("role") == "replica"
    }

    fn check(&self, address: &Address, expected_mode: &str) -> Result<(), Error> {
        let major = self
            .field("version")
            .split('.')
            .next()
            .and_then(|major| major.parse::<u32>().ok());
        let problem = match self.field("mode") {
            // Older ones put invalidations inside other replies.
            _ if major.is_none_or(|major| major < 7) => "it is older than Redis 7.0",
            mode if mode == expected_mode => return Ok(()),
            "cluster" => "it is part of a cluster, which needs a redis+cluster:// URL",
            "sentinel" => "it is a sentinel, which needs a redis+sentinel:// URL",
            _ => "it is a standalone server, which needs a redis:// URL",
        };
        Err(Error::unusable(address, problem))
    }
}
