pub(super) mod depot;
pub(super) mod pool;
