//! A slot for an array that calls use without hazard pointers, and that is seldom replaced.

use super::guard::Guard;
use super::untyped::Table;
use crate::sync::{AtomicPtr, Relaxed, SeqCst};
use std::marker::PhantomData;
use std::ptr;

/// An old value is freed after all calls that were running when it was replaced, so a stopped
/// thread holds it back. It must hold no user data. Accesses are `SeqCst`, like those to links.
pub(crate) struct EpochCell<T> {
    value: AtomicPtr<T>,
    table: u64,
    owns: PhantomData<std::sync::OnceLock<T>>,
}

impl<T: Send + Sync + 'static> EpochCell<T> {
    /// An empty cell, for the guards of `table`.
    pub(crate) fn new(table: &Table) -> Self {
        Self {
            value: AtomicPtr::default(),
            table: table.reclaimer.id,
            owns: PhantomData,
        }
    }

    #[inline(always)]
    pub(crate) fn get<'g>(&'g self, guard: &'g Guard<'_>) -> Option<&'g T> {
        assert!(
            guard.writer.map_id == self.table,
            "a cell is used under its own table's guards"
        );
        // SAFETY: the guard is a call that is running, so the value is not freed before it ends.
        unsafe { self.value.load(SeqCst).as_ref() }
    }

    /// Stores `new` if the cell still holds `current`. Returns what it holds then.
    #[cold]
    pub(crate) fn replace<'g>(
        &'g self,
        guard: &'g Guard<'_>,
        current: Option<&T>,
        new: Option<T>,
    ) -> Option<&'g T> {
        assert!(
            guard.writer.map_id == self.table,
            "a cell is used under its own table's guards"
        );
        let current = current.map_or(ptr::null_mut(), |current| ptr::from_ref(current).cast_mut());
        let new = new.map_or(ptr::null_mut(), |new| Box::into_raw(Box::new(new)));
        match self.value.compare_exchange(current, new, SeqCst, SeqCst) {
            // SAFETY: the CAS put it out of reach, and gave it to us.
            Ok(old) if !old.is_null() => unsafe { guard.call().defer(old) },
            // SAFETY: boxed just above, and never shared.
            Err(_) if !new.is_null() => drop(unsafe { Box::from_raw(new) }),
            _ => {}
        }
        self.get(guard)
    }

    /// Whether so many old arrays are held back that none should be replaced without need.
    pub(crate) fn is_congested(&self, guard: &Guard<'_>) -> bool {
        const MAX_DEFERRED: u64 = 128;
        guard.table().reclaimer.deferred.len() > MAX_DEFERRED
    }
}

impl<T> Drop for EpochCell<T> {
    fn drop(&mut self) {
        // `Relaxed`: nothing is shared any more.
        let value = self.value.load(Relaxed);
        if !value.is_null() {
            // SAFETY: boxed by `replace`.
            drop(unsafe { Box::from_raw(value) });
        }
    }
}
