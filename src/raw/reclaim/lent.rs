//! The nodes that one view has lent, as a set that other threads can look into.
//!
//! A node is added while a hazard pointer still names it, and threads that free read the hazard
//! pointers first, so they cannot miss it. Only the owning thread writes. Its stores are `Release`,
//! for their `Acquire` loads.

use super::handoff::Handoffs;
use crate::raw::util::{OnceBox, hash_address, zeroed_slice};
use crate::sync::{Acquire, AtomicPtr, AtomicU64, AtomicUsize, CHECKING, Relaxed, Release, SeqCst};
use std::cell::{Cell, RefCell};
use std::ptr;

const INLINE: usize = if CHECKING { 1 } else { 6 };
const FIRST_TABLE: usize = if CHECKING { 2 } else { 64 };
/// A table up to this size is kept for the thread's next view.
const KEPT_TABLE: usize = 256;

/// Addresses, by linear probing. At most half of the slots are filled.
struct AddressSet(Box<[AtomicU64]>);

impl AddressSet {
    /// The slot that has `address`, or else the empty one where it belongs, with its content.
    #[inline]
    fn probe(&self, address: u64) -> (&AtomicU64, u64) {
        let mut index = hash_address(address as usize) as usize;
        loop {
            let slot = &self.0[index & (self.0.len() - 1)];
            match slot.load(Acquire) {
                content if content == 0 || content == address => return (slot, content),
                _ => index = index.wrapping_add(1),
            }
        }
    }
}

/// Views that overlap on one thread use a chain of these.
#[derive(Default)]
pub(crate) struct Lent {
    is_open: Cell<bool>,
    /// The first few are in `inline`, and the rest in `table`.
    len: AtomicUsize,
    inline: [AtomicUsize; INLINE],
    /// `SeqCst` with `probing`: either the owner sees a prober, or that sees the new table.
    table: AtomicPtr<AddressSet>,
    /// How many other threads are looking into a table.
    probing: AtomicUsize,
    /// Tables that were replaced while one was.
    old_tables: RefCell<Vec<*mut AddressSet>>,
    pub(super) handoffs: Handoffs,
    next: OnceBox<Lent>,
}

impl Lent {
    /// The first of the chain that no view has.
    #[inline]
    pub(crate) fn open(&self) -> &Self {
        let mut lent = self;
        while lent.is_open.replace(true) {
            lent = lent.next.get_or_init(Self::default);
        }
        lent
    }

    #[inline]
    pub(crate) fn close(&self) {
        self.is_open.set(false);
    }

    /// For the owner, which does not keep it past `replace_table`.
    #[inline]
    fn own_table(&self) -> Option<&AddressSet> {
        // SAFETY: only the owner frees tables. `Relaxed`: it reads its own word.
        unsafe { self.table.load(Relaxed).as_ref() }
    }

    fn replace_table(&self, new: *mut AddressSet) {
        let mut old_tables = self.old_tables.borrow_mut();
        old_tables.push(self.table.swap(new, SeqCst));
        if self.probing.load(SeqCst) == 0 {
            for table in old_tables.drain(..).filter(|table| !table.is_null()) {
                // SAFETY: boxed by `grow_and_insert`, and no thread is in it or can get there.
                drop(unsafe { Box::from_raw(table) });
            }
        }
    }

    /// For the owner.
    #[inline]
    pub(crate) fn insert(&self, address: usize) {
        let len = self.len.load(Relaxed);
        if let Some(slot) = self.inline.get(len) {
            slot.store(address, Release);
        } else if let Some(table) = self
            .own_table()
            .filter(|table| 2 * (len - INLINE) < table.0.len())
        {
            match table.probe(address as u64) {
                (slot, 0) => slot.store(address as u64, Release),
                _ => return,
            }
        } else {
            self.grow_and_insert(address as u64);
        }
        self.len.store(len + 1, Release);
    }

    #[cold]
    fn grow_and_insert(&self, address: u64) {
        let old = self.own_table().map_or(&[][..], |table| &table.0);
        let new = AddressSet(zeroed_slice((2 * old.len()).max(FIRST_TABLE)));
        let addresses = old.iter().map(|slot| slot.load(Relaxed));
        for address in addresses.filter(|&old| old != 0).chain([address]) {
            new.probe(address).0.store(address, Relaxed);
        }
        self.replace_table(Box::into_raw(Box::new(new)));
    }

    /// For the owner.
    #[inline]
    pub(crate) fn clear(&self) {
        let len = self.len.load(Relaxed);
        self.len.store(0, Release);
        if len > INLINE {
            self.clear_table();
        }
    }

    fn clear_table(&self) {
        match self.own_table().filter(|table| table.0.len() <= KEPT_TABLE) {
            Some(table) => table.0.iter().for_each(|slot| slot.store(0, Release)),
            None => self.replace_table(ptr::null_mut()),
        }
    }

    pub(super) fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |lent| lent.next.get())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len.load(Acquire) == 0
    }

    /// The addresses, unless there are too many to list.
    pub(super) fn few_addresses(&self) -> Option<impl Iterator<Item = usize>> {
        let slots = self.inline.get(..self.len.load(Acquire))?;
        Some(slots.iter().map(|slot| slot.load(Acquire)))
    }

    pub(super) fn contains(&self, address: usize) -> bool {
        let len = self.len.load(Acquire);
        if (self.inline.iter().take(len)).any(|slot| slot.load(Acquire) == address) {
            return true;
        }
        len > INLINE && {
            self.probing.fetch_add(1, SeqCst);
            // SAFETY: the count keeps the owner from freeing the table.
            let table = unsafe { self.table.load(SeqCst).as_ref() };
            let found = table.is_some_and(|table| table.probe(address as u64).1 != 0);
            self.probing.fetch_sub(1, SeqCst);
            found
        }
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        self.replace_table(ptr::null_mut());
    }
}
