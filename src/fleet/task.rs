//! Background tasks, and how they retry.

use super::random;
use std::time::Duration;
use tokio::task::AbortHandle;

/// A tokio task that ends with its owner.
pub(super) struct Task(AbortHandle);

impl Task {
    pub(super) fn spawn(future: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(future).abort_handle())
    }

    pub(super) fn abort(&self) {
        self.0.abort();
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.abort();
    }
}

/// Exponential back-off with jitter, so that a fleet does not reconnect in step.
#[derive(Default)]
pub(super) struct Backoff(Duration);

impl Backoff {
    const SHORTEST: Duration = Duration::from_millis(20);
    pub(super) const LONGEST: Duration = Duration::from_secs(1);

    pub(super) async fn wait(&mut self) {
        self.0 = (self.0 * 2).clamp(Self::SHORTEST, Self::LONGEST);
        let per_mille = 500 + (random() % 500) as u32;
        tokio::time::sleep(self.0 * per_mille / 1000).await;
    }
}
