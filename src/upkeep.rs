//! One thread or task that reaps and frees for any number of idle caches.

#![forbid(unsafe_code)]

use crate::raw::{Stack, run_user_code};
use atomic_waker::AtomicWaker;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

/// A write is followed by a pass this much later, so a busy cache gets few.
const AFTER_WRITE: Duration = Duration::from_millis(50);
/// Entries that expire one after another are reaped in batches this far apart.
const BETWEEN_PASSES: Duration = Duration::from_millis(5);

/// Runs [`run_pending_tasks`](crate::Cache::run_pending_tasks) for the caches that were built with
/// it, so that an idle cache lets go of what has expired or been removed, and its listener hears.
///
/// It sleeps until the next deadline or write, and ends when this handle, its clones and all its
/// caches have been dropped. Listeners and destructors run on it. During a pass it holds a handle
/// to the cache, so it can be the one that drops it.
///
/// ```
/// use rainbarrel::{Cache, Upkeep};
/// use std::{sync::mpsc, time::Duration};
///
/// let upkeep = Upkeep::spawn_thread()?;
/// let (sender, left) = mpsc::channel();
/// let cache = Cache::builder()
///     .upkeep(&upkeep)
///     .eviction_listener(move |key: &u32, _, _| sender.send(*key).unwrap())
///     .build();
/// cache.insert_with_ttl(7, "short-lived", Duration::from_millis(10));
/// assert_eq!(left.recv(), Ok(7));
/// # std::io::Result::Ok(())
/// ```
#[derive(Clone)]
pub struct Upkeep(Arc<ShutdownGuard>);

/// Ends the worker when the last handle to it is dropped.
struct ShutdownGuard(Arc<Mailbox>);

/// The flags are `SeqCst`: the worker clears `notified` before it looks, and others set it after.
#[derive(Default)]
struct Mailbox {
    arrivals: Stack<(Weak<dyn Maintain>, Arc<AtomicBool>)>,
    notified: AtomicBool,
    closed: AtomicBool,
    worker: AtomicWaker,
}

impl Mailbox {
    fn notify(&self) {
        self.notified.store(true, SeqCst);
        self.worker.wake();
    }
}

impl Drop for ShutdownGuard {
    fn drop(&mut self) {
        self.0.closed.store(true, SeqCst);
        self.0.notify();
    }
}

pub(crate) trait Maintain: Send + Sync {
    /// Does the work, and says how long until there is more, unless the cache is written to.
    fn maintain(&self) -> Option<Duration>;
}

/// A cache's way to ask for a pass.
pub(crate) struct Notifier {
    upkeep: Upkeep,
    /// Set by the first write after a pass has begun.
    written: Arc<AtomicBool>,
}

impl Notifier {
    pub(crate) fn new(upkeep: Upkeep) -> Self {
        Self {
            upkeep,
            written: Arc::default(),
        }
    }

    fn mailbox(&self) -> &Mailbox {
        &self.upkeep.0.0
    }

    pub(crate) fn register(&self, cache: Weak<dyn Maintain>) {
        self.mailbox()
            .arrivals
            .push((cache, Arc::clone(&self.written)));
        self.notify();
    }

    #[inline]
    pub(crate) fn notify(&self) {
        // Pairs with the fence in `Registration::run`: either that pass sees this write's garbage, or
        // this sees that the pass has begun.
        fence(SeqCst);
        if !self.written.load(Relaxed) {
            self.written.store(true, SeqCst);
            self.mailbox().notify();
        }
    }
}

impl Drop for Notifier {
    /// The worker's weak handle keeps the cache's own allocation, so have it look.
    fn drop(&mut self) {
        self.mailbox().notify();
    }
}

/// A cache in the worker's care.
struct Registration {
    cache: Weak<dyn Maintain>,
    written: Arc<AtomicBool>,
    due: Option<Instant>,
}

impl Registration {
    fn run(&mut self) {
        let now = Instant::now();
        if self.written.load(SeqCst) {
            self.due = self.due.into_iter().chain([now + AFTER_WRITE]).min();
        }
        if self.due.is_some_and(|due| due <= now) {
            self.written.store(false, SeqCst);
            fence(SeqCst);
            // After a panic in the clock, try again later.
            let mut wait = Some(AFTER_WRITE);
            run_user_code("upkeep", || {
                wait = self.cache.upgrade().and_then(|cache| cache.maintain())
            });
            self.due = wait.and_then(|wait| Instant::now().checked_add(wait.max(BETWEEN_PASSES)));
        }
    }
}

struct Worker {
    mailbox: Arc<Mailbox>,
    registrations: Vec<Registration>,
}

impl Worker {
    fn new() -> (Upkeep, Self) {
        let mailbox = Arc::<Mailbox>::default();
        (
            Upkeep(Arc::new(ShutdownGuard(Arc::clone(&mailbox)))),
            Self {
                mailbox,
                registrations: Vec::new(),
            },
        )
    }

    /// Serves the caches that are due, and returns when the next one is.
    fn pass(&mut self) -> Option<Instant> {
        self.mailbox.notified.store(false, SeqCst);
        let arrivals = self.mailbox.arrivals.take_all().into_iter();
        self.registrations
            .extend(arrivals.map(|(cache, written)| Registration {
                cache,
                written,
                due: None,
            }));
        self.registrations
            .retain(|registration| registration.cache.strong_count() > 0);
        self.registrations.iter_mut().for_each(Registration::run);
        self.registrations
            .iter()
            .filter_map(|registration| registration.due)
            .min()
    }

    /// Has `waker` woken by the next notification. Returns false if there has been one since the pass began.
    fn may_sleep(&self, waker: &Waker) -> bool {
        self.mailbox.worker.register(waker);
        !self.mailbox.notified.load(SeqCst) && !self.is_finished()
    }

    fn is_finished(&self) -> bool {
        self.mailbox.closed.load(SeqCst)
    }
}

struct Unpark(thread::Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Upkeep {
    /// Starts a thread named `rainbarrel-keep`.
    ///
    /// # Errors
    /// If the thread cannot be started.
    pub fn spawn_thread() -> io::Result<Self> {
        let (upkeep, mut worker) = Worker::new();
        thread::Builder::new()
            .name("rainbarrel-keep".into())
            .spawn(move || {
                let waker = Waker::from(Arc::new(Unpark(thread::current())));
                while !worker.is_finished() {
                    match (worker.pass(), worker.may_sleep(&waker)) {
                        (Some(due), true) => {
                            thread::park_timeout(due.saturating_duration_since(Instant::now()))
                        }
                        (None, true) => thread::park(),
                        (_, false) => {}
                    }
                }
            })?;
        Ok(upkeep)
    }

    /// Starts a task on the current tokio runtime. A pass does not yield, so prefer a thread if
    /// hundreds of thousands of entries can expire together.
    ///
    /// # Panics
    /// Outside a tokio runtime.
    #[cfg(feature = "tokio")]
    pub fn spawn_task() -> Self {
        use std::task::Poll;
        let (upkeep, mut worker) = Worker::new();
        tokio::spawn(async move {
            while !worker.is_finished() {
                let wait = worker
                    .pass()
                    .map(|due| due.saturating_duration_since(Instant::now()));
                let notified =
                    std::future::poll_fn(|context| match worker.may_sleep(context.waker()) {
                        true => Poll::Pending,
                        false => Poll::Ready(()),
                    });
                match wait {
                    Some(wait) => drop(tokio::time::timeout(wait, notified).await),
                    None => notified.await,
                }
                tokio::task::yield_now().await;
            }
        });
        upkeep
    }
}

impl fmt::Debug for Upkeep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Upkeep").finish_non_exhaustive()
    }
}
