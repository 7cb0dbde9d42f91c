//! Retired nodes that were left with a call or a view that still names them, to free as it ends.

use super::retired::Retired;
use crate::raw::table::node::Header;
use crate::raw::util::Stack;
use crate::sync::{AcqRel, AtomicPtr};
use std::sync::Arc;

/// One node, which either its sender or its receiver takes.
pub(super) struct Handoff {
    /// `AcqRel`: the swap passes on the right to free it.
    tagged: AtomicPtr<Header>,
    weight: u32,
}

impl Handoff {
    pub(super) fn take(&self) -> Option<Retired> {
        let (tagged, weight) = (self.tagged.swap(std::ptr::null_mut(), AcqRel), self.weight);
        (!tagged.is_null()).then_some(Retired { tagged, weight })
    }
}

#[derive(Default)]
pub(crate) struct Handoffs(Stack<Arc<Handoff>>);

impl Handoffs {
    /// The sender keeps the result, in case the receiver has ended meanwhile.
    pub(super) fn push(&self, Retired { tagged, weight }: Retired) -> Arc<Handoff> {
        let tagged = AtomicPtr::new(tagged);
        let handoff = Arc::new(Handoff { tagged, weight });
        self.0.push(Arc::clone(&handoff));
        handoff
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn take_all(&self) -> impl Iterator<Item = Retired> + use<> {
        (self.0.take_all().into_iter()).filter_map(|handoff| handoff.take())
    }
}
