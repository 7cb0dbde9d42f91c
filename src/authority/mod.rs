//! Ready-made authorities, for [`CacheBuilder::authority`](crate::CacheBuilder::authority).
//!
//! A quota holds only if one source cannot pass for many, and many do not pass for one.
//!
//! | Type | One authority is | Feature |
//! |---|---|---|
//! | [`IpPrefix`] | An IPv4 address, or an IPv6 /64 | none |
//! | `RegistrableDomain` | A name that someone can register, such as `example.co.uk`, and all under it | `public-suffix` |

#![forbid(unsafe_code)]

#[cfg(feature = "public-suffix")]
mod domain;
mod ip_prefix;

#[cfg(feature = "public-suffix")]
pub use domain::RegistrableDomain;
pub use ip_prefix::IpPrefix;
