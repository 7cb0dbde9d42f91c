//! Key and value types, and streams of keys made ahead of time.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;

/// Keys taken from a stream at a time; also the reads under one `view()` and in one `get_many`.
pub(crate) const BATCH: usize = 32;

/// What a cache stores.
pub(crate) trait Types: 'static {
    type Key: Borrow<Self::Query> + Hash + Eq + Clone + Send + Sync + 'static;
    /// The form in which keys are looked up.
    type Query: Hash + Eq + Sync + ?Sized + 'static;
    type Value: Clone + Send + Sync + 'static;

    fn key(query: &Self::Query) -> Self::Key;
    fn value(query: &Self::Query) -> Self::Value;
    /// Reads from the value, as a caller would.
    fn touch(value: &Self::Value) -> u64;
}

/// Keys in the order of use, laid out so that reading them is a sequential scan.
pub(crate) trait Stream: Types + Send + Sync {
    const NAME: &str;
    type Item<'a>: Borrow<Self::Query> + Copy + Send + Sync;

    fn new(ids: &[u32]) -> Self;
    fn len(&self) -> usize;
    fn batch(&self, start: usize) -> [Self::Item<'_>; BATCH];
}

/// `u64 -> u64`.
pub(crate) struct Numbers(Vec<u32>);

impl Types for Numbers {
    type Key = u64;
    type Query = u64;
    type Value = u64;

    #[inline]
    fn key(query: &u64) -> u64 {
        *query
    }

    #[inline]
    fn value(query: &u64) -> u64 {
        *query
    }

    #[inline]
    fn touch(value: &u64) -> u64 {
        *value
    }
}

impl Stream for Numbers {
    const NAME: &str = "u64";
    type Item<'a> = u64;

    fn new(ids: &[u32]) -> Self {
        Numbers(ids.to_vec())
    }

    fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    fn batch(&self, start: usize) -> [u64; BATCH] {
        let ids = &self.0[start..start + BATCH];
        std::array::from_fn(|i| ids[i].into())
    }
}

/// DNS-like `String -> Arc<[u8; 64]>`, looked up by `&str`.
pub(crate) struct Names(Text);

impl Types for Names {
    type Key = String;
    type Query = str;
    type Value = Arc<[u8; 64]>;

    #[inline]
    fn key(query: &str) -> String {
        query.to_owned()
    }

    #[inline]
    fn value(query: &str) -> Self::Value {
        Arc::new([query.len() as u8; 64])
    }

    #[inline]
    fn touch(value: &Self::Value) -> u64 {
        value[0].into()
    }
}

impl Stream for Names {
    const NAME: &str = "string";
    type Item<'a> = &'a str;

    fn new(ids: &[u32]) -> Self {
        const HOSTS: [&str; 5] = ["www.", "mail.", "api.eu-west.", "ns1.", "static.cdn."];
        const SUFFIXES: [&str; 3] = [".example.com.", ".example.", ".example.org."];
        Names(Text::new(ids, |id, text| {
            text.push_str(HOSTS[id as usize % HOSTS.len()]);
            push_label(id, text);
            text.push_str(SUFFIXES[id as usize % SUFFIXES.len()]);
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

/// Appends seven letters that look random, and differ for each id.
pub(super) fn push_label(id: u32, text: &mut String) {
    // An odd multiplier permutes the ids.
    let mut label = id.wrapping_mul(0x9E37_79B1);
    for _ in 0..7 {
        text.push(char::from(b'a' + (label % 26) as u8));
        label /= 26;
    }
}

/// Names, end to end in one string.
pub(super) struct Text {
    text: String,
    /// Name `i` is `text[bounds[i]..bounds[i + 1]]`.
    bounds: Vec<u32>,
}

impl Text {
    pub(super) fn new(ids: &[u32], push_name: impl Fn(u32, &mut String)) -> Self {
        let mut text = String::new();
        let mut bounds = vec![0];
        for &id in ids {
            push_name(id, &mut text);
            bounds.push(text.len().try_into().expect("under 4 GiB of names"));
        }
        Text { text, bounds }
    }

    pub(super) fn len(&self) -> usize {
        self.bounds.len() - 1
    }

    #[inline]
    pub(super) fn batch(&self, start: usize) -> [&str; BATCH] {
        let bounds = &self.bounds[start..=start + BATCH];
        std::array::from_fn(|i| &self.text[bounds[i] as usize..bounds[i + 1] as usize])
    }
}

/// Draws ranks from 0 up, each as likely as `1 / (rank + 1)^0.99`.
pub(crate) struct Zipf {
    cumulative: Vec<f64>,
}

impl Zipf {
    pub(crate) fn new(keys: usize) -> Self {
        let mut sum = 0.0;
        let running_sum = |rank| {
            sum += (rank as f64).powf(-0.99);
            sum
        };
        Zipf {
            cumulative: (1..=keys).map(running_sum).collect(),
        }
    }

    pub(crate) fn draw(&self, rng: &mut fastrand::Rng) -> u32 {
        let point = rng.f64() * self.cumulative[self.cumulative.len() - 1];
        self.cumulative.partition_point(|&sum| sum < point) as u32
    }
}
