//! Learning a cluster's layout. While any link is up, its heartbeats do that.

use super::connection::Connection;
use super::router::Router;
use super::routes::Health;
use super::slots::{SlotMap, SlotRange, reported_address};
use crate::fleet::Error;
use crate::fleet::task::{Backoff, Task};
use crate::fleet::url::Address;
use futures_util::StreamExt;
use futures_util::future::try_join;
use redis::{Value, from_redis_value_ref};
use std::collections::HashSet;
use std::sync::Arc;

/// How many servers are asked at once, so that a silent one does not hold up the search.
const PARALLEL_QUERIES: usize = 3;

/// The cluster as one of its servers sees it.
pub(super) struct ClusterView {
    pub(super) map: SlotMap,
    pub(super) members: Vec<Address>,
    /// Each range with its owner's node ID.
    ranges: Vec<(String, SlotRange)>,
}

impl ClusterView {
    /// Fails if the server cannot reach a majority of the primaries, and so may be out of date.
    pub(super) async fn ask(connection: &Connection) -> Result<Self, Error> {
        let address = &connection.address;
        let (info, rows): (String, Vec<Value>) = try_join(
            connection.ask(&["CLUSTER", "INFO"]),
            connection.ask(&["CLUSTER", "SLOTS"]),
        )
        .await?;
        if !info.lines().any(|line| line == "cluster_state:ok") || rows.is_empty() {
            return Err(Error::unavailable(
                address,
                "it says that the cluster is down",
            ));
        }
        Self::parse(&rows, address)
            .ok_or_else(|| Error::unusable(address, "its reply to CLUSTER SLOTS is malformed"))
    }

    /// A row has a first and a last slot, the primary, and its replicas.
    fn parse(rows: &[Value], reporter: &Address) -> Option<Self> {
        let server = |fields: &Value| {
            let [host, port, id, ..] = fields.as_sequence()? else {
                return None;
            };
            let host: Option<String> = from_redis_value_ref(host).ok()?;
            let address = reported_address(
                &host.unwrap_or_default(),
                from_redis_value_ref(port).ok()?,
                reporter,
            );
            Some((from_redis_value_ref::<String>(id).ok()?, address))
        };
        let (mut ranges, mut members) = (Vec::new(), HashSet::new());
        for row in rows {
            let [first, last, servers @ ..] = row.as_sequence()? else {
                return None;
            };
            let (id, owner) = server(servers.first()?)?;
            let (first, last) = (
                from_redis_value_ref(first).ok()?,
                from_redis_value_ref(last).ok()?,
            );
            ranges.push((id, SlotRange { first, last, owner }));
            members.extend(
                servers
                    .iter()
                    .filter_map(server)
                    .map(|(_, address)| address),
            );
        }
        Some(Self {
            map: SlotMap::new(ranges.iter().map(|(_, range)| range.clone()).collect()),
            members: members.into_iter().collect(),
            ranges,
        })
    }

    pub(super) fn slots_of(&self, node_id: &str) -> SlotMap {
        let own = self.ranges.iter().filter(|(id, _)| id == node_id);
        SlotMap::new(own.map(|(_, range)| range.clone()).collect())
    }
}

/// Asks the URL's servers, and all others that are known, at the start and whenever no link is up.
pub(super) fn discover(router: &Arc<Router>, seeds: Vec<Address>) -> Task {
    let router = Arc::clone(router);
    Task::spawn(async move {
        let mut changes = router.context.changes();
        let mut backoff = Backoff::default();
        loop {
            let mut candidates = seeds.clone();
            candidates.extend(
                router
                    .routes()
                    .members
                    .iter()
                    .filter(|member| !seeds.contains(member))
                    .cloned(),
            );
            ask_any(&router, candidates).await;
            backoff.wait().await;
            while !is_lost(&router) {
                backoff = Backoff::default();
                _ = changes.changed().await;
            }
        }
    })
}

fn is_lost(router: &Router) -> bool {
    let routes = router.routes();
    !routes.has_link() && matches!(routes.health(), Health::Down(_))
}

async fn ask_any(router: &Router, candidates: Vec<Address>) {
    let dialer = &router.context.dialer;
    let ask = |address: Address| async move {
        let view =
            async { ClusterView::ask(&dialer.server(&address, Arc::new(|_, _| ())).await?).await };
        dialer.in_time(&address, view).await
    };
    let mut answers = futures_util::stream::iter(candidates)
        .map(ask)
        .buffer_unordered(PARALLEL_QUERIES);
    let mut errors = Vec::new();
    while let Some(answer) = answers.next().await {
        match answer {
            Ok(view) => return router.routes().hear_of(view, true),
            Err(error) => errors.push(error),
        }
    }
    if let Some(error) = errors.into_iter().max_by_key(Error::is_misconfiguration) {
        router.routes().fail_discovery(error);
    }
}
