//! What the caches report.

use std::sync::Arc;

use tracing::{error, info, warn};

use super::{
    Algorithm, AnySection, Context, KeySlot, Name, Peer, Question, Refusal, Token, Validity,
};
use crate::unwind::catch_and_log;

const TARGET: &str = "rainbarrel::rains";

/// Which cache an [`Event`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CacheKind {
    /// The [`ZoneKeyCache`](super::ZoneKeyCache).
    ZoneKeys,
    /// The [`ExtraKeyCache`](super::ExtraKeyCache).
    ExtraKeys,
    /// The [`InfraKeyCache`](super::InfraKeyCache).
    InfraKeys,
    /// The [`PendingKeyCache`](super::PendingKeyCache).
    PendingKeys,
    /// The [`RedirectCache`](super::RedirectCache).
    Redirects,
    /// The [`AssertionCache`](super::AssertionCache).
    Assertions,
    /// The [`NegativeCache`](super::NegativeCache).
    Negatives,
    /// The [`PendingQueryCache`](super::PendingQueryCache).
    PendingQueries,
}

/// Why a waiter was dropped instead of handed back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DropReason {
    /// It was never parked.
    Refused(Refusal),
    /// No answer came in time.
    TimedOut,
    /// The answer was negative, or a notification.
    Discarded,
    /// Its zone was purged.
    Purged,
}

/// Something to log, alarm on or act on.
///
/// Each is one `tracing` event with the target `rainbarrel::rains`, never throttled, and one call
/// of the [`Environment`](super::Environment)'s callback.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// A cache's length went above its alarm threshold, or came back.
    #[non_exhaustive]
    SizeAlarm {
        /// The cache.
        cache: CacheKind,
        /// Whether it went above.
        raised: bool,
        /// Its length then.
        len: u64,
        /// The threshold.
        threshold: u64,
    },
    /// An insert was refused because pinned items fill the cache. The configuration must change.
    #[non_exhaustive]
    FullOfPins {
        /// The cache.
        cache: CacheKind,
    },
    /// A pending cache is full and has begun to refuse. Not repeated until it has accepted again.
    #[non_exhaustive]
    Refusing {
        /// The cache.
        cache: CacheKind,
    },
    /// An item was stored for an authority that now holds more than its limit.
    #[non_exhaustive]
    AuthorityOverLimit {
        /// The cache.
        cache: CacheKind,
        /// The authority's zone, or the server's name.
        zone: Name,
        /// The authority's context.
        context: Context,
        /// How many items it holds.
        count: u64,
        /// The limit.
        limit: u64,
    },
    /// A full key cache evicted a key.
    #[non_exhaustive]
    KeyEvicted {
        /// The cache.
        cache: CacheKind,
        /// The key's zone, or the server's name.
        zone: Name,
        /// The key's context.
        context: Context,
        /// The key's algorithm.
        algorithm: Algorithm,
        /// The key's phase, or an extra key's key space.
        selector: u64,
        /// The key's validity.
        validity: Validity,
    },
    /// A section that needed a key was dropped unverified.
    #[non_exhaustive]
    SectionDropped {
        /// The section.
        section: AnySection,
        /// Who sent it.
        sender: Peer,
        /// The token of the message it came in.
        token: Token,
        /// The key it needed.
        needs: KeySlot,
        /// Who was asked for the key; `None` if the section was refused.
        destination: Option<Peer>,
        /// Why.
        reason: DropReason,
    },
    /// A client's query was dropped unanswered. The server may send it notification 504.
    #[non_exhaustive]
    QueryDropped {
        /// What it asked.
        question: Question,
        /// Who sent it.
        sender: Peer,
        /// Its token.
        token: Token,
        /// Who was asked upstream; `None` if the query was refused.
        destination: Option<Peer>,
        /// Why.
        reason: DropReason,
    },
    /// A redirect's name or address was stored.
    #[non_exhaustive]
    RedirectStored {
        /// The zone that is redirected.
        zone: Name,
        /// Its context.
        context: Context,
        /// The server's name.
        name: Name,
        /// The server's address, if that is what was stored.
        address: Option<Peer>,
        /// The assertion that said so.
        source: AnySection,
    },
}

impl Event {
    /// Strangers' text is written with `?`, which escapes it.
    #[rustfmt::skip]
    fn log(&self) {
        match self {
            Self::SizeAlarm { cache, raised: true, len, threshold } => {
                warn!(target: TARGET, ?cache, len, threshold, "size alarm raised");
            }
            Self::SizeAlarm { cache, raised: false, len, threshold } => {
                info!(target: TARGET, ?cache, len, threshold, "size alarm cleared");
            }
            Self::FullOfPins { cache } => {
                error!(target: TARGET, ?cache, "pinned items fill the cache; raise its maximum");
            }
            Self::Refusing { cache } => {
                error!(target: TARGET, ?cache, "the cache is full and refuses new waiters");
            }
            Self::AuthorityOverLimit { cache, zone, context, count, limit } => {
                warn!(target: TARGET, ?cache, ?zone, ?context, count, limit, "authority over limit");
            }
            Self::KeyEvicted { cache, zone, context, algorithm, selector, validity } => {
                let (algorithm, until) = (algorithm.0, validity.until.0);
                warn!(target: TARGET, ?cache, ?zone, ?context, algorithm, selector, until, "key evicted");
            }
            Self::SectionDropped { section, sender, token, needs, destination, reason } => {
                warn!(target: TARGET, ?reason, ?sender, ?token, ?destination, ?needs, ?section, "section dropped");
            }
            Self::QueryDropped { question, sender, token, destination, reason } => {
                warn!(target: TARGET, ?reason, ?sender, ?token, ?destination, ?question, "query dropped");
            }
            Self::RedirectStored { zone, context, name, address, source } => {
                info!(target: TARGET, ?zone, ?context, ?name, ?address, ?source, "redirect stored");
            }
        }
    }
}

type Callback = dyn Fn(&Event) + Send + Sync;

#[derive(Clone, Default)]
pub(super) struct Reporter(Option<Arc<Callback>>);

impl Reporter {
    pub(super) fn new(callback: impl Fn(&Event) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(callback)))
    }

    pub(super) fn report(&self, event: Event) {
        // A panic must neither leave the counts half done nor swallow the reports that follow.
        let report = || {
            event.log();
            if let Some(callback) = &self.0 {
                callback(&event);
            }
        };
        catch_and_log(
            report,
            || error!(target: TARGET, "the event callback panicked"),
        );
    }
}
