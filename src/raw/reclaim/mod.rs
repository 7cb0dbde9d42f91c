//! Deciding when a node that has left the table can be dropped and freed.
//!
//! Hazard pointers say which nodes a thread is using, and an epoch says when they can be trusted.
//! A stopped thread therefore holds back only the nodes that it names, and a reader runs no locked
//! instruction. `docs/reclamation.md` has the protocol, and the argument for it.

mod allowance;
mod barrier;
mod call;
mod collect;
mod deferred;
mod epoch;
mod free;
mod handoff;
mod hazard;
mod lent;
mod limbo;
mod local;
mod reclaimer;
mod retired;
mod thread_id;
mod threads;

pub(crate) use allowance::Allowance;
pub(super) use call::{Call, Visit};
pub(super) use collect::{catch_up, collect, collect_all};
pub(super) use hazard::{Hazards, Reach};
pub(super) use lent::Lent;
pub(super) use local::{Local, ThreadData, Writer};
pub(super) use reclaimer::Reclaimer;
pub(crate) use reclaimer::{Backlog, ReclaimConfig};
pub(super) use thread_id::ThreadIdGuard;
pub(crate) use thread_id::thread_token;
