//! An axum service that caches its responses, with a quota for each client. It serves stale pages
//! while it refreshes them, exports Prometheus metrics, and restarts warm.
//!
//! ```sh
//! cargo run --example axum_service --features metrics,serde -- 127.0.0.1:8080 pages.snapshot
//! curl -i http://127.0.0.1:8080/pages/home
//! curl http://127.0.0.1:8080/metrics
//! ```
//!
//! Ctrl-C saves the cache and ends the program. `service.rs` has all that concerns the cache.

mod service;
#[cfg(test)]
mod tests;

use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use metrics_exporter_prometheus::PrometheusBuilder;
use rainbarrel::MonotonicClock;
use tokio::net::TcpListener;

use service::{Result, Service};

/// Stands in for a database or another server.
async fn render(name: String) -> Result<String> {
    tokio::time::sleep(Duration::from_millis(300)).await;
    let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
    Ok(format!("The page {name:?}, as of {now}.\n"))
}

#[tokio::main]
async fn main() -> ExitCode {
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [listen, snapshot] = &arguments[..] else {
        return Err("usage: axum_service LISTEN_ADDRESS SNAPSHOT_FILE".into());
    };
    let listener = TcpListener::bind(listen).await;
    let listener = listener.map_err(|error| format!("cannot listen on {listen}: {error}"))?;
    println!("listening on {}", listener.local_addr()?);
    let service = Service {
        pages: service::new_cache(MonotonicClock::new()),
        origin: std::sync::Arc::new(|name| Box::pin(render(name))),
        metrics: PrometheusBuilder::new().install_recorder()?,
    };
    let stop = async { _ = tokio::signal::ctrl_c().await };
    service.run(listener, snapshot.into(), stop).await
}
