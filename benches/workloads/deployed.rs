//! The deployed workloads: every request goes through the loading call, in a cache that is set up
//! as a server's would be.

use std::borrow::Borrow;
use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use super::keys::{BATCH, Stream, Text, Types, Zipf, push_label};
use super::{CHUNK, Cursor, Run, Settings, Tally};

/// The limit by count, and about as many entries as fit in [`BYTES`].
pub(crate) const ENTRIES: usize = 100_000;
/// The limit by weight.
pub(crate) const BYTES: u64 = 30_000_000;
pub(crate) const TIME_TO_LIVE: Duration = Duration::from_secs(3600);
pub(crate) const ZONES: u32 = 1_000;
/// Keys with ids from here up belong to the flood.
const KEYS: u32 = 1_000_000;
/// Enough requests to fill the cache and turn it over.
pub(crate) const WARM_UP: usize = 768 * CHUNK;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Deployment {
    /// `u64 -> u64`, by count.
    Loader,
    /// [`Records`], by weight, with a TTL.
    Resolver,
    /// The same, with a ceiling for each zone at twice a fair share, and a fullness alarm.
    Quotas,
    /// The same, and every second request is for a new name in one zone.
    Flood,
}

impl Deployment {
    pub(crate) const ALL: [Self; 4] = [Self::Loader, Self::Resolver, Self::Quotas, Self::Flood];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Loader => "loader",
            Self::Resolver => "resolver",
            Self::Quotas => "quotas",
            Self::Flood => "flood",
        }
    }

    /// The warm-up and this many further requests, a multiple of [`CHUNK`].
    pub(crate) fn requests<K: Stream>(self, operations: usize) -> K {
        let (zipf, mut rng) = (Zipf::new(KEYS as usize), fastrand::Rng::with_seed(1));
        let id = |position| match self {
            Self::Flood if position % 2 == 1 => KEYS + position / 2,
            _ => zipf.draw(&mut rng),
        };
        let ids: Vec<u32> = (0..(WARM_UP + operations) as u32).map(id).collect();
        K::new(&ids)
    }
}

/// A cache for the deployed workloads. Calls through this trait compile to direct ones.
pub(crate) trait Loader<K: Types>: Sync + Sized + 'static {
    fn build(settings: &Settings) -> Self;

    fn get_or_load(&self, key: &K::Query, load: impl FnOnce() -> K::Value) -> K::Value;
}

/// A warm cache, and its place in the stream of requests.
pub(crate) struct Serving<'a, K, C> {
    requests: &'a K,
    cache: C,
    cursor: Cursor,
}

impl<'a, K: Stream, C: Loader<K>> Serving<'a, K, C> {
    pub(crate) fn start(requests: &'a K, settings: &Settings) -> Self {
        let serving = Serving {
            requests,
            cache: C::build(settings),
            cursor: Cursor::default(),
        };
        for _ in 0..WARM_UP / CHUNK {
            black_box(serving.run_chunk());
        }
        serving
    }
}

impl<K: Stream, C: Loader<K>> Run for Serving<'_, K, C> {
    #[inline(never)]
    fn run_chunk(&self) -> Tally {
        let first = self.cursor.next_chunk(self.requests.len());
        let (mut tally, mut loads) = (Tally::of_chunk(), 0);
        for start in (first..first + CHUNK).step_by(BATCH) {
            for key in &self.requests.batch(start) {
                let key = key.borrow();
                let value = self.cache.get_or_load(key, || {
                    loads += 1;
                    K::value(key)
                });
                tally.read::<K>(Some(&value));
            }
        }
        tally.hits -= loads;
        tally
    }
}

/// Names of 25 to 29 bytes, such as `mx-qjcbwka.zone042.example.`, with values of 32 to 511.
pub(crate) struct Records(Text);

impl Records {
    const SUFFIX: &str = ".example.";

    #[inline]
    pub(crate) fn weight(name: &str, value: &[u8]) -> u32 {
        (name.len() + value.len()) as u32
    }

    /// The zone's number. It stands at a fixed distance from the end, so that the counts show the
    /// cache's work and not a parser's.
    #[inline]
    pub(crate) fn zone(name: &str) -> u32 {
        let digits = &name.as_bytes()[name.len() - Self::SUFFIX.len() - 3..][..3];
        let append = |number, digit: &u8| 10 * number + u32::from(digit - b'0');
        digits.iter().fold(0, append)
    }
}

impl Types for Records {
    type Key = String;
    type Query = str;
    type Value = Arc<[u8]>;

    #[inline]
    fn key(query: &str) -> String {
        query.to_owned()
    }

    /// A name always gets the same length.
    #[inline]
    fn value(query: &str) -> Arc<[u8]> {
        static DATA: [u8; 512] = [1; 512];
        let letters = u64::from_le_bytes(*query.as_bytes().first_chunk().expect("a long name"));
        let random = letters.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
        Arc::from(&DATA[..32 + ((random * 480) >> 32) as usize])
    }

    #[inline]
    fn touch(value: &Arc<[u8]>) -> u64 {
        value[0].into()
    }
}

impl Stream for Records {
    const NAME: &str = "string";
    type Item<'a> = &'a str;

    fn new(ids: &[u32]) -> Self {
        const HOSTS: [&str; 3] = ["w", "mx-", "mail-"];
        Records(Text::new(ids, |id, text| {
            text.push_str(HOSTS[id as usize % HOSTS.len()]);
            push_label(id, text);
            text.push_str(".zone");
            let zone = if id < KEYS { id % ZONES } else { ZONES - 1 };
            text.extend([100, 10, 1].map(|unit| char::from(b'0' + (zone / unit % 10) as u8)));
            text.push_str(Self::SUFFIX);
        }))
    }

    fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    fn batch(&self, start: usize) -> [&str; BATCH] {
        self.0.batch(start)
    }
}
