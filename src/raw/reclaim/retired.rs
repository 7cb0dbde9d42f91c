//! A node that has left the table, as it waits to be freed.

use crate::raw::table::node::Header;
use std::ptr::NonNull;

const TAG: usize = 7;
/// The node shares a value or has an attachment. Lower tags count the extra words of any other.
const OWNS_MORE: usize = 6;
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
    /// The node is allocated.
    #[inline(always)]
    pub(super) unsafe fn new(node: NonNull<Header>) -> Self {
        // SAFETY: the caller's promise.
        let (words, weight) = unsafe { (node.as_ref().plain_words(), Header::weight(node)) };
        Self {
            tagged: node.as_ptr().wrapping_byte_add(words.unwrap_or(OWNS_MORE)),
            weight: weight.max(1),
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
        Some(self.tagged.addr() & TAG).filter(|&words| words < OWNS_MORE)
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
