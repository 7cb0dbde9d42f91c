//! The fast path: the writes that a busy cache mostly sees, without a transaction.
//!
//! It takes entries that are not pinned and have no idle time, while nothing has expired and no
//! alarm needs watching. Anything else is handed to a transaction at the point where it shows.

mod insert;
mod plan;
mod remove;
mod room;
mod settle;

pub(crate) use insert::insert;
pub(crate) use plan::{Handover, Plan, is_bare};
pub(crate) use remove::remove;
pub(crate) use room::charge;
pub(crate) use settle::{cancel_charge, settle_charged, settle_new, settle_uniform};
