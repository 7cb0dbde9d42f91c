pub(super) mod account;
pub(super) mod admin;
pub(super) mod reservation;
pub(super) mod self_eviction;
pub(super) mod table;
