//! A node that has left the table, as it waits to be freed.

use crate::raw::table::node::{Header, plain_words};
use std::ptr::NonNull;

const TAG: usize = 7;
/// The node shares a value, has an attachment, or is pending. Lower tags count the extra words of
/// any other.
const IRREGULAR: usize = 6;
/// The key and the value have been dropped.
const EMPTIED: usize = 7;

/// The right to free a node. Its address has a tag, so that plain data is freed without being read.
#[derive(Clone, Copy)]
pub(super) struct Retired {
    pub(super) tagged: *mut Header,
    /// What it counts against the allowance: the entry's weight, and at least 1.
    pub(super) weight: u32,
}

impl Retired {
    /// Fills a buffer before a claim does.
    pub(super) const NONE: Self = Self {
        tagged: std::ptr::null_mut(),
        weight: 0,
    };

    /// # Safety
    /// The node is allocated, and has these `flags`.
    #[inline(always)]
    pub(super) unsafe fn new(node: NonNull<Header>, flags: u8) -> Self {
        let tag = plain_words(flags).unwrap_or(IRREGULAR);
        Self {
            tagged: node.as_ptr().wrapping_byte_add(tag),
            // SAFETY: the caller's promise.
            weight: unsafe { Header::weight(node, flags) }.max(1),
        }
    }

    /// For a node that never got a value, nor a weight.
    pub(super) fn pending(node: NonNull<Header>) -> Self {
        Self {
            tagged: node.as_ptr().wrapping_byte_add(IRREGULAR),
            weight: 1,
        }
    }

    #[inline(always)]
    pub(super) fn node(self) -> NonNull<Header> {
        // SAFETY: the address is a node's.
        unsafe { NonNull::new_unchecked(self.tagged.map_addr(|address| address & !TAG)) }
    }

    /// The number of its extra words, if it owns nothing but its key and its value.
    #[inline(always)]
    pub(super) fn plain_words(self) -> Option<usize> {
        Some(self.tagged.addr() & TAG).filter(|&words| words < IRREGULAR)
    }

    #[inline(always)]
    pub(super) fn is_emptied(self) -> bool {
        self.tagged.addr() & TAG == EMPTIED
    }

    /// The same node, after its key and value have been dropped.
    pub(super) fn emptied(self) -> Self {
        Self {
            tagged: self.tagged.map_addr(|address| address | EMPTIED),
            weight: 0,
        }
    }
}
