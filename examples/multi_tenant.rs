//! A server whose tenants share one cache, and a tenant that tries to flush it.
//!
//! ```text
//! cargo run --example multi_tenant --features tokio
//! ```
//!
//! The server listens on loopback and answers each line `TENANT PATH` with a page from a slow
//! origin. A real one would take the tenant from the client's credentials.

use rainbarrel::{Alarm, AlarmKind, Cache, EntryOptions, OverCeiling, Quota, QuotaCache, Upkeep};
use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

const CAPACITY: u64 = 200;
const CEILING: u64 = 50;
const LONGEST_REQUEST: u64 = 256;

type Tenant = Arc<str>;
type Key = (Tenant, String);
/// `None` says that there is no such page.
type Page = Option<Arc<str>>;

struct Server {
    pages: QuotaCache<Key, Page, Tenant>,
    /// How often the origin was asked, for the report at the end.
    fetches: Mutex<HashMap<Tenant, u64>>,
}

impl Server {
    fn new(alarms: mpsc::Sender<Alarm<Tenant>>) -> Self {
        let pages = Cache::builder()
            .name("pages")
            .max_capacity(CAPACITY)
            .authority(|(tenant, _): &Key, _| Arc::clone(tenant))
            // Past its ceiling a tenant evicts its own pages, and nobody else's.
            .default_quota(Quota::new().ceiling(CEILING, OverCeiling::EvictOwn))
            // A ceiling is no help against many small tenants. A floor is.
            .quota("bank".into(), Quota::new().floor(40))
            .fullness_alarm(CAPACITY * 9 / 10, CAPACITY / 10)
            // This runs inside a request, so it only passes the alarm on.
            .on_alarm(move |alarm| _ = alarms.try_send(alarm.clone()))
            .serve_stale(Duration::from_secs(3600))
            .refresh_retry_delay(Duration::from_secs(30))
            .upkeep(&Upkeep::spawn_task())
            .build();
        Self {
            pages,
            fetches: Mutex::default(),
        }
    }

    /// Stands in for the origin. Missing pages are remembered for a shorter time.
    async fn fetch(&self, (tenant, path): &Key) -> io::Result<(Page, EntryOptions)> {
        *self
            .fetches
            .lock()
            .unwrap()
            .entry(Arc::clone(tenant))
            .or_default() += 1;
        tokio::time::sleep(Duration::from_millis(1)).await;
        let (page, seconds) = match path.as_str() {
            "/broken" => return Err(io::Error::other("the origin is down")),
            "/missing" => (None, 300),
            _ => (Some(format!("{path} of {tenant}").into()), 3600),
        };
        Ok((page, EntryOptions::new().ttl(Duration::from_secs(seconds))))
    }

    async fn page(self: &Arc<Self>, key: Key) -> Result<Page, Arc<io::Error>> {
        let Some(served) = self.pages.get_or_stale(&key) else {
            // Requests that miss together share one fetch.
            return self
                .pages
                .try_get_with_options_async(key.clone(), self.fetch(&key))
                .await;
        };
        if let Some(refresh) = served.refresh {
            let server = Arc::clone(self);
            tokio::spawn(async move {
                match server.fetch(refresh.key()).await {
                    Ok((page, options)) => _ = refresh.complete_with(page, options),
                    Err(_) => refresh.fail(),
                }
            });
        }
        Ok(served.value)
    }

    async fn converse(self: Arc<Self>, stream: TcpStream) -> io::Result<()> {
        let mut stream = BufReader::new(stream);
        loop {
            let mut line = String::new();
            if (&mut stream)
                .take(LONGEST_REQUEST)
                .read_line(&mut line)
                .await?
                == 0
            {
                return Ok(());
            }
            let request = line
                .strip_suffix('\n')
                .and_then(|line| line.trim_end().split_once(' '));
            let Some((tenant, path)) = request else {
                return stream
                    .write_all(b"400 expected a short line: TENANT PATH\n")
                    .await;
            };
            let reply = match self.page((tenant.into(), path.into())).await {
                Ok(Some(page)) => format!("200 {page}\n"),
                Ok(None) => "404 no such page\n".to_owned(),
                Err(error) => format!("502 {error}\n"),
            };
            stream.write_all(reply.as_bytes()).await?;
        }
    }

    async fn listen(self: &Arc<Self>) -> io::Result<SocketAddr> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let (address, server) = (listener.local_addr()?, Arc::clone(self));
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(Arc::clone(&server).converse(stream));
            }
        });
        Ok(address)
    }
}

/// Sends the requests over one connection, and returns the replies.
async fn client(
    server: SocketAddr,
    requests: impl Iterator<Item = String>,
) -> io::Result<Vec<String>> {
    let mut stream = BufReader::new(TcpStream::connect(server).await?);
    let mut replies = Vec::new();
    for request in requests {
        stream.write_all(format!("{request}\n").as_bytes()).await?;
        replies.extend((&mut stream).lines().next_line().await?);
    }
    Ok(replies)
}

/// Eight clients at once ask for the same pages of `tenant`.
async fn visit(server: SocketAddr, tenant: &'static str, pages: u32) -> io::Result<()> {
    let requests = move || (0..pages).map(move |page| format!("{tenant} /{page}"));
    let clients: JoinSet<_> = (0..8).map(|_| client(server, requests())).collect();
    clients
        .join_all()
        .await
        .into_iter()
        .try_for_each(|replies| replies.map(drop))
}

/// Plays the story, and returns what there is to tell.
async fn demonstrate() -> io::Result<Vec<String>> {
    let (sender, mut alarms) = mpsc::channel(64);
    let server = Arc::new(Server::new(sender));
    let address = server.listen().await?;
    let mut report = Vec::new();
    let mut tell = |event: &str, tenant: &str| {
        while let Ok(Alarm {
            kind,
            raised,
            limit,
            ..
        }) = alarms.try_recv()
        {
            let change = if raised { "alarm" } else { "all clear" };
            report.push(match kind {
                AlarmKind::OverCeiling(tenant) => {
                    format!("{change}: {tenant:?} against its ceiling of {limit}")
                }
                other => format!("{change}: {other:?} against {limit}"),
            });
        }
        let held = server.pages.usage(&tenant.into()).entries;
        let fetched = server.fetches.lock().unwrap()[tenant];
        report.push(format!(
            "{event}: {tenant} holds {held} pages, after {fetched} fetches"
        ));
    };

    visit(address, "bank", 40).await?;
    visit(address, "shop", 30).await?;
    tell("eight clients each ask for 30 pages", "shop");

    client(address, (0..500).map(|page| format!("crawler /{page}"))).await?;
    tell("a flood", "crawler");
    visit(address, "shop", 30).await?;
    tell("the same 30 pages again", "shop");

    server.pages.purge(&"crawler".into());
    tell("the operator purges it", "crawler");

    let swarm = (0..1_500).map(|request| format!("bot{} /", request / 3));
    client(address, swarm).await?;
    visit(address, "bank", 40).await?;
    tell("a flood under 500 names", "bank");
    Ok(report)
}

#[tokio::main]
async fn main() -> io::Result<()> {
    demonstrate()
        .await?
        .iter()
        .for_each(|line| println!("{line}"));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
    async fn floods_raise_alarms_and_flush_nobody() {
        assert_eq!(
            demonstrate().await.unwrap(),
            [
                "eight clients each ask for 30 pages: shop holds 30 pages, after 30 fetches",
                "alarm: \"crawler\" against its ceiling of 50",
                "a flood: crawler holds 50 pages, after 500 fetches",
                "the same 30 pages again: shop holds 30 pages, after 30 fetches",
                "all clear: \"crawler\" against its ceiling of 50",
                "the operator purges it: crawler holds 0 pages, after 500 fetches",
                "alarm: Fullness against 180",
                "a flood under 500 names: bank holds 40 pages, after 40 fetches",
            ]
        );
    }

    #[tokio::test]
    async fn missing_pages_are_cached_and_failures_are_not() {
        let server = Arc::new(Server::new(mpsc::channel(1).0));
        let requests = [
            "a /x",
            "b /missing",
            "b /missing",
            "c /broken",
            "c /broken",
            "nonsense",
        ];
        let address = server.listen().await.unwrap();
        let replies = client(address, requests.map(String::from).into_iter())
            .await
            .unwrap();
        let codes: Vec<_> = replies.iter().map(|reply| &reply[..3]).collect();
        assert_eq!(codes, ["200", "404", "404", "502", "502", "400"]);
        let fetches = server.fetches.lock().unwrap();
        assert_eq!(
            (&*replies[0], fetches["b"], fetches["c"]),
            ("200 /x of a", 1, 2)
        );
    }
}
