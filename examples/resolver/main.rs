//! A small RAINS world on loopback: a root, two authorities, a caching resolver and a client,
//! all talking TLS.
//!
//! ```text
//! cargo run --example resolver --features rains,tls
//! ```
//!
//! Start with `resolver.rs`, which shows how the caches work together, and `node.rs`, which joins
//! the pool to the connection and capability caches. `scenario.rs` is the story. The messages are
//! this example's own CBOR, not the RAINS wire format.

mod authority;
mod node;
mod report;
mod resolver;
mod scenario;
mod section;
#[cfg(test)]
mod tests;
mod wire;
mod world;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[tokio::main]
async fn main() -> Result<()> {
    print!("{}", scenario::run().await?);
    Ok(())
}
