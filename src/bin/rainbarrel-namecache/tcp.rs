//! The TCP port that GNUnet's configuration can add, and who may use it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener, ToSocketAddrs};

use rainbarrel::namecache::{Config, Listener};

use crate::Result;
use crate::settings::{SECTION, value};

pub(crate) struct Endpoint {
    port: u16,
    host: Option<String>,
    ipv6: bool,
}

impl Endpoint {
    pub(crate) fn configured(config: &Config) -> Result<Option<Self>> {
        let port = value(config, "PORT").unwrap_or("0");
        let port = port
            .parse()
            .map_err(|_| format!("[{SECTION}] PORT is {port:?}, but must be 0 to 65535"))?;
        Ok((port != 0).then(|| Self {
            port,
            host: value(config, "BINDTO").map(str::to_owned),
            ipv6: !value(config, "DISABLEV6")
                .is_some_and(|value| value.eq_ignore_ascii_case("YES")),
        }))
    }

    pub(crate) fn bind(&self) -> Result<Vec<TcpListener>> {
        let sockets = match &self.host {
            Some(host) => self.bind_host(host),
            None => self.bind_everywhere(),
        };
        let host = self.host.as_deref().unwrap_or("*");
        Ok(sockets
            .map_err(|error| format!("cannot listen on {host:?}, port {}: {error}", self.port))?)
    }

    fn bind_host(&self, host: &str) -> io::Result<Vec<TcpListener>> {
        let mut addresses: Vec<_> = (host, self.port).to_socket_addrs()?.collect();
        addresses.retain(|address| self.ipv6 || address.is_ipv4());
        addresses.sort_unstable();
        addresses.dedup();
        at_least_one(addresses.into_iter().map(TcpListener::bind))
    }

    /// Where the IPv6 socket takes IPv4 too, the second bind fails, and is not needed.
    fn bind_everywhere(&self) -> io::Result<Vec<TcpListener>> {
        let ipv6 = self.ipv6.then_some(IpAddr::from(Ipv6Addr::UNSPECIFIED));
        let addresses = ipv6.into_iter().chain([Ipv4Addr::UNSPECIFIED.into()]);
        at_least_one(addresses.map(|address| TcpListener::bind((address, self.port))))
    }
}

fn at_least_one(
    attempts: impl Iterator<Item = io::Result<TcpListener>>,
) -> io::Result<Vec<TcpListener>> {
    let mut failure = io::Error::other("it has no usable address");
    let sockets: Vec<_> = attempts
        .filter_map(|attempt| attempt.map_err(|error| failure = error).ok())
        .collect();
    if sockets.is_empty() {
        Err(failure)
    } else {
        Ok(sockets)
    }
}

/// `ACCEPT_FROM` and `REJECT_FROM`, for IPv4 and IPv6.
#[derive(Clone)]
pub(crate) struct Access {
    ipv4: Rules,
    ipv6: Rules,
}

#[derive(Clone)]
struct Rules {
    accept: Vec<Network>,
    reject: Vec<Network>,
}

/// IPv4 stands in the top 32 bits, so that a prefix means the same for both.
#[derive(Clone, Copy)]
struct Network {
    address: u128,
    mask: u128,
}

impl Access {
    pub(crate) fn configured(config: &Config) -> Result<Self> {
        let rules = |suffix: &str, ipv4| -> Result<Rules> {
            Ok(Rules {
                accept: networks(config, &format!("ACCEPT_FROM{suffix}"), ipv4)?,
                reject: networks(config, &format!("REJECT_FROM{suffix}"), ipv4)?,
            })
        };
        Ok(Self {
            ipv4: rules("", true)?,
            ipv6: rules("6", false)?,
        })
    }

    pub(crate) fn guard(&self, socket: TcpListener) -> Result<Listener> {
        socket.set_nonblocking(true)?;
        let access = self.clone();
        Ok(Listener::tcp(socket.try_into()?, move |address| {
            access.admits(address)
        }))
    }

    /// With no `ACCEPT_FROM` at all, only this host is admitted.
    fn admits(&self, address: IpAddr) -> bool {
        let rules = if address.is_ipv4() {
            &self.ipv4
        } else {
            &self.ipv6
        };
        let holds = |network: &Network| (bits(address) ^ network.address) & network.mask == 0;
        let accepted = if rules.accept.is_empty() {
            address.is_loopback()
        } else {
            rules.accept.iter().any(holds)
        };
        accepted && !rules.reject.iter().any(holds)
    }
}

fn networks(config: &Config, option: &str, ipv4: bool) -> Result<Vec<Network>> {
    let entries = value(config, option)
        .unwrap_or_default()
        .split(';')
        .map(str::trim);
    let example = if ipv4 { "10.0.0.0/8" } else { "fd00::/8" };
    let parse = |entry| {
        let complaint = || {
            format!(
                "[{SECTION}] {option} holds {entry:?}, which is not a network such as {example}"
            )
        };
        Ok(network(entry, ipv4).ok_or_else(complaint)?)
    };
    entries
        .filter(|entry| !entry.is_empty())
        .map(parse)
        .collect()
}

/// `ADDRESS`, `ADDRESS/BITS` or `ADDRESS/MASK`.
fn network(entry: &str, ipv4: bool) -> Option<Network> {
    let parse = |text: &str| {
        let address: IpAddr = text.trim_matches(['[', ']']).parse().ok()?;
        (address.is_ipv4() == ipv4).then(|| bits(address))
    };
    let Some((address, mask)) = entry.split_once('/') else {
        return Some(Network {
            address: parse(entry)?,
            mask: u128::MAX,
        });
    };
    let mask = match mask.parse::<u32>() {
        Ok(length) if length <= if ipv4 { 32 } else { 128 } => !u128::MAX.unbounded_shr(length),
        _ => parse(mask)?,
    };
    Some(Network {
        address: parse(address)?,
        mask,
    })
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn access(options: &str) -> Result<Access> {
        Access::configured(&Config::parse(&format!("[namecache]\n{options}"))?)
    }

    #[test]
    fn an_address_must_be_accepted_and_not_rejected() {
        let access = access(
            "ACCEPT_FROM = 10.0.0.0/8; 192.0.2.0/255.255.255.0;198.51.100.7;\n\
             REJECT_FROM = 10.9.0.0/16\nACCEPT_FROM6 = ::/0;\nREJECT_FROM6 = [2001:db8::]/32;",
        )
        .unwrap();
        for admitted in [
            "10.1.2.3",
            "192.0.2.255",
            "198.51.100.7",
            "::1",
            "2001:db9::1",
        ] {
            assert!(access.admits(admitted.parse().unwrap()), "{admitted}");
        }
        for refused in [
            "11.0.0.1",
            "10.9.1.1",
            "192.0.3.0",
            "198.51.100.8",
            "127.0.0.1",
            "2001:db8::1",
        ] {
            assert!(!access.admits(refused.parse().unwrap()), "{refused}");
        }
    }

    #[test]
    fn no_rule_admits_only_this_host() {
        let access = access("").unwrap();
        assert!(
            access.admits(Ipv4Addr::LOCALHOST.into()) && access.admits(Ipv6Addr::LOCALHOST.into())
        );
        assert!(!access.admits(Ipv4Addr::new(192, 0, 2, 1).into()));
    }

    #[test]
    fn a_port_is_opened_only_if_configured_and_only_where_asked() {
        let endpoint = |options| {
            let config = Config::parse(&format!("[namecache]\nBINDTO = 127.0.0.1\n{options}"));
            Endpoint::configured(&config.unwrap()).unwrap()
        };
        assert!(endpoint("").is_none() && endpoint("PORT = 0").is_none());
        let configured = endpoint("PORT = 2113").unwrap();
        assert_eq!(configured.port, 2113);

        let sockets = Endpoint {
            port: 0,
            ..configured
        }
        .bind()
        .unwrap();
        let addresses: Vec<_> = sockets
            .iter()
            .map(|socket| socket.local_addr().unwrap().ip())
            .collect();
        assert_eq!(addresses, [Ipv4Addr::LOCALHOST]);
    }

    #[test]
    fn a_bad_network_is_an_error() {
        for bad in ["10.0.0.0/33", "::1", "localhost", "10.0.0.0/"] {
            assert!(access(&format!("ACCEPT_FROM = {bad};")).is_err(), "{bad}");
        }
    }
}
