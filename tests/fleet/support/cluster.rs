//! A cluster of three primaries, and a replica of the first. Each announces its proxy's port.

use super::{Port, Proxy, Server, eventually};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

pub(crate) struct Cluster {
    pub(crate) servers: Vec<Server>,
    pub(crate) proxies: Vec<Proxy>,
    _bus_ports: Vec<Port>,
}

impl Cluster {
    pub(crate) const REPLICA: usize = 3;
    const SLOTS: [RangeInclusive<u16>; 3] = [0..=5460, 5461..=10922, 10923..=16383];

    pub(crate) async fn start() -> Self {
        let bus_ports: Vec<_> = (0..4).map(|_| Port::reserve()).collect();
        let (mut servers, mut proxies) = (Vec::new(), Vec::new());
        for (index, bus) in bus_ports.iter().map(Port::number).enumerate() {
            // Nobody is taken for dead until a test shortens the timeout.
            let server = Server::start(&format!(
                "cluster-enabled yes\ncluster-port {bus}\ncluster-node-timeout 120000\n\
                 cluster-replica-validity-factor 0\ncluster-allow-replica-migration no\n\
                 repl-diskless-sync-delay 0\nrepl-ping-replica-period 1"
            ));
            let proxy = Proxy::to(&server.port).await;
            server.run(&format!(
                "CONFIG SET cluster-announce-port {} cluster-announce-bus-port {bus}",
                proxy.port
            ));
            server.run("CONFIG REWRITE");
            server.run(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
            if let Some(slots) = Self::SLOTS.get(index) {
                server.run(&format!(
                    "CLUSTER ADDSLOTSRANGE {} {}",
                    slots.start(),
                    slots.end()
                ));
            }
            for (other, bus) in std::iter::zip(&proxies, &bus_ports) {
                let other: &Proxy = other;
                server.run(&format!(
                    "CLUSTER MEET 127.0.0.1 {} {}",
                    other.port,
                    bus.number()
                ));
            }
            servers.push(server);
            proxies.push(proxy);
        }
        let cluster = Self {
            servers,
            proxies,
            _bus_ports: bus_ports,
        };
        let (replica, replicate) = (
            &cluster.servers[Self::REPLICA],
            format!("CLUSTER REPLICATE {}", cluster.id(0)),
        );
        eventually("a replica", async || {
            replica.try_ask::<()>(&replicate, None).is_ok()
        })
        .await;
        replica
            .wait_until_it_says("INFO replication", "master_link_status:up")
            .await;
        cluster.wait_until_all_say("CLUSTER NODES", "slave").await;
        cluster
            .wait_until_all_say("CLUSTER INFO", "cluster_state:ok")
            .await;
        cluster
    }

    async fn wait_until_all_say(&self, command: &str, words: &str) {
        for server in &self.servers {
            server.wait_until_it_says(command, words).await;
        }
    }

    /// It names only the first primary.
    pub(crate) fn url(&self) -> String {
        format!("redis+cluster://127.0.0.1:{}", self.proxies[0].port)
    }

    pub(crate) fn id(&self, server: usize) -> String {
        self.servers[server].ask("CLUSTER MYID")
    }

    pub(crate) fn slot(&self, key: &str) -> u16 {
        self.servers[1].ask(&format!("CLUSTER KEYSLOT t:{key}"))
    }

    /// A key whose slot the primary owned at the start.
    pub(crate) fn key_on(&self, primary: usize) -> String {
        let mut keys = (0..).map(|number| format!("{{{number}}}"));
        keys.find(|key| Self::SLOTS[primary].contains(&self.slot(key)))
            .unwrap()
    }

    pub(crate) fn detect_failures_quickly(&self) {
        for server in &self.servers {
            server.run("CONFIG SET cluster-node-timeout 2000");
        }
    }

    /// Swaps a replica and its primary, without losing a write.
    pub(crate) async fn promote(&self, replica: usize) {
        let replica = &self.servers[replica];
        let mut last_request: Option<Instant> = None;
        eventually("a failover", async || {
            // The cluster gives up on one after five seconds.
            if last_request.is_none_or(|at| at.elapsed() > Duration::from_secs(6)) {
                _ = replica.try_ask::<()>("CLUSTER FAILOVER", None);
                last_request = Some(Instant::now());
            }
            replica
                .ask::<String>("INFO replication")
                .contains("role:master")
        })
        .await;
    }

    pub(crate) fn begin_move(&self, slot: u16, from: usize, to: usize) {
        self.servers[to].run(&format!(
            "CLUSTER SETSLOT {slot} IMPORTING {}",
            self.id(from)
        ));
        self.servers[from].run(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", self.id(to)));
    }

    pub(crate) fn move_keys(&self, slot: u16, from: usize, to: usize) {
        let (from, port) = (&self.servers[from], self.servers[to].port.number());
        for key in from.ask::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 1000")) {
            from.run(&format!("MIGRATE 127.0.0.1 {port} {key} 0 60000"));
        }
    }

    /// Tells these primaries, the new owner first. Others hear of it from that.
    pub(crate) fn end_move(&self, slot: u16, primaries: &[usize]) {
        for &server in primaries {
            self.servers[server].run(&format!(
                "CLUSTER SETSLOT {slot} NODE {}",
                self.id(primaries[0])
            ));
        }
    }
}
