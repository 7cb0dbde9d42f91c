//! The entry API: choose a key, and then what to do with it.

mod compute;
mod guard;
mod load;
mod refresh;
mod result;
mod selector;

pub use guard::{GuardResult, LoadGuard};
pub use result::{Computed, Entry};
pub use selector::EntrySelector;
