use super::{MonotonicClock, Timestamp, nanos};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime};
use std::{io, thread};

/// A cache's source of time. It is read only for entries that have a deadline.
///
/// A clock may step back: an entry that was seen to be expired stays expired.
pub trait Clock: Send + Sync + 'static {
    /// The time since this clock's origin.
    fn now(&self) -> Timestamp;
}

impl<C: Clock + ?Sized> Clock for Arc<C> {
    #[inline]
    fn now(&self) -> Timestamp {
        C::now(self)
    }
}

/// The system's clock, for deadlines that arrive as Unix time.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct SystemClock;

impl SystemClock {
    /// A clock whose origin is the start of 1970, UTC.
    pub fn new() -> Self {
        Self
    }
}

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        SystemTime::now().into()
    }
}

/// A clock that moves only when told to: for tests, or for an event loop that already knows the
/// time. Clones share one reading.
///
/// ```
/// use rainbarrel::{Cache, ManualClock};
/// use std::time::Duration;
///
/// let clock = ManualClock::new();
/// let cache = Cache::builder().clock(clock.clone()).build();
/// cache.insert_with_ttl("key", 1, Duration::from_secs(5));
/// clock.advance(Duration::from_secs(5));
/// assert_eq!(cache.get("key"), None);
/// ```
#[derive(Clone, Debug, Default)]
pub struct ManualClock(Arc<AtomicI64>);

// `SeqCst` throughout, so that all threads agree on when the clock moved.
impl ManualClock {
    /// A clock that stands at [`Timestamp::ZERO`].
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves the clock forward.
    pub fn advance(&self, duration: Duration) {
        _ = (self.0).fetch_update(Ordering::SeqCst, Ordering::SeqCst, |now| {
            Some(now.saturating_add(nanos(duration)))
        });
    }

    /// Moves the clock to `now`, forward or back.
    pub fn set(&self, now: Timestamp) {
        self.0.store(now.0, Ordering::SeqCst);
    }
}

impl Clock for ManualClock {
    #[inline]
    fn now(&self) -> Timestamp {
        Timestamp(self.0.load(Ordering::SeqCst))
    }
}

/// A copy of [`MonotonicClock`] that a thread of its own updates, so that reading it costs almost
/// nothing. Entries expire up to one tick early or late, and later if that thread is starved.
///
/// Clones share the thread, which ends after the last is dropped.
#[derive(Clone, Debug)]
pub struct CoarseClock(pub(crate) ManualClock);

impl CoarseClock {
    /// Starts the thread. It ticks every `resolution`, and at most every 100 µs.
    ///
    /// # Errors
    /// If the thread cannot be started.
    pub fn start(resolution: Duration) -> io::Result<Self> {
        let (source, copy) = (MonotonicClock::new(), ManualClock::new());
        copy.set(source.now());
        let reading = Arc::downgrade(&copy.0);
        let tick = move || {
            reading
                .upgrade()
                .map(|reading| ManualClock(reading).set(source.now()))
        };
        thread::Builder::new()
            .name("rainbarrel-clock".into())
            .spawn(move || {
                while tick().is_some() {
                    thread::sleep(resolution.max(Duration::from_micros(100)));
                }
            })?;
        Ok(Self(copy))
    }
}

impl Clock for CoarseClock {
    #[inline]
    fn now(&self) -> Timestamp {
        self.0.now()
    }
}
