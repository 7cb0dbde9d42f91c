//! The alarms that one thread has raised or cleared, and has yet to deliver.

use crate::types::{Alarm, AlarmKind};
use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fmt::Debug;
use std::sync::Arc;

/// An authority of any type, so that accounts and alarms need not be generic.
pub(crate) trait AnyAuthority: Any + Debug + Send + Sync {}

impl<A: Any + Debug + Send + Sync> AnyAuthority for A {}

pub(crate) type ErasedAuthority = Arc<dyn AnyAuthority>;

#[inline(always)]
pub(crate) fn downcast<A: Any>(authority: &ErasedAuthority) -> &A {
    let any: &dyn Any = &**authority;
    any.downcast_ref()
        .expect("a cache's authorities have one type")
}

/// The alarm as its callback takes it. This clones the authority.
pub(crate) fn with_type<A: Any + Clone>(alarm: &Alarm<ErasedAuthority>) -> Alarm<A> {
    let kind = match &alarm.kind {
        AlarmKind::Fullness => AlarmKind::Fullness,
        AlarmKind::OverCeiling(authority) => {
            AlarmKind::OverCeiling(downcast::<A>(authority).clone())
        }
        AlarmKind::OverFairShare(authority) => {
            AlarmKind::OverFairShare(downcast::<A>(authority).clone())
        }
        AlarmKind::FullOfPins => AlarmKind::FullOfPins,
        AlarmKind::Refusing => AlarmKind::Refusing,
        AlarmKind::ReclaimBacklog => AlarmKind::ReclaimBacklog,
    };
    let Alarm {
        raised,
        level,
        limit,
        sequence,
        ..
    } = *alarm;
    Alarm {
        kind,
        raised,
        level,
        limit,
        sequence,
    }
}

#[derive(Default)]
pub(crate) struct AlarmQueue {
    alarms: RefCell<VecDeque<Alarm<ErasedAuthority>>>,
    is_delivering: Cell<bool>,
}

impl AlarmQueue {
    pub(super) fn push(&self, alarm: Alarm<ErasedAuthority>) {
        self.alarms.borrow_mut().push_back(alarm);
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.alarms.borrow().is_empty()
    }

    /// `deliver` must not panic. If it writes to the cache, this loop takes the alarms of that too.
    pub(crate) fn deliver_all(&self, deliver: &dyn Fn(Alarm<ErasedAuthority>)) {
        if self.is_delivering.replace(true) {
            return;
        }
        std::iter::from_fn(|| self.alarms.borrow_mut().pop_front()).for_each(deliver);
        self.alarms.borrow_mut().shrink_to(16);
        self.is_delivering.set(false);
    }
}
