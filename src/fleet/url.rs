//! Where the servers are, and how to log in to them.

use super::Error;
use percent_encoding::percent_decode_str;
use std::fmt::{self, Debug, Display};
use std::net::Ipv6Addr;
use std::sync::Arc;

/// What [`NearCache::builder`](super::NearCache::builder) takes: a string, or an
/// `Option<String>` that is `None` for the local tier alone.
///
/// | Servers | URL |
/// |---|---|
/// | Standalone | `redis://[user:password@]host[:port][/database]` |
/// | Sentinel | `redis+sentinel://[user:password@]host[:port],host[:port],…/name[/database]` |
/// | Cluster | `redis+cluster://[user:password@]host[:port],host[:port],…` |
///
/// `rediss` in place of `redis` turns on TLS, and `valkey` and `valkeys` mean the same two.
/// Credentials are percent-decoded. List all the sentinels, since a majority must agree.
#[derive(Clone)]
pub struct ServerUrl(Option<String>);

impl From<&str> for ServerUrl {
    fn from(url: &str) -> Self {
        url.to_owned().into()
    }
}

impl From<&String> for ServerUrl {
    fn from(url: &String) -> Self {
        url.as_str().into()
    }
}

impl From<String> for ServerUrl {
    fn from(url: String) -> Self {
        Self(Some(url))
    }
}

impl From<Option<String>> for ServerUrl {
    fn from(url: Option<String>) -> Self {
        Self(url)
    }
}

/// Shows none of the URL, which may hold a password.
impl Debug for ServerUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerUrl").finish_non_exhaustive()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Address {
    pub(super) host: Arc<str>,
    pub(super) port: u16,
}

impl Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A server can announce any text as its host.
        let host = self.host.escape_debug();
        match self.host.contains(':') {
            true => write!(f, "[{host}]:{}", self.port),
            false => write!(f, "{host}:{}", self.port),
        }
    }
}

/// It has no `Debug`, so that it cannot end up in a log.
#[derive(Clone)]
pub(super) struct Credentials {
    pub(super) user: String,
    pub(super) password: String,
}

impl Credentials {
    pub(super) fn new(user: &str, password: &str) -> Self {
        Self {
            user: if user.is_empty() { "default" } else { user }.to_owned(),
            password: password.to_owned(),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Topology {
    Standalone,
    Sentinel { name: String },
    Cluster,
}

pub(super) struct Servers {
    pub(super) topology: Topology,
    /// Not empty, and no two the same.
    pub(super) addresses: Vec<Address>,
    pub(super) credentials: Option<Credentials>,
    pub(super) database: u32,
    pub(super) uses_tls: bool,
}

impl ServerUrl {
    /// The errors quote nothing, since any part of a mistyped URL may be the password.
    pub(super) fn parse(&self) -> Result<Option<Servers>, Error> {
        let parsed = self.0.as_deref().map(|url| parse(url.trim())).transpose();
        parsed.map_err(|problem| Error::config(format_args!("the server's URL {problem}")))
    }
}

/// A list of hosts is outside the URL standard, so the `url` crate cannot read these.
fn parse(url: &str) -> Result<Servers, &'static str> {
    const BAD_SCHEME: &str = "must start with redis:// or rediss://, with +sentinel or +cluster before the colon for those";
    let (scheme, rest) = url.split_once("://").ok_or(BAD_SCHEME)?;
    let scheme = scheme.to_ascii_lowercase();
    let (transport, kind) = scheme.split_once('+').unwrap_or((&scheme, "standalone"));
    let uses_tls = match transport {
        "redis" | "valkey" => false,
        "rediss" | "valkeys" => true,
        _ => return Err(BAD_SCHEME),
    };
    let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
    if rest.contains(['?', '#']) {
        return Err("takes no options; set them on the builder");
    }
    let mut parts = rest.trim_end_matches('/').split('/');
    let hosts = parts.next().unwrap_or_default();
    let (topology, default_port) = match kind {
        "standalone" => (Topology::Standalone, 6379),
        "cluster" => (Topology::Cluster, 6379),
        "sentinel" => {
            let name = parts.next().filter(|name| !name.is_empty());
            let name = decode(name.ok_or("must give the primary's name after the sentinels")?)?;
            (Topology::Sentinel { name }, 26379)
        }
        _ => return Err(BAD_SCHEME),
    };
    let database = match (parts.next().map_or(Ok(0), str::parse), parts.next()) {
        (Ok(database), None) => database,
        _ => return Err("has a path that is not a database's number"),
    };
    if topology == Topology::Cluster && database != 0 {
        return Err("names a database, and a cluster is used with database 0");
    }
    let mut addresses = Vec::new();
    for host in hosts.split(',') {
        let address = parse_address(host.trim(), default_port)?;
        if addresses.contains(&address) {
            return Err("lists a server twice");
        }
        addresses.push(address);
    }
    if topology == Topology::Standalone && addresses.len() > 1 {
        return Err("lists several servers, which needs redis+sentinel:// or redis+cluster://");
    }
    Ok(Servers {
        topology,
        addresses,
        credentials: (!login.is_empty())
            .then(|| parse_login(login))
            .transpose()?,
        database,
        uses_tls,
    })
}

fn parse_login(login: &str) -> Result<Credentials, &'static str> {
    let (user, password) = login
        .split_once(':')
        .ok_or("must give credentials as user:password@ or :password@")?;
    Ok(Credentials::new(&decode(user)?, &decode(password)?))
}

fn parse_address(text: &str, default_port: u16) -> Result<Address, &'static str> {
    let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
        Some((host, port)) => (host, port.parse().unwrap_or(0)),
        None => (text, default_port),
    };
    if port == 0 {
        return Err("has a port that is not a number from 1 to 65535");
    }
    let is_in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    let host = match host
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
    {
        Some(ip) if ip.parse::<Ipv6Addr>().is_ok() => ip,
        None if !host.is_empty() && host.chars().all(is_in_name) => host,
        _ => {
            return Err(
                "has a host that is not a name, an IPv4 address or an IPv6 address in brackets",
            );
        }
    };
    Ok(Address {
        host: host.into(),
        port,
    })
}

fn decode(text: &str) -> Result<String, &'static str> {
    let decoded = percent_decode_str(text).decode_utf8();
    Ok(decoded
        .map_err(|_| "has percent-escapes that are not UTF-8")?
        .into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_is_read() {
        let url = "VALKEYS+sentinel://app:p%40ss/w@rd@one, [::1]:7,10.0.0.1:8/main/3/";
        let servers = parse(url).unwrap();
        let addresses: Vec<_> = servers.addresses.iter().map(Address::to_string).collect();
        assert_eq!(addresses, ["one:26379", "[::1]:7", "10.0.0.1:8"]);
        assert_eq!(
            servers.topology,
            Topology::Sentinel {
                name: "main".into()
            }
        );
        let Credentials { user, password } = servers.credentials.unwrap();
        assert_eq!((&*user, &*password), ("app", "p@ss/w@rd"));
        assert_eq!((servers.database, servers.uses_tls), (3, true));
    }

    #[test]
    fn a_host_alone_gets_the_defaults() {
        let servers = ServerUrl::from(" redis://[::1]\r\n")
            .parse()
            .unwrap()
            .unwrap();
        assert_eq!(servers.addresses[0].to_string(), "[::1]:6379");
        assert_eq!((servers.database, servers.uses_tls), (0, false));
        assert!(servers.credentials.is_none());
    }
}
