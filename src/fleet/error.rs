//! What can go wrong in a near cache.

use std::sync::Arc;

/// Why a call failed, or an [alarm](super::Alarm) was raised.
///
/// No error holds a password or a URL. `server` is a host and a port.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The URL or a setting cannot work. The text names it.
    #[error("{0}")]
    Config(String),
    /// The key is longer than [`max_key_size`](super::NearCacheBuilder::max_key_size).
    #[error("the key has {size} bytes, and max_key_size is {limit}")]
    #[non_exhaustive]
    KeyTooLong {
        /// Its length in bytes.
        size: usize,
        /// The limit.
        limit: usize,
    },
    /// The value is larger than [`max_value_size`](super::NearCacheBuilder::max_value_size).
    #[error("the encoded value has {size} bytes, and max_value_size is {limit}")]
    #[non_exhaustive]
    ValueTooLarge {
        /// Its encoded length in bytes.
        size: usize,
        /// The limit.
        limit: usize,
    },
    /// The codec could not encode the value.
    #[error("cannot encode the value: {0}")]
    Encode(Arc<dyn std::error::Error + Send + Sync>),
    /// The server cannot be reached, does not answer in time, or is not the primary.
    #[error("{server} is unavailable: {reason}")]
    #[non_exhaustive]
    Unavailable {
        /// Which server.
        server: String,
        /// What happened.
        reason: String,
    },
    /// The server cannot be used as it is set up: it rejects the credentials, its certificate is
    /// not valid, or it is too old or of another kind than the URL says.
    #[error("cannot use {server}: {reason}")]
    #[non_exhaustive]
    Unusable {
        /// Which server.
        server: String,
        /// What is wrong.
        reason: String,
    },
    /// The server will not send invalidations to this user, so nothing is cached.
    #[error("{server} refuses CLIENT TRACKING, which needs +client|tracking in the ACL: {reason}")]
    #[non_exhaustive]
    TrackingDenied {
        /// Which server.
        server: String,
        /// Its reply.
        reason: String,
    },
    /// The server refused a command, for example because its memory is full.
    #[error("{server} refused a command: {reason}")]
    #[non_exhaustive]
    Refused {
        /// Which server.
        server: String,
        /// Its reply.
        reason: String,
    },
    /// The primary has deleted the key, but too few replicas confirmed that in time. See
    /// [`wait_for_replicas`](super::NearCacheBuilder::wait_for_replicas).
    #[error("{server} deleted the key, but {confirmed} of {wanted} replicas confirmed it in time")]
    #[non_exhaustive]
    NotReplicated {
        /// The primary.
        server: String,
        /// How many replicas are known to have the delete.
        confirmed: u32,
        /// How many were asked for.
        wanted: u32,
    },
}

impl Error {
    pub(super) fn config(problem: impl ToString) -> Self {
        Self::Config(problem.to_string())
    }

    pub(super) fn unavailable(server: impl ToString, reason: impl ToString) -> Self {
        Self::Unavailable {
            server: server.to_string(),
            reason: reason.to_string(),
        }
    }

    pub(super) fn unusable(server: impl ToString, reason: impl ToString) -> Self {
        Self::Unusable {
            server: server.to_string(),
            reason: reason.to_string(),
        }
    }

    /// Whether waiting will not help, since someone must change a setting.
    pub(super) fn is_misconfiguration(&self) -> bool {
        matches!(self, Self::Unusable { .. } | Self::TrackingDenied { .. })
    }
}

/// Why a loading call has no value. A server that is down is never the reason.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError<E> {
    /// The loader's error. Callers in the same process who waited for that loader share it.
    #[error("{0}")]
    Loader(Arc<E>),
    /// The call was refused before anything was loaded: the key is too long.
    #[error(transparent)]
    Cache(#[from] Error),
}
