//! From a host name to a TCP connection, after Happy Eyeballs (RFC 8305).

use std::collections::HashSet;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;
use std::{fmt, io};

use tokio::net::{TcpStream, lookup_host};
use tokio::time::{Instant, sleep, timeout};

use super::Error;

/// How long an address has to itself before the next is tried beside it.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// Whoever runs a name's zone decides how many addresses it has.
const MAX_ADDRESSES: usize = 16;

type Lookup = Pin<Box<dyn Future<Output = io::Result<Vec<SocketAddr>>> + Send>>;

#[derive(Clone)]
pub(super) struct Resolver(Arc<dyn Fn(String, u16) -> Lookup + Send + Sync>);

impl Resolver {
    pub(super) fn new<F>(resolve: impl Fn(String, u16) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = io::Result<Vec<SocketAddr>>> + Send + 'static,
    {
        Self(Arc::new(move |host, port| Box::pin(resolve(host, port))))
    }

    pub(super) fn system() -> Self {
        Self::new(|host, port| async move { Ok(lookup_host((host, port)).await?.collect()) })
    }

    /// At least one address, in the order in which to try them.
    pub(super) async fn resolve(
        &self,
        host: &str,
        port: u16,
        limit: Duration,
    ) -> Result<Vec<SocketAddr>, Error> {
        let found = timeout(limit, self.0(host.to_owned(), port)).await;
        let error = match found {
            Ok(Ok(addresses)) if !addresses.is_empty() => return Ok(in_order(addresses)),
            Ok(Ok(_)) => io::Error::new(io::ErrorKind::NotFound, "it has no address"),
            Ok(Err(error)) => error,
            Err(_) => io::ErrorKind::TimedOut.into(),
        };
        Err(Error::Resolve {
            host: host.into(),
            error: Arc::new(error),
        })
    }
}

impl fmt::Debug for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resolver").finish_non_exhaustive()
    }
}

/// Alternates between IPv6 and IPv4, so that a broken family costs one delay.
fn in_order(mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let mut seen = HashSet::new();
    addresses.retain(|&address| seen.insert(address));
    let mut counts = [0_usize; 2];
    let mut rank = |address: SocketAddr| {
        let count = &mut counts[usize::from(address.is_ipv6())];
        *count += 1;
        (*count, address)
    };
    let mut ranked: Vec<_> = addresses.into_iter().map(&mut rank).collect();
    ranked.sort_by_key(|&(rank, _)| rank);
    let ordered = ranked.into_iter().map(|(_, address)| address);
    ordered.take(MAX_ADDRESSES).collect()
}

/// Connects to whichever address answers first, each within `limit`. That address and those that
/// failed are removed from the list. If all fail, the error is that of the last to do so.
pub(super) async fn connect_any(
    addresses: &mut Vec<SocketAddr>,
    limit: Duration,
) -> Result<(SocketAddr, TcpStream), Error> {
    let mut untried = addresses.clone().into_iter();
    let (mut attempts, mut last_error) = (Vec::new(), Error::ConnectTimeout);
    let mut delay = pin!(sleep(ATTEMPT_DELAY));
    loop {
        if let Some(address) = untried.next() {
            attempts.push((address, Box::pin(connect(address, limit))));
            delay.as_mut().reset(Instant::now() + ATTEMPT_DELAY);
        } else if attempts.is_empty() {
            return Err(last_error);
        }
        let ended = poll_fn(|cx| {
            for (index, (_, attempt)) in attempts.iter_mut().enumerate() {
                if let Poll::Ready(result) = attempt.as_mut().poll(cx) {
                    return Poll::Ready(Some((index, result)));
                }
            }
            match untried.len() {
                0 => Poll::Pending,
                _ => delay.as_mut().poll(cx).map(|()| None),
            }
        });
        if let Some((index, result)) = ended.await {
            let (address, _) = attempts.remove(index);
            addresses.retain(|&other| other != address);
            match result {
                Ok(socket) => return Ok((address, socket)),
                Err(error) => last_error = error,
            }
        }
    }
}

async fn connect(address: SocketAddr, limit: Duration) -> Result<TcpStream, Error> {
    timeout(limit, TcpStream::connect(address))
        .await
        .map_err(|_| Error::ConnectTimeout)?
        .map_err(|error| Error::Connect(Arc::new(error)))
}

#[cfg(all(test, not(rainbarrel_loom)))]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;

    #[test]
    fn families_alternate_and_the_list_is_bounded() {
        let v6 = |port| SocketAddr::from((Ipv6Addr::LOCALHOST, port));
        let v4 = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let found = (0..100).map(v6).chain([v4(0), v4(0), v4(1)]).collect();
        let ordered = in_order(found);
        assert_eq!(ordered[..6], [v6(0), v4(0), v6(1), v4(1), v6(2), v6(3)]);
        assert_eq!(ordered.len(), MAX_ADDRESSES);
    }
}
