pub(super) mod atomic_arc;
pub(super) mod canary;
pub(super) mod memory;
pub(super) mod queue;
pub(super) mod stack;
pub(super) mod takeable;
pub(super) mod tsc;
