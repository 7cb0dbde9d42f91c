#![doc = include_str!("../../docs/tls.md")]
#![forbid(unsafe_code)]

mod addresses;
mod backoff;
mod builder;
mod checkout;
mod connection;
mod dial;
mod driver;
mod endpoint;
mod error;
mod exclusive;
mod identity;
mod lifecycle;
mod opener;
mod pool;
mod provider;
mod reader;
mod sessions;
mod slots;
mod socket;

pub use builder::PoolBuilder;
pub use checkout::Checkout;
pub use connection::Connection;
pub use endpoint::{Destination, Endpoint, HostEndpoint};
pub use error::{Error, SendError};
pub use identity::ClientIdentity;
pub use lifecycle::CloseReason;
pub use pool::Pool;
pub use reader::Reader;
pub use sessions::{ClientSessions, ServerSessions};
pub use {rustls, tokio_rustls};
