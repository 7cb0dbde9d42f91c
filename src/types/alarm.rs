use super::NoAuthority;

/// A condition that has just begun or ended. See [`CacheBuilder::on_alarm`](crate::CacheBuilder::on_alarm).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Alarm<A = NoAuthority> {
    /// Which condition.
    pub kind: AlarmKind<A>,
    /// True when it began, false when it ended. For one condition the two alternate.
    pub raised: bool,
    /// The quantity that is watched, as it stood then.
    pub level: u64,
    /// What that quantity is compared with.
    pub limit: u64,
    /// Rises with each alarm of the cache. Alarms from different threads can overtake each other
    /// on their way to the callback; for one condition, the highest number is the latest.
    pub sequence: u64,
}

/// The conditions that a cache watches.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AlarmKind<A = NoAuthority> {
    /// The weighted size is above the threshold of
    /// [`fullness_alarm`](crate::CacheBuilder::fullness_alarm).
    Fullness,
    /// This authority's weight is past its ceiling, or would be if the ceiling were not enforced.
    OverCeiling(A),
    /// Pins left no room for an insert. It ends when the pinned weight has fallen, and leaves
    /// free the share given to [`pin_alarm_hysteresis`](crate::CacheBuilder::pin_alarm_hysteresis).
    FullOfPins,
    /// Writes are being refused, other than for having expired. The level counts all refusals so
    /// far. It ends after [`refusal_alarm_quiet_time`](crate::CacheBuilder::refusal_alarm_quiet_time).
    Refusing,
    /// Removed entries that are still in use have reached half of
    /// [`max_reclaim_backlog`](crate::CacheBuilder::max_reclaim_backlog). It ends at a quarter.
    ReclaimBacklog,
    /// Under [`fair_shares`](crate::CacheBuilder::fair_shares), this authority keeps having to give
    /// way. The level is its weight, and the limit an equal share of the capacity.
    OverFairShare(A),
}
