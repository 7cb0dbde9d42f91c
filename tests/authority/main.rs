//! The ready-made authorities.

#[cfg(feature = "public-suffix")]
mod domain;
mod ip_prefix;
