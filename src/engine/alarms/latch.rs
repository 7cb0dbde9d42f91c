//! Whether one condition holds. Of the threads that see it change, exactly one reports that.

use super::queue::ErasedAuthority;
use crate::engine::context::Context;
use crate::sync::{AtomicU32, SeqCst};
use crate::types::{Alarm, AlarmKind};

/// An alarm's kind, its level and its limit.
pub(crate) type Description = (AlarmKind<ErasedAuthority>, u64, u64);

/// The state, in the low bit, under the low bits of the sequence number of the last change.
#[derive(Default)]
pub(crate) struct Latch(AtomicU32);

impl Latch {
    #[inline]
    pub(crate) fn is_raised(&self) -> bool {
        self.0.load(SeqCst) & 1 == 1
    }

    /// Returns whether this call changed the state. It has then queued the alarm.
    pub(crate) fn set(
        &self,
        cx: Context<'_>,
        raised: bool,
        describe: impl FnOnce() -> Description,
    ) -> bool {
        let word = self.0.load(SeqCst);
        if (word & 1 == 1) == raised {
            return false;
        }
        let sequence = cx.shared.alarm_sequence.fetch_add(1, SeqCst) + 1;
        let changed = (self.0).compare_exchange(
            word,
            (sequence as u32) << 1 | u32::from(raised),
            SeqCst,
            SeqCst,
        );
        if changed.is_ok() {
            let (kind, level, limit) = describe();
            cx.thread().alarms.push(Alarm {
                kind,
                raised,
                level,
                limit,
                sequence,
            });
            cx.guard.note_deferred_work();
        }
        changed.is_ok()
    }

    /// Makes the latch follow a `condition`. That is read again after every change, since another
    /// thread may have changed it and found the latch as it wanted it. Before a raise, `relieve`
    /// runs for as long as it returns true.
    pub(crate) fn follow<D: FnOnce() -> Description>(
        &self,
        cx: Context<'_>,
        relieve: impl Fn() -> bool,
        condition: impl Fn() -> (bool, D),
    ) {
        loop {
            let (holds, describe) = condition();
            if holds == self.is_raised() {
                return;
            }
            if !(holds && relieve()) {
                self.set(cx, holds, describe);
            }
        }
    }
}
