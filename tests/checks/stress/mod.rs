//! Real threads on small caches. Every round ends in the validator, a recount, and proof that
//! each value left once and was dropped once.

mod mixed;
#[cfg(rainbarrel_check)]
mod overtaken;
mod promises;
mod rig;
#[cfg(rainbarrel_check)]
mod scenes;

const THREADS: usize = 4;
