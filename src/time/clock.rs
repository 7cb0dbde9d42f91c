use super::{Timestamp, nanos};
use crate::raw::rdtsc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};
use std::{fmt, io, thread};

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

/// The default clock: the processor's time-stamp counter where that is reliable, and the system's
/// monotonic clock elsewhere. All of a process share one origin.
#[derive(Clone)]
pub struct MonotonicClock(&'static Source);

struct Source {
    clock: quanta::Clock,
    origin: u64,
    counter: Option<Counter>,
}

/// quanta's calibration of the time-stamp counter, for readings that are inlined.
#[derive(Clone, Copy)]
pub(crate) struct Counter {
    origin: u64,
    /// With 32 bits of fraction.
    nanos_per_tick: u64,
}

impl Counter {
    /// `None` if `clock` does not trust the counter, and so reads something else.
    fn behind(clock: &quanta::Clock) -> Option<Self> {
        const TICKS: u64 = 1 << 32;
        let nanos_per_tick = clock.delta_as_nanos(0, TICKS);
        // The system's clock is not scaled.
        if nanos_per_tick == TICKS {
            return None;
        }
        Some(Self {
            origin: rdtsc()?,
            nanos_per_tick,
        })
    }

    #[inline(always)]
    pub(crate) fn now(self) -> i64 {
        // Another core's counter may be a little behind.
        let ticks = rdtsc().unwrap_or(0).saturating_sub(self.origin);
        ((u128::from(ticks) * u128::from(self.nanos_per_tick)) >> 32) as i64
    }
}

impl MonotonicClock {
    /// The first call in a process calibrates the counter, which usually takes a millisecond.
    pub fn new() -> Self {
        static SHARED: OnceLock<Source> = OnceLock::new();
        Self(SHARED.get_or_init(|| {
            let clock = quanta::Clock::new();
            Source {
                origin: clock.raw(),
                counter: Counter::behind(&clock),
                clock,
            }
        }))
    }

    pub(crate) fn counter(&self) -> Option<Counter> {
        self.0.counter
    }
}

impl Default for MonotonicClock {
    fn default() -> Self {
        Self::new()
    }
}

impl Clock for MonotonicClock {
    #[inline]
    fn now(&self) -> Timestamp {
        let Source {
            clock,
            origin,
            counter,
        } = self.0;
        Timestamp(counter.map_or_else(
            || clock.delta_as_nanos(*origin, clock.raw()) as i64,
            Counter::now,
        ))
    }
}

impl fmt::Debug for MonotonicClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("MonotonicClock").field(&self.now()).finish()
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
        self.0.update(Ordering::SeqCst, Ordering::SeqCst, |now| {
            now.saturating_add(nanos(duration))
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
