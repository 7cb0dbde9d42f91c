//! Hints to the compiler.

/// Marks its branch as unlikely, as `std::hint::cold_path` does from Rust 1.95 on.
#[cold]
#[inline]
pub(crate) fn cold_path() {}
