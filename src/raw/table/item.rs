//! The typed part of a node: its key, its value and its attachment.

use super::entry::Entry;
use super::link::Link;
use super::node::{Header, NodeLayout, NodeType, flag};
use crate::raw::run_user_code;
use crate::raw::util::{hash_address, prefetch_owned};
use crate::sync::{AtomicBool, AtomicI64, Relaxed};
use std::alloc::Layout;
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, MaybeUninit, needs_drop};
use std::ptr::NonNull;
use std::sync::Arc;

/// The types that one map is made of.
pub(crate) trait MapTypes: Sized {
    type Key;
    type Value;
    /// What a node may carry besides its value.
    type Attachment;
    /// State of each writing thread that every thread may read.
    type ThreadStats: Default + Send + Sync;
    /// State of each writing thread that only it touches.
    type ThreadState: Default + Send;
}

#[repr(C)]
pub(super) struct Node<T: MapTypes> {
    pub(super) header: Header,
    pub(super) key: T::Key,
    pub(super) value: MaybeUninit<T::Value>,
}

/// A node that has left the table, but whose value later nodes of its key share. That lets a pin
/// or a deadline change in one CAS, with no clone of the value.
pub(super) struct ValueNode {
    pub(super) node: NonNull<Header>,
    /// Whether a sharer has taken the node's place, so that the last of them owns it. `Relaxed`:
    /// it changes only while the first sharer is its thread's alone.
    pub(super) is_owned: AtomicBool,
}

// SAFETY: it stands for a node, and a map is shared only if its keys and values can be.
unsafe impl Send for ValueNode {}
// SAFETY: as for `Send`.
unsafe impl Sync for ValueNode {}

/// What `entry` shares its value through, if it does. The count is the node's, and only borrowed.
///
/// # Safety
/// The node's contents have not been dropped.
#[inline]
pub(super) unsafe fn shared_value(entry: Entry<'_>) -> Option<ManuallyDrop<Arc<ValueNode>>> {
    let word = entry.word(flag::SHARED_VALUE)?;
    // SAFETY: the caller's promise; this word was written as a pointer from `Arc::into_raw`.
    let shared = unsafe { Arc::from_raw(word.pointer.cast()) };
    Some(ManuallyDrop::new(shared))
}

impl<T: MapTypes> Node<T> {
    pub(super) const TYPE: NodeType = NodeType {
        layout: NodeLayout(Layout::new::<Self>()),
        needs_drop: needs_drop::<T::Key>() || needs_drop::<T::Value>(),
        drop_contents: Self::drop_contents,
        drop_all: Self::drop_all,
    };

    /// # Safety
    /// As [`NodeType::drop_contents`] says, and this is done once.
    unsafe fn drop_contents(node: NonNull<Header>) -> Option<NonNull<Header>> {
        // SAFETY: the caller's promise.
        let (key, value_node) = unsafe { Self::into_key(node) };
        if needs_drop::<T::Key>() {
            run_user_code("a key's Drop", || drop(key));
        }
        value_node
    }

    /// Like [`Self::drop_contents`], but hands the key back.
    ///
    /// # Safety
    /// The same.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) unsafe fn into_key(node: NonNull<Header>) -> (T::Key, Option<NonNull<Header>>) {
        // SAFETY: the node is allocated.
        let (entry, typed) = (unsafe { Entry::new(node) }, node.cast::<Self>().as_ptr());
        entry.header().contents_canary.arm();
        // `Relaxed`: the node is ours.
        let is_pending = || Link::from_raw(entry.header().next.load(Relaxed)).is_pending();
        if needs_drop::<T::Value>()
            && !entry.has(flag::SHARED_VALUE | flag::PLACEHOLDER)
            && !is_pending()
        {
            // SAFETY: without those flags the value is inline, and nothing has dropped it.
            run_user_code("a value's Drop", || unsafe {
                (*typed).value.assume_init_drop()
            });
        }
        // SAFETY: the caller's promise.
        let value_node = (entry.has(flag::SHARED_VALUE | flag::ATTACHMENT))
            .then(|| unsafe { Self::drop_words(entry) });
        // SAFETY: the key is read once.
        let key = unsafe { (&raw const (*typed).key).read() };
        (key, value_node.flatten())
    }

    /// # Safety
    /// As for [`Self::drop_contents`].
    #[cold]
    unsafe fn drop_words(entry: Entry<'_>) -> Option<NonNull<Header>> {
        if let Some(word) = entry.word(flag::ATTACHMENT) {
            // SAFETY: this word was written as a pointer from `Arc::into_raw`.
            let attachment = unsafe { Arc::from_raw(word.pointer.cast::<T::Attachment>()) };
            run_user_code("a key's Drop", || drop(attachment));
        }
        // SAFETY: the caller's promise; this uses up the node's count.
        let last = into_last(ManuallyDrop::into_inner(unsafe { shared_value(entry) }?))?;
        last.is_owned.load(Relaxed).then_some(last.node)
    }

    /// # Safety
    /// As [`NodeType::drop_all`] says, and this is done once.
    unsafe fn drop_all(nodes: &[NonNull<Header>]) {
        let typed = || nodes.iter().map(|node| node.cast::<Self>().as_ptr());
        // First for all, so that the cache misses of their destructors overlap.
        for node in typed() {
            // SAFETY: the caller's promise, here and below.
            unsafe { prefetch_owned(&raw const (*node).key) };
            // SAFETY: as above.
            unsafe { prefetch_owned((&raw const (*node).value).cast::<T::Value>()) };
        }
        for node in typed() {
            // SAFETY: as above.
            unsafe { (*node).header.contents_canary.arm() };
            // SAFETY: as above.
            let drop_value = || unsafe { (*node).value.assume_init_drop() };
            // SAFETY: as above.
            let drop_key = || unsafe { (&raw mut (*node).key).drop_in_place() };
            run_user_code("a value's Drop", drop_value);
            run_user_code("a key's Drop", drop_key);
        }
    }
}

/// [`Arc::into_inner`]. That acquires with a fence, which ThreadSanitizer does not see, so a checking
/// build makes the same ordering again with an atomic: each sharer releases, and the last acquires.
fn into_last(shared: Arc<ValueNode>) -> Option<ValueNode> {
    use std::sync::atomic::{AtomicU8, Ordering::Acquire, Ordering::Release};
    /// Many, so that sharers of different values are seldom ordered by chance.
    static WORDS: [AtomicU8; 256] = [const { AtomicU8::new(0) }; 256];
    if !cfg!(rainbarrel_check) {
        return Arc::into_inner(shared);
    }
    let word = &WORDS[(hash_address(shared.node.addr().get()) >> 24) as usize];
    word.fetch_add(1, Release);
    Arc::into_inner(shared).inspect(|_| _ = word.load(Acquire))
}

/// A whole node, of which nothing is dropped during `'a`.
pub(crate) struct Item<'a, T: MapTypes>(Entry<'a>, PhantomData<&'a Node<T>>);

impl<T: MapTypes> Clone for Item<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: MapTypes> Copy for Item<'_, T> {}

impl<'a, T: MapTypes> Item<'a, T> {
    /// # Safety
    /// The node has these types, and its contents are not dropped during `'a`.
    #[inline(always)]
    pub(super) unsafe fn new(node: NonNull<Header>) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self::of(Entry::new(node)) }
    }

    /// # Safety
    /// As for [`Self::new`].
    #[inline(always)]
    pub(super) unsafe fn of(entry: Entry<'a>) -> Self {
        Self(entry, PhantomData)
    }

    #[inline(always)]
    pub(crate) fn entry(self) -> Entry<'a> {
        self.0
    }

    #[inline(always)]
    fn node(self) -> *const Node<T> {
        self.0.header().contents_canary.touch();
        self.0.node.as_ptr().cast()
    }

    #[inline(always)]
    pub(crate) fn key(self) -> &'a T::Key {
        // SAFETY: the promise of `new`.
        unsafe { &(*self.node()).key }
    }

    /// The value, if it is inline and the node has none of the `unwanted` flags.
    #[inline(always)]
    fn inline_value_without(self, unwanted: u8) -> Option<&'a T::Value> {
        let is_inline = !self
            .0
            .has(unwanted | flag::SHARED_VALUE | flag::PLACEHOLDER);
        // SAFETY: without the last two flags the value is inline.
        is_inline.then(|| unsafe { (*self.node()).value.assume_init_ref() })
    }

    /// The value, unless there is none or it is shared.
    #[inline(always)]
    pub(crate) fn inline_value(self) -> Option<&'a T::Value> {
        self.inline_value_without(0)
    }

    /// The value, if it is inline and has no deadline: the one test that a hot read makes.
    #[inline(always)]
    pub(crate) fn value_without_deadline(self) -> Option<&'a T::Value> {
        self.inline_value_without(flag::DEADLINE)
    }

    /// The value and the deadline, if the value is inline and reads do not move the deadline.
    #[inline(always)]
    pub(crate) fn value_with_fixed_deadline(self) -> Option<(&'a T::Value, &'a AtomicI64)> {
        const TESTED: u8 =
            flag::DEADLINE | flag::HARD_DEADLINE | flag::SHARED_VALUE | flag::PLACEHOLDER;
        // One test, which settles those of the next line too.
        if self.0.flags & TESTED != flag::DEADLINE {
            return None;
        }
        Some((self.inline_value()?, self.0.deadline()?))
    }

    /// `None` for a placeholder.
    #[inline]
    pub(crate) fn value(self) -> Option<&'a T::Value> {
        // SAFETY: the promise of `new`; a node keeps the one whose value it shares.
        let shared = || unsafe { Self::new(shared_value(self.0)?.node) }.inline_value();
        self.inline_value().or_else(shared)
    }

    #[inline]
    pub(crate) fn attachment(self) -> Option<Arc<T::Attachment>> {
        let word = self.0.word(flag::ATTACHMENT)?;
        // SAFETY: this word was written as a pointer from `Arc::into_raw`. The count is the node's,
        // and only borrowed.
        Some(Arc::clone(&ManuallyDrop::new(unsafe {
            Arc::from_raw(word.pointer.cast())
        })))
    }
}
