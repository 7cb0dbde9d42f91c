//! Hints to the compiler.
//!
//! Large functions on the hot path are forced inline only in optimised builds. In others that would
//! slow down every rebuild of a user's program.

/// Marks its branch as unlikely, as `std::hint::cold_path` does from Rust 1.95 on.
#[cold]
#[inline]
pub(crate) fn cold_path() {}
