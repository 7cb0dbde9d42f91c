#![doc = include_str!("../../docs/tls.md")]
#![forbid(unsafe_code)]

mod builder;
mod connection;
mod dial;
mod driver;
mod endpoint;
mod error;
mod pool;
mod provider;
mod reader;
mod sessions;
mod socket;

pub use builder::PoolBuilder;
pub use connection::{CloseReason, Connection};
pub use endpoint::{ClientIdentity, Endpoint};
pub use error::{Error, SendError};
pub use pool::Pool;
pub use reader::Reader;
pub use sessions::{ClientSessions, ServerSessions};
pub use {rustls, tokio_rustls};
