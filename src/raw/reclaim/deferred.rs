//! Arrays that have been replaced, such as buckets. Calls use these without hazard pointers, so
//! each is freed after all calls that were running when it was replaced. None holds user data.

use crate::raw::util::{Stack, canary};
use crate::sync::{Gauge, Relaxed};

/// Not a `Box`, which would claim to be the only way to the object.
struct Object(*mut (dyn Send + 'static));

// SAFETY: the object is `Send`, and this owns it.
unsafe impl Send for Object {}

impl Drop for Object {
    fn drop(&mut self) {
        // SAFETY: the promise of `Deferred::push`; it is dropped only once no call can use it.
        let object = unsafe { Box::from_raw(self.0) };
        canary::drop_box(object);
    }
}

#[derive(Default)]
pub(crate) struct Deferred {
    /// Each with the epoch from which no new call can reach it.
    objects: Stack<(u64, Object)>,
    /// Also counts those that a thread has in hand. `Relaxed`: a stale count only puts work off.
    len: Gauge,
}

impl Deferred {
    /// # Safety
    /// `object` came from a `Box`, is passed here once, and was out of reach before `epoch` began.
    pub(super) unsafe fn push(&self, epoch: u64, object: *mut (dyn Send + 'static)) {
        self.len.fetch_add(1, Relaxed);
        self.objects.push((epoch, Object(object)));
    }

    #[inline]
    pub(crate) fn len(&self) -> u64 {
        self.len.load(Relaxed)
    }

    /// Frees the objects whose epochs are at most what `oldest_call` returns, given the newest.
    ///
    /// # Safety
    /// No running call began before the epoch that it returns.
    pub(super) unsafe fn free(&self, oldest_call: impl FnOnce(u64) -> u64) {
        let objects = self.objects.take_all();
        let Some(newest) = objects.iter().map(|&(epoch, _)| epoch).max() else {
            return;
        };
        let oldest_call = oldest_call(newest);
        for (epoch, object) in objects {
            if epoch <= oldest_call {
                drop(object);
                self.len.fetch_sub(1, Relaxed);
            } else {
                self.objects.push((epoch, object));
            }
        }
    }
}
