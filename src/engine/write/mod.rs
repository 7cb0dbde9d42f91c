pub(super) mod commit;
pub(super) mod fast;
pub(super) mod insert;
pub(super) mod reserve;
pub(super) mod txn;
