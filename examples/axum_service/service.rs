//! The cache, the routes in front of it, and its snapshot.

use std::error::Error;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{ConnectInfo, Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use metrics_exporter_prometheus::PrometheusHandle;
use rainbarrel::authority::IpPrefix;
use rainbarrel::{Cache, Clock, EntryOptions, OverCeiling, Quota, QuotaCache};
use tokio::net::TcpListener;
use tokio::task::spawn_blocking;

pub(crate) type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;
/// Each page is charged to the client whose request fetched it.
pub(crate) type Pages = QuotaCache<String, Arc<str>, IpPrefix>;
type Fetch = Pin<Box<dyn Future<Output = Result<String>> + Send>>;

pub(crate) const CAPACITY: u64 = 8 << 20;
pub(crate) const LIFETIME: Duration = Duration::from_secs(60);
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) fn new_cache(clock: impl Clock) -> Pages {
    Cache::builder()
        .name("pages")
        .max_bytes(CAPACITY, |name: &String, body: &Arc<str>| {
            name.capacity() + body.len()
        })
        // Every request names its client, so this is never asked about a new page.
        .authority(|_, _| IpPrefix::of([0, 0, 0, 0]))
        .default_quota(Quota::new().ceiling(CAPACITY / 8, OverCeiling::EvictOwn))
        .time_to_live(LIFETIME)
        .ttl_jitter(0.1)
        .refresh_ahead_share(0.1)
        .serve_stale(Duration::from_secs(86_400))
        .refresh_retry_delay(Duration::from_secs(5))
        .clock(clock)
        .build()
}

#[derive(Clone)]
pub(crate) struct Service {
    pub(crate) pages: Pages,
    /// Fetches a page by its name.
    pub(crate) origin: Arc<dyn Fn(String) -> Fetch + Send + Sync>,
    pub(crate) metrics: PrometheusHandle,
}

impl Service {
    /// Loads the snapshot, serves until `stop` is ready, and saves the snapshot.
    pub(crate) async fn run(
        self,
        listener: TcpListener,
        snapshot: PathBuf,
        stop: impl Future<Output = ()> + Send + 'static,
    ) -> Result<()> {
        let (pages, path) = (self.pages.clone(), snapshot.clone());
        match spawn_blocking(move || pages.load_snapshot(path)).await? {
            Ok(restored) => println!("restored {} pages", restored.stored),
            Err(error) if error.is_not_found() => {}
            // The file may be another program's, so it is not saved over.
            Err(error) => return Err(error.into()),
        }

        let pages = self.pages.clone();
        let routes = Router::new()
            .route("/pages/{*name}", get(page))
            .route("/metrics", get(metrics))
            .with_state(self)
            .into_make_service_with_connect_info::<SocketAddr>();
        axum::serve(listener, routes)
            .with_graceful_shutdown(stop)
            .await?;

        let saved = spawn_blocking(move || pages.save_snapshot(snapshot)).await??;
        println!("saved {saved} pages");
        Ok(())
    }
}

async fn page(
    State(service): State<Service>,
    ConnectInfo(client): ConnectInfo<SocketAddr>,
    Path(name): Path<String>,
) -> Response {
    let load = |name: String| {
        let fetch = tokio::time::timeout(FETCH_TIMEOUT, (service.origin)(name));
        async { Result::Ok((fetch.await??.into(), EntryOptions::new())) }
    };
    let entry = service
        .pages
        .entry(name)
        .authority(IpPrefix::of(client.ip()));
    match entry.or_refresh_with_async(load, tokio::spawn).await {
        Ok(page) => {
            let source = match (page.is_fresh(), page.is_stale()) {
                (true, _) => "miss",
                (_, true) => "stale",
                _ => "hit",
            };
            ([("x-cache", source)], page.value().to_string()).into_response()
        }
        Err(error) => (StatusCode::BAD_GATEWAY, error.to_string()).into_response(),
    }
}

async fn metrics(State(service): State<Service>) -> String {
    service.pages.record_metrics();
    service.metrics.render()
}
