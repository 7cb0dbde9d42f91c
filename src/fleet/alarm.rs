//! Conditions that an operator should hear of.

use super::Error;
use crate::unwind::catch_and_log;

/// A condition that has just begun or ended. See
/// [`NearCacheBuilder::on_alarm`](super::NearCacheBuilder::on_alarm).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Alarm {
    /// Which condition.
    pub kind: AlarmKind,
    /// True when it began, false when it ended. For one condition the two alternate.
    pub raised: bool,
    /// The error with which it began, if it was raised.
    pub cause: Option<Error>,
}

/// The conditions that a near cache watches. Its local tier has [its own](crate::AlarmKind).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AlarmKind {
    /// The server, or a primary of the cluster, cannot be used. Each process loads for itself.
    ServerDown,
    /// The server is down for a reason that waiting will not mend, such as a password that has
    /// changed or tracking that is denied. It ends with `ServerDown`.
    Misconfigured,
    /// The server refuses commands, or loaded values cannot be encoded or are too large. It ends
    /// after five seconds without a refusal.
    Refusing,
    /// A delete failed while the queue of those to retry was full, so the server may keep an old
    /// value until it expires. It ends when the queue is empty.
    DeletesLost,
}

pub(super) type AlarmCallback = Box<dyn Fn(&Alarm) + Send + Sync>;

/// Logs each change of a condition, and tells the user's callback.
pub(super) struct Alarms {
    prefix: String,
    callback: Option<AlarmCallback>,
    raised: Vec<AlarmKind>,
}

impl Alarms {
    pub(super) fn new(prefix: &str, callback: Option<AlarmCallback>) -> Self {
        Self {
            prefix: prefix.to_owned(),
            callback,
            raised: Vec::new(),
        }
    }

    pub(super) fn is_quiet(&self) -> bool {
        self.raised.is_empty()
    }

    /// The condition holds if it has a cause.
    pub(super) fn update(&mut self, kind: AlarmKind, cause: Option<Error>) {
        let (raised, prefix) = (cause.is_some(), &self.prefix);
        if raised == self.raised.contains(&kind) {
            return;
        }
        if let Some(cause) = &cause {
            self.raised.push(kind);
            tracing::warn!(?prefix, ?kind, cause = ?cause.to_string(), "near cache alarm raised");
        } else {
            self.raised.retain(|&other| other != kind);
            tracing::info!(?prefix, ?kind, "near cache alarm ended");
        }
        if let Some(callback) = &self.callback {
            let alarm = Alarm {
                kind,
                raised,
                cause,
            };
            let log = || tracing::error!(?prefix, "the alarm callback panicked");
            catch_and_log(|| callback(&alarm), log);
        }
    }
}
