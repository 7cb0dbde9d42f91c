//! A primary, a replica, and three sentinels, each of which has a proxy.

use super::{Proxy, Server, eventually};
use std::collections::HashMap;

pub(crate) struct Sentinels {
    /// The first starts as the primary.
    pub(crate) servers: [Server; 2],
    pub(crate) sentinels: Vec<Server>,
    pub(crate) proxies: Vec<Proxy>,
}

impl Sentinels {
    pub(crate) async fn start() -> Self {
        let servers = [(); 2].map(|()| Server::start("repl-diskless-sync-delay 0"));
        servers[1].replicate(&servers[0]).await;
        // Nobody is taken for dead until a test shortens the time.
        let config = format!(
            "sentinel monitor main 127.0.0.1 {} 2\nsentinel down-after-milliseconds main 120000\n\
             sentinel failover-timeout main 5000",
            servers[0].port.number()
        );
        let sentinels: Vec<_> = (0..3).map(|_| Server::start(&config)).collect();
        let mut proxies = Vec::new();
        for sentinel in &sentinels {
            proxies.push(Proxy::to(&sentinel.port).await);
            eventually("the sentinels to meet", async || {
                let primary: HashMap<String, String> = sentinel.ask("SENTINEL MASTER main");
                primary["num-other-sentinels"] == "2" && primary["num-slaves"] == "1"
            })
            .await;
        }
        Self {
            servers,
            sentinels,
            proxies,
        }
    }

    pub(crate) fn url(&self) -> String {
        url(self.sentinels.iter().map(|sentinel| sentinel.port.number()))
    }

    pub(crate) fn url_through_proxies(&self) -> String {
        url(self.proxies.iter().map(|proxy| proxy.port))
    }

    pub(crate) fn detect_failures_quickly(&self) {
        for sentinel in &self.sentinels {
            sentinel.run("SENTINEL SET main down-after-milliseconds 2000");
        }
    }

    fn names(&self, sentinel: &Server, server: usize) -> bool {
        let (_, port): (String, u16) = sentinel.ask("SENTINEL GET-MASTER-ADDR-BY-NAME main");
        port == self.servers[server].port.number()
    }

    /// Promotes the replica. The old primary is not told, and goes on answering for some seconds.
    pub(crate) async fn force_failover(&self) {
        let leader = &self.sentinels[0];
        eventually("a failover", async || {
            let is_done = self.names(leader, 1);
            if !is_done {
                _ = leader.try_ask::<()>("SENTINEL FAILOVER main", None);
            }
            is_done
        })
        .await;
        self.wait_until_all_name(1).await;
    }

    pub(crate) async fn wait_until_all_name(&self, server: usize) {
        let all_do = async || {
            self.sentinels
                .iter()
                .all(|sentinel| self.names(sentinel, server))
        };
        eventually("the sentinels to agree", all_do).await;
    }
}

fn url(ports: impl Iterator<Item = u16>) -> String {
    let hosts: Vec<_> = ports.map(|port| format!("127.0.0.1:{port}")).collect();
    format!("redis+sentinel://{}/main", hosts.join(","))
}
