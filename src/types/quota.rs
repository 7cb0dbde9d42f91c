use super::ConfigError;
use std::fmt::Debug;
use std::hash::Hash;

/// What a cache needs of the type that says who its entries belong to: elsewhere called a tenant.
/// Every type with these traits has it.
///
/// ```
/// use rainbarrel::{Authority, QuotaCache};
///
/// fn largest<A: Authority>(cache: &QuotaCache<String, u32, A>) -> Option<A> {
///     cache.heaviest(1).pop().map(|(authority, _)| authority)
/// }
/// ```
pub trait Authority: Hash + Eq + Clone + Debug + Send + Sync + 'static {}

impl<A: Hash + Eq + Clone + Debug + Send + Sync + 'static> Authority for A {}

/// The authority type of a cache that does not know who fills it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum NoAuthority {}

/// What happens to an insert that takes its authority past its ceiling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OverCeiling {
    /// It is stored. Only the alarm is raised.
    Report,
    /// It is refused.
    Refuse,
    /// It is stored, and the authority's own entries are evicted to make up for it.
    EvictOwn,
}

/// Limits for one authority, in the units of the cache's capacity. A ceiling is elsewhere called a
/// limit, and a floor a reservation.
///
/// ```
/// use rainbarrel::{Cache, OverCeiling, Quota, QuotaCache};
///
/// // Keys are (tenant, path). No tenant may hold more than a tenth of the cache.
/// let cache: QuotaCache<(&str, u32), u32, &str> = Cache::builder()
///     .max_capacity(1_000)
///     .authority(|key: &(&str, u32), _| key.0)
///     .default_quota(Quota::new().ceiling(100, OverCeiling::EvictOwn))
///     .build();
///
/// cache.insert(("quiet", 1), 1);
/// for path in 0..10_000 {
///     cache.insert(("noisy", path), path);
/// }
/// assert_eq!(cache.usage(&"noisy").entries, 100);
/// assert_eq!(cache.get(&("quiet", 1)), Some(1));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Quota {
    pub(crate) ceiling: u64,
    pub(crate) over_ceiling: OverCeiling,
    pub(crate) floor: u64,
    pub(crate) pin_budget: u64,
    pub(crate) hysteresis: Option<u64>,
}

impl Default for Quota {
    fn default() -> Self {
        Self::new()
    }
}

impl Quota {
    /// No ceiling, no floor and no limit on pins.
    pub const fn new() -> Self {
        Self {
            ceiling: u64::MAX,
            over_ceiling: OverCeiling::Report,
            floor: 0,
            pin_budget: u64::MAX,
            hysteresis: None,
        }
    }

    /// The most that the authority should hold, and what happens beyond it.
    pub const fn ceiling(mut self, weight: u64, over_ceiling: OverCeiling) -> Self {
        self.ceiling = weight;
        self.over_ceiling = over_ceiling;
        self
    }

    /// While the authority holds no more than this, other authorities' inserts do not evict its
    /// entries. The room is not set aside: others use it until the authority needs it.
    pub const fn floor(mut self, weight: u64) -> Self {
        self.floor = weight;
        self
    }

    /// The most that the authority may pin.
    pub const fn pin_budget(mut self, weight: u64) -> Self {
        self.pin_budget = weight;
        self
    }

    /// How far under its ceiling the authority must fall for its alarm to end. It may be zero; the
    /// default is a tenth of the ceiling.
    pub const fn hysteresis(mut self, weight: u64) -> Self {
        self.hysteresis = Some(weight);
        self
    }

    pub(crate) fn effective_hysteresis(&self) -> u64 {
        self.hysteresis.unwrap_or(self.ceiling / 10)
    }

    /// `setting` names the call that was given this quota.
    pub(crate) fn check(&self, setting: &str, capacity: u64) -> Result<(), ConfigError> {
        let Self { ceiling, floor, .. } = *self;
        let hysteresis = self.effective_hysteresis();
        ConfigError::when(
            floor > ceiling,
            format_args!("{setting}: floor ({floor}) is above ceiling ({ceiling})"),
        )?;
        ConfigError::when(
            floor > capacity,
            format_args!("{setting}: floor ({floor}) is above max_capacity ({capacity})"),
        )?;
        ConfigError::when(
            hysteresis > ceiling,
            format_args!("{setting}: hysteresis ({hysteresis}) is above ceiling ({ceiling})"),
        )
    }
}

/// What one authority holds, including inserts under way and expired entries not yet reaped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The number of its entries.
    pub entries: u64,
    /// Their weight.
    pub weight: u64,
    /// The weight of those that are pinned.
    pub pinned_weight: u64,
}
