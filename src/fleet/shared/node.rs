//! One primary, and the task that keeps a link to it.

use super::context::Context;
use super::link::Link;
use super::router::Router;
use super::slots::SlotMap;
use crate::Timestamp;
use crate::fleet::Error;
use crate::fleet::task::{Backoff, Task};
use crate::fleet::url::Address;
use crossbeam_utils::atomic::AtomicCell;
use futures_util::future::select;
use std::pin::pin;
use std::sync::{Arc, Weak};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

/// `None` until the first attempt to connect has ended.
pub(super) type LinkState = Option<Result<Arc<Link>, Error>>;

/// Dropping it closes its link at once.
pub(super) struct Node {
    pub(super) state: watch::Receiver<LinkState>,
    /// When the sentinels were last asked and named this primary.
    confirmed: Arc<AtomicCell<Timestamp>>,
    /// When a redirection last led here, if one has.
    pub(super) last_asked: Option<Instant>,
    _task: Task,
}

impl Node {
    pub(super) fn start(
        context: &Arc<Context>,
        router: &Weak<Router>,
        address: &Address,
        confirmed: Timestamp,
    ) -> Self {
        let (publish, state) = watch::channel(None);
        let confirmed = Arc::new(AtomicCell::new(confirmed));
        let supervisor = Supervisor {
            context: Arc::clone(context),
            router: Weak::clone(router),
            address: address.clone(),
            confirmed: Arc::clone(&confirmed),
            publish,
        };
        let _runtime = context.runtime.enter();
        Self {
            state,
            confirmed,
            last_asked: None,
            _task: Task::spawn(supervisor.run()),
        }
    }

    /// The link, if it is trusted.
    pub(super) fn link(&self) -> LinkState {
        let link = self.state.borrow().clone()?;
        Some(link.and_then(|link| link.generation().map(|_| link)))
    }

    pub(super) fn confirm(&self, asked_at: Timestamp) {
        self.confirmed.store(asked_at);
        if let Some(Ok(link)) = self.link() {
            link.trust.renew(None, asked_at);
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if let Some(Ok(link)) = &*self.state.borrow() {
            link.close();
        }
    }
}

struct CloseOnDrop(Arc<Link>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
    }
}

struct Supervisor {
    context: Arc<Context>,
    router: Weak<Router>,
    address: Address,
    confirmed: Arc<AtomicCell<Timestamp>>,
    publish: watch::Sender<LinkState>,
}

impl Supervisor {
    async fn run(self) {
        let mut backoff = Backoff::default();
        loop {
            let began = Instant::now();
            let error = match self
                .context
                .dialer
                .in_time(&self.address, self.open())
                .await
            {
                Ok(link) => self.serve(link).await,
                Err(error) => error,
            };
            tracing::debug!(error = ?error.to_string(), "no link to a primary");
            self.publish.send_replace(Some(Err(error)));
            self.context.announce_change();
            if began.elapsed() > Backoff::LONGEST {
                backoff = Backoff::default();
            }
            backoff.wait().await;
        }
    }

    async fn open(&self) -> Result<CloseOnDrop, Error> {
        let link = CloseOnDrop(Arc::new(Link::open(&self.context, &self.address).await?));
        self.heartbeat(&link.0, &mut None).await?;
        link.0.generation()?;
        Ok(link)
    }

    /// Returns why the link was closed.
    async fn serve(&self, link: CloseOnDrop) -> Error {
        let link = &link.0;
        self.publish.send_replace(Some(Ok(Arc::clone(link))));
        // After the link is published, or a load could begin between the two and stay trusted.
        self.context.trust.distrust_unshared();
        self.context.announce_change();
        let (closed, lapsed, failed) = (
            pin!(link.connection.closed()),
            pin!(lapse(link)),
            pin!(self.keep_alive(link)),
        );
        let ended = async { select(closed, lapsed).await.factor_first().0 };
        select(pin!(ended), failed).await.factor_first().0
    }

    async fn keep_alive(&self, link: &Link) -> Error {
        let mut last_map = None;
        loop {
            sleep(self.context.settings.heartbeat_interval()).await;
            let heartbeat = self.heartbeat(link, &mut last_map);
            if let Err(error) = self.context.dialer.in_time(&self.address, heartbeat).await {
                return error;
            }
        }
    }

    async fn heartbeat(&self, link: &Link, last_map: &mut Option<SlotMap>) -> Result<(), Error> {
        let sent = self.context.trust.now();
        if let Some(view) = link.heartbeat().await?
            && let Some(router) = self.router.upgrade()
        {
            let is_news = last_map.replace(view.map.clone()).as_ref() != Some(&view.map);
            router.routes().hear_of(view, is_news);
        }
        link.trust.renew(Some(sent), self.confirmed.load());
        Ok(())
    }
}

/// Returns when trust in the link has run out.
async fn lapse(link: &Link) -> Error {
    loop {
        if let Err(error) = link.generation() {
            return error;
        }
        sleep(link.trust.time_left()).await;
    }
}
