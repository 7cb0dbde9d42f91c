//! One request, as a log states it.

pub(crate) const MICROS_PER_SECOND: u64 = 1_000_000;

#[derive(Clone, Copy, Default)]
pub(crate) struct Request<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) op: Op,
    pub(crate) time: Option<Time<'a>>,
    /// In bytes.
    pub(crate) size: Option<u64>,
    pub(crate) ttl: Ttl,
}

impl<'a> Request<'a> {
    /// A read of which only the key is known.
    pub(crate) fn read(key: &'a [u8]) -> Self {
        Request {
            key,
            ..Request::default()
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Op {
    /// Looks the key up, and inserts it on a miss.
    #[default]
    Read,
    /// Looks the key up. A miss inserts nothing, since there is no value to fetch.
    Lookup,
    Write,
    /// Writes if the key is absent.
    Add,
    /// Writes if the key is present.
    Replace,
    Delete,
    /// A conditional write whose condition failed in the logged cache.
    Nothing,
}

impl Op {
    pub(crate) fn is_read(self) -> bool {
        matches!(self, Op::Read | Op::Lookup)
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Time<'a> {
    Text(&'a [u8]),
    /// Since any origin that the whole log shares.
    Micros(i64),
}

/// A time to live in microseconds, or one of three special values. An enum would double its size,
/// and a trace holds one for each request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Ttl(u64);

impl Ttl {
    pub(crate) const NEVER: Ttl = Ttl(u64::MAX);
    /// The log does not say.
    pub(crate) const UNSTATED: Ttl = Ttl(u64::MAX - 1);
    /// A write that leaves the entry's deadline as it is.
    pub(crate) const KEEP: Ttl = Ttl(u64::MAX - 2);
    /// About 146,000 years, which leaves room to add a time.
    const LONGEST: u64 = 1 << 62;

    pub(crate) fn from_micros(micros: u64) -> Ttl {
        Ttl(micros.min(Ttl::LONGEST))
    }

    pub(crate) fn from_seconds(seconds: u64) -> Ttl {
        Ttl::from_micros(seconds.saturating_mul(MICROS_PER_SECOND))
    }

    /// `None` for the special values.
    pub(crate) fn micros(self) -> Option<u64> {
        (self.0 <= Ttl::LONGEST).then_some(self.0)
    }

    /// When an entry that is stored at `now` expires; `u64::MAX` for never.
    pub(crate) fn deadline(self, now: u64) -> u64 {
        self.micros()
            .map_or(u64::MAX, |ttl| now.saturating_add(ttl))
    }
}

impl Default for Ttl {
    fn default() -> Self {
        Ttl::UNSTATED
    }
}
