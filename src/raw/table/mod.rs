pub(super) mod buckets;
pub(super) mod entry;
pub(super) mod link;
pub(super) mod list;
pub(super) mod map;
pub(super) mod node;
pub(super) mod search;
#[cfg(rainbarrel_check)]
pub(super) mod validate;
