//! Authorities: what each holds, and the ceilings, floors, fair shares and pin budgets that apply to it.
//!
//! A write meets this part in few places. It makes a `Reservation` before it links an entry, and
//! commits or cancels that; on the fast path it makes a `Charge` instead. It tells `Accounts` of each
//! removal, and asks `floors` what may be evicted.

mod account;
pub(super) mod accounts;
pub(crate) mod admin;
mod buffer;
pub(super) mod fair_shares;
pub(super) mod fast;
pub(super) mod floors;
mod ids;
mod queue;
pub(super) mod reservation;
mod self_eviction;
pub(super) mod table;
mod trade;
#[cfg(rainbarrel_check)]
pub(super) mod validate;
