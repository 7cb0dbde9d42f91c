//! A lock-free hash table: a split-ordered list (Shalev and Shavit) over Harris's linked list.
//!
//! The list is in hash order, and buckets are shortcuts into it. Most of the code knows nothing of
//! the types of keys and values: an [`Entry`] shows only a node's header and its extra words, and
//! the typed [`Map`] turns it into an [`Item`] with a key and a value.

mod buckets;
mod entry;
mod epoch_cell;
mod guard;
mod handles;
mod item;
mod link;
mod map;
pub(super) mod node;
mod pending;
mod position;
mod reader;
mod resize;
mod search;
mod untyped;
#[cfg(rainbarrel_check)]
mod validate;
mod walk;

pub(crate) use entry::Entry;
pub(crate) use epoch_cell::EpochCell;
pub(crate) use guard::{Guard, OwnedGuard, Search, TypedGuard};
pub(crate) use handles::{Held, HeldRef, OwnedNode, Protected, Unlinked};
pub(crate) use item::{Item, MapTypes};
pub(crate) use map::Map;
pub(crate) use node::{Attributes, Owner, Shape, SharedShape};
pub(crate) use pending::{Pending, pending_hashes, remove_all_pending};
pub(crate) use position::{Position, Put};
pub(crate) use reader::{DirectReader, Found, Lender, Reader};
pub(crate) use resize::Resized;
pub(crate) use untyped::{HashRange, Table};
