//! The manual: one page for each topic.
//!
//! The pages are the files in `docs/`. Where one links to another, a definition here comes before the
//! file's own, and so leads to the page in this documentation.

/// [eviction-when-a-live-entry-goes-before-an-expired-one]: crate::guide::eviction#when-a-live-entry-goes-before-an-expired-one
/// [loading-upkeep]: crate::guide::loading#upkeep
///
#[doc = include_str!("../docs/quotas.md")]
pub mod quotas {}

/// [quotas-alarms]: crate::guide::quotas#alarms
///
#[doc = include_str!("../docs/loading.md")]
pub mod loading {}

/// [loading]: crate::guide::loading
/// [loading-a-value-or-a-guard]: crate::guide::loading#a-value-or-a-guard
/// [loading-in-one-call]: crate::guide::loading#in-one-call
///
#[doc = include_str!("../docs/entries.md")]
pub mod entries {}

/// [quotas-floors]: crate::guide::quotas#floors
/// [quotas-fair-shares]: crate::guide::quotas#fair-shares
///
#[doc = include_str!("../docs/eviction.md")]
pub mod eviction {}

#[cfg(feature = "serde")]
#[doc = include_str!("../docs/snapshots.md")]
pub mod snapshots {}

#[cfg(feature = "compat")]
#[doc = include_str!("../docs/migrating.md")]
pub mod migrating {}

#[cfg(feature = "fleet")]
/// [quotas]: crate::guide::quotas
///
#[doc = include_str!("../docs/fleet.md")]
pub mod fleet {}

/// [reclamation]: crate::guide::reclamation
/// [eviction]: crate::guide::eviction
/// [reclamation-orderings]: crate::guide::reclamation#orderings
///
#[doc = include_str!("../docs/design.md")]
pub mod design {}

/// [design-what-blocks]: crate::guide::design#what-blocks
///
#[doc = include_str!("../docs/reclamation.md")]
pub mod reclamation {}
