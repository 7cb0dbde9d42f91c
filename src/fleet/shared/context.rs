//! What all of a near cache's links share, and how their events reach the local tier.

use super::deletes::PendingDeletes;
use super::dial::Dialer;
use crate::Timestamp;
use crate::fleet::local::Invalidate;
use crate::fleet::settings::Settings;
use crate::fleet::trust::Trust;
use crate::fleet::waiters::Waiters;
use crate::fleet::{Error, lock};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};

/// The alarm for refusals ends when there has been none for this long.
const REFUSAL_QUIET_TIME: Duration = Duration::from_secs(5);

pub(super) struct Context {
    pub(super) settings: Arc<Settings>,
    pub(super) dialer: Dialer,
    /// The one that the cache was built on. Its callers may be on others.
    pub(super) runtime: Handle,
    pub(super) trust: Arc<Trust>,
    pub(super) local: Weak<dyn Invalidate>,
    pub(super) waiters: Waiters,
    pub(super) deletes: PendingDeletes,
    pub(super) needs_sweep: Notify,
    last_refusal: Mutex<Option<(Timestamp, Error)>>,
    changes: watch::Sender<()>,
}

impl Context {
    pub(super) fn new(
        settings: Arc<Settings>,
        dialer: Dialer,
        trust: Arc<Trust>,
        local: Weak<dyn Invalidate>,
    ) -> Self {
        Self {
            deletes: PendingDeletes::new(settings.max_pending_deletes),
            settings,
            dialer,
            runtime: Handle::current(),
            trust,
            local,
            waiters: Waiters::default(),
            needs_sweep: Notify::new(),
            last_refusal: Mutex::default(),
            changes: watch::Sender::new(()),
        }
    }

    /// The key's name on the server.
    pub(super) fn server_key(&self, key: &str) -> String {
        [&self.settings.prefix, key].concat()
    }

    /// In this order, so that a woken waiter does not find the old entry or join an old read.
    pub(super) fn key_changed(&self, key: &str) {
        if let Some(local) = self.local.upgrade() {
            local.invalidate(key);
        }
        self.waiters.wake(key, None);
    }

    /// No invalidation will come for what the generation read, leases included.
    pub(super) fn generation_ended(&self) {
        self.waiters.wake_all();
        self.needs_sweep.notify_one();
    }

    /// Tells the background tasks that a link, a route or a cause for alarm has changed.
    pub(super) fn announce_change(&self) {
        self.changes.send_replace(());
    }

    pub(super) fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub(super) fn report_refusal(&self, error: Error) {
        let is_news = self.recent_refusal().is_none();
        *lock(&self.last_refusal) = Some((self.trust.now(), error));
        if is_news {
            self.announce_change();
        }
    }

    pub(super) fn recent_refusal(&self) -> Option<Error> {
        let (at, error) = lock(&self.last_refusal).clone()?;
        (self.trust.now() < at + REFUSAL_QUIET_TIME).then_some(error)
    }
}
