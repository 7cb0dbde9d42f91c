//! A node that has left the map, and what freeing it takes.

use crate::raw::MapTypes;
use crate::raw::alloc::pool::Pool;
use crate::raw::table::node::Node;
use std::ptr::NonNull;

const DESTROYED_TOGETHER: usize = 16;

const TAG: usize = 7;
/// The node may own an origin or an attachment. Lower tags are the words of one that owns neither.
const OWNS_MORE: usize = 6;
/// Another node has taken over the origin.
const SHELL: usize = 7;

/// A node's address, with a tag that lets plain data be freed without being read again.
pub(in crate::raw) struct Retired<T: MapTypes>(*mut Node<T>);

impl<T: MapTypes> Retired<T> {
    #[inline(always)]
    fn tagged(node: NonNull<Node<T>>, tag: usize) -> Self {
        Self(node.as_ptr().map_addr(|address| address | tag))
    }

    /// # Safety
    /// The node has not been freed.
    #[inline(always)]
    pub(in crate::raw) unsafe fn whole(node: NonNull<Node<T>>) -> Self {
        // SAFETY: the caller's promise.
        Self::tagged(
            node,
            unsafe { Node::plain_words(node) }.unwrap_or(OWNS_MORE),
        )
    }

    pub(in crate::raw) fn shell(node: NonNull<Node<T>>) -> Self {
        Self::tagged(node, SHELL)
    }

    #[inline(always)]
    pub(in crate::raw) fn into_raw(self) -> *mut Node<T> {
        self.0
    }

    /// The result may be used only if `raw` came from [`Self::into_raw`].
    #[inline(always)]
    pub(in crate::raw) fn from_raw(raw: *mut Node<T>) -> Self {
        Self(raw)
    }

    #[inline(always)]
    fn parts(&self) -> (NonNull<Node<T>>, usize) {
        // SAFETY: the address is a node's.
        let node = unsafe { NonNull::new_unchecked(self.0.map_addr(|address| address & !TAG)) };
        (node, self.0.addr() & TAG)
    }

    /// # Safety
    /// The node has not been freed.
    #[inline(always)]
    pub(in crate::raw) unsafe fn weight(&self) -> u64 {
        match self.parts() {
            (_, 0) => 1,
            (_, SHELL) => 0,
            // SAFETY: the caller's promise.
            (node, _) => u64::from(unsafe { Node::weight(node) }),
        }
    }

    /// # Safety
    /// No thread can reach the node any more.
    #[inline(always)]
    pub(in crate::raw) unsafe fn destroy(self, pool: &Pool<T>) {
        match self.parts() {
            (node, words) if words < OWNS_MORE && !Node::<T>::RUNS_DESTRUCTORS => {
                // SAFETY: the caller's promise; the node holds nothing that needs a drop.
                unsafe { Node::release(node, words, pool) }
            }
            // SAFETY: the caller's promise.
            (node, SHELL) => unsafe { Node::destroy_shell(node, pool) },
            // SAFETY: the caller's promise; the origin is only reached through this node.
            (node, _) => unsafe { Node::destroy(node, pool) },
        }
    }

    /// Destroys a few nodes, with the cache misses of their destructors overlapped.
    ///
    /// # Safety
    /// As for [`Self::destroy`], and the caller does not use the nodes again.
    #[inline(always)]
    pub(in crate::raw) unsafe fn destroy_together(nodes: &[Self], pool: &Pool<T>) {
        for node in nodes.iter().filter(|_| Node::<T>::RUNS_DESTRUCTORS) {
            // SAFETY: the node is ours, and not yet destroyed.
            unsafe { node.parts().0.as_ref() }.prefetch_for_drop();
        }
        for node in nodes {
            // SAFETY: the caller's promise.
            unsafe { Self(node.0).destroy(pool) };
        }
    }

    /// Empties `nodes`. Plain data of one size, the usual case, is handed over in one copy.
    ///
    /// # Safety
    /// As for [`Self::destroy`].
    pub(in crate::raw) unsafe fn destroy_all(nodes: &mut Vec<Self>, pool: &Pool<T>) {
        let Some(words) = nodes.first().map(|node| node.parts().1) else {
            return;
        };
        let other_tags = || {
            nodes
                .iter()
                .fold(0, |bits, node| bits | (node.parts().1 ^ words))
        };
        if !Node::<T>::RUNS_DESTRUCTORS
            && words < OWNS_MORE
            && other_tags() == 0
            && pool.has_room_for(nodes.len(), words)
        {
            // SAFETY: the caller's promise; the nodes hold nothing that needs a drop.
            return unsafe {
                pool.give_all(nodes.drain(..).map(|node| node.parts().0.cast()), words)
            };
        }
        for some in nodes.chunks(DESTROYED_TOGETHER) {
            // SAFETY: the caller's promise.
            unsafe { Self::destroy_together(some, pool) };
        }
        nodes.clear();
    }
}
