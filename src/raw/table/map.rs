//! The table with the types of its keys and values: making nodes, and reading what they hold.

use super::entry::Entry;
use super::guard::{Guard, OwnedGuard, Search, TypedGuard};
use super::handles::{Held, OwnedNode, Protected};
use super::item::{Item, MapTypes, Node, ValueNode, shared_value};
use super::node::{Attributes, Header, Word, flag, word_count};
use super::position::Position;
use super::untyped::Table;
use crate::raw::reclaim::{Reach, ReclaimConfig, ThreadData, Writer};
use crate::raw::run_user_code;
use crate::sync::AtomicBool;
use crate::types::RemovalCause;
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ptr;
use std::sync::Arc;

/// A lock-free hash map. A hash's high bits choose its bucket.
pub(crate) struct Map<T: MapTypes> {
    table: Table,
    owns: PhantomData<(T::Key, T::Value, T::Attachment)>,
}

// SAFETY: keys, values and attachments are read and dropped by any thread. The private parts of a
// thread's record are used by one thread at a time, and pass to another only with the thread's id.
unsafe impl<T: MapTypes> Send for Map<T>
where
    T::Key: Send + Sync,
    T::Value: Send + Sync,
    T::Attachment: Send + Sync,
{
}

// SAFETY: as for `Send`.
unsafe impl<T: MapTypes> Sync for Map<T>
where
    T::Key: Send + Sync,
    T::Value: Send + Sync,
    T::Attachment: Send + Sync,
{
}

type ThreadPair<T> = (<T as MapTypes>::ThreadStats, <T as MapTypes>::ThreadState);

impl<T: MapTypes> Map<T> {
    /// Whether its nodes are so small, and so free of destructors, that only their memory waits.
    pub(crate) const IS_SMALL_PLAIN_DATA: bool =
        !Node::<T>::TYPE.needs_drop && size_of::<Node<T>>() <= 96;

    pub(crate) fn new(config: ReclaimConfig) -> Self {
        let table = Table::new(config, Node::<T>::TYPE, ThreadData::new::<ThreadPair<T>>);
        Self {
            table,
            owns: PhantomData,
        }
    }

    #[inline(always)]
    pub(crate) fn table(&self) -> &Table {
        &self.table
    }

    #[inline(always)]
    pub(crate) fn enter(&self) -> OwnedGuard<'_> {
        OwnedGuard::new(&self.table)
    }

    #[inline(always)]
    pub(super) fn assert_own(&self, table: &Table) {
        assert!(
            ptr::eq(table, &self.table),
            "a handle is used with its own map"
        );
    }

    fn pair(writer: &Writer) -> *const ThreadPair<T> {
        writer.data.pointer.as_ptr().cast()
    }

    /// The guard, with access to the calling thread's state.
    #[inline(always)]
    pub(crate) fn typed<'g>(&self, guard: &'g Guard<'g>) -> &'g TypedGuard<'g, ThreadPair<T>> {
        self.assert_own(guard.table());
        // SAFETY: `new` made the table with this type.
        unsafe { TypedGuard::new(guard) }
    }

    /// The shared state of each thread that has written.
    pub(crate) fn thread_stats(&self) -> impl Iterator<Item = &T::ThreadStats> {
        // SAFETY: the data has this type and lives as long as the table. Only the part that is `Sync` is borrowed.
        (self.table.reclaimer.writers()).map(|writer| unsafe { &(*Self::pair(writer)).0 })
    }

    pub(crate) fn thread_bytes(&self) -> u64 {
        self.table
            .reclaimer
            .thread_bytes(size_of::<ThreadPair<T>>())
    }

    /// # Safety
    /// The caller writes the extra words that `flags` call for, or makes the node pending. The flags
    /// or that say whether there is a `value`.
    #[inline(always)]
    pub(super) unsafe fn allocate<'g>(
        &self,
        guard: &'g Guard<'g>,
        hash: u32,
        key: T::Key,
        value: MaybeUninit<T::Value>,
        flags: u8,
    ) -> OwnedNode<'g> {
        self.assert_own(guard.table());
        let node = guard.call().allocate(word_count(flags));
        let header = Header::new(hash, flags);
        // SAFETY: the memory is unused, and large and aligned enough for a node with these words.
        unsafe { node.cast().write(Node::<T> { header, key, value }) };
        // SAFETY: the handle owns the node.
        let entry = unsafe { Entry::with_flags(node, flags) };
        OwnedNode { entry, guard }
    }

    /// # Safety
    /// `flags` say whether there is a `value`. The caller writes the words that are no attributes.
    #[inline(always)]
    unsafe fn create<'g>(
        &self,
        guard: &'g Guard<'g>,
        hash: u32,
        key: T::Key,
        value: MaybeUninit<T::Value>,
        attributes: &Attributes,
        flags: u8,
    ) -> OwnedNode<'g> {
        let flags = flags | attributes.flags();
        // SAFETY: the caller's promise, and the next line.
        let node = unsafe { self.allocate(guard, hash, key, value, flags) };
        // SAFETY: the node is ours alone, and these are its flags.
        unsafe { Header::write_attributes(node.entry.node, flags, attributes) };
        node
    }

    /// Gives a new node the word of `flag`, which holds the count of `shared`.
    fn write_arc<A>(node: &OwnedNode<'_>, flag: u8, shared: Arc<A>) {
        let word = || Word {
            pointer: Arc::into_raw(shared).cast(),
        };
        // SAFETY: the node is ours alone, and these are its flags.
        unsafe { Header::write_word(node.entry.node, node.entry.flags, flag, word) };
    }

    /// A node for [`Position::put`].
    #[inline(always)]
    pub(crate) fn new_node<'g>(
        &self,
        guard: &'g Guard<'g>,
        hash: u32,
        key: T::Key,
        value: T::Value,
        attributes: &Attributes,
    ) -> OwnedNode<'g> {
        // SAFETY: there is a value, and no further word.
        unsafe { self.create(guard, hash, key, MaybeUninit::new(value), attributes, 0) }
    }

    /// A node with no value, that holds a key's place.
    pub(crate) fn new_placeholder<'g>(
        &self,
        guard: &'g Guard<'g>,
        hash: u32,
        key: T::Key,
        attachment: Arc<T::Attachment>,
    ) -> OwnedNode<'g> {
        let flags = flag::PLACEHOLDER | flag::ATTACHMENT;
        // SAFETY: the flags say that there is no value, and the word is written next.
        let node = unsafe {
            self.create(
                guard,
                hash,
                key,
                MaybeUninit::uninit(),
                &Attributes::NONE,
                flags,
            )
        };
        Self::write_arc(&node, flag::ATTACHMENT, attachment);
        node
    }

    /// A node that, put at `position`, shares the value that is there.
    pub(crate) fn new_sharing<'g>(
        &self,
        position: &Position<'g>,
        key: T::Key,
        attributes: &Attributes,
        attachment: Option<Arc<T::Attachment>>,
    ) -> OwnedNode<'g> {
        let old = self
            .item(position)
            .map(Item::entry)
            .filter(|old| !old.is_placeholder());
        let old = old.expect("only a value can be shared");
        let is_owned = AtomicBool::new(false);
        // SAFETY: the position protects the whole node.
        let shared = match unsafe { shared_value(old) } {
            Some(shared) => Arc::clone(&shared),
            None => Arc::new(ValueNode {
                node: old.node,
                is_owned,
            }),
        };
        let flags = flag::SHARED_VALUE | attachment.as_ref().map_or(0, |_| flag::ATTACHMENT);
        // SAFETY: the flags say that the value is elsewhere, and the words are written next.
        let node = unsafe {
            self.create(
                position.guard,
                old.hash(),
                key,
                MaybeUninit::uninit(),
                attributes,
                flags,
            )
        };
        Self::write_arc(&node, flag::SHARED_VALUE, shared);
        if let Some(attachment) = attachment {
            Self::write_arc(&node, flag::ATTACHMENT, attachment);
        }
        node
    }

    /// The key of a new node, and its value unless that is shared.
    #[inline(always)]
    pub(crate) fn contents<'n>(
        &'n self,
        node: &'n OwnedNode<'_>,
    ) -> (&'n T::Key, Option<&'n T::Value>) {
        self.assert_own(node.guard.table());
        // SAFETY: the node is this map's and ours. A shared value, which may be gone, is not read.
        let item = unsafe { Item::<T>::of(node.entry) };
        (item.key(), item.inline_value())
    }

    pub(crate) fn take_key(&self, node: OwnedNode<'_>) -> T::Key {
        self.assert_own(node.guard.table());
        let node = ManuallyDrop::new(node);
        // SAFETY: the node was never shared, and `Drop` will not run.
        let (key, value_node) = unsafe { Node::<T>::into_key(node.entry.node) };
        // SAFETY: just done.
        unsafe { node.release(value_node) };
        key
    }

    /// [`Position::locate`] by key. This also stops at a pending node.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn locate<'g>(
        &self,
        guard: &'g Guard<'g>,
        hash: u32,
        mut is_key: impl FnMut(&T::Key) -> bool,
    ) -> Position<'g> {
        self.assert_own(guard.table());
        // SAFETY: the search protects the node's key meanwhile, and nothing else is read.
        let matches = |entry: Entry<'_>| is_key(unsafe { Item::<T>::of(entry) }.key());
        Position::locate_node(guard, hash, Reach::Whole, matches)
    }

    /// [`Guard::find`], with a look at keys and values.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn find<'g>(
        &self,
        guard: &'g Guard<'g>,
        hash: u32,
        matches: impl FnMut(Item<'_, T>) -> bool,
    ) -> Option<Protected<'g>> {
        self.find_as(guard, Search::First, hash, matches)
    }

    /// The same, for a caller that knows which `search` of its write this is.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn find_as<'g>(
        &self,
        guard: &'g Guard<'g>,
        search: Search,
        hash: u32,
        mut matches: impl FnMut(Item<'_, T>) -> bool,
    ) -> Option<Protected<'g>> {
        self.assert_own(guard.table());
        guard.find_node(
            search,
            hash,
            Reach::Whole,
            #[inline(always)]
            |node| {
                // SAFETY: the search protects the whole node meanwhile.
                matches(unsafe { Item::new(node) })
            },
        )
    }

    #[inline(always)]
    fn whole_item<'a>(&'a self, table: &Table, reach: Reach, entry: Entry<'a>) -> Item<'a, T> {
        self.assert_own(table);
        assert!(
            reach == Reach::Whole,
            "only a typed search protects keys and values"
        );
        // SAFETY: the callers borrow `entry` from the handle that protects it.
        unsafe { Item::of(entry) }
    }

    /// The entry at a `position` that [`Self::locate`] gave.
    #[inline(always)]
    pub(crate) fn item<'p>(&'p self, position: &'p Position<'_>) -> Option<Item<'p, T>> {
        Some(self.whole_item(position.cursor.table, position.reach, position.entry()?))
    }

    /// The entry that [`Self::find`] found.
    #[inline(always)]
    pub(crate) fn found_item<'p>(&'p self, found: &'p Protected<'_>) -> Item<'p, T> {
        self.whole_item(found.cursor.table, found.reach, found.entry())
    }

    /// Keeps that entry, which must have a value of its own, with no check at each use.
    #[inline(always)]
    pub(crate) fn hold<'g>(&self, found: Protected<'g>) -> Held<'g, T> {
        let has_value = self.found_item(&found).inline_value().is_some();
        assert!(has_value, "only an entry with its own value is held");
        // SAFETY: `found_item` has checked the map, and that the whole node is protected.
        unsafe { Held::new(found) }
    }

    /// Shows `listener` each node that this thread has set aside for it, and retires the node.
    #[inline]
    pub(crate) fn report_removals(
        &self,
        guard: &mut OwnedGuard<'_>,
        listener: impl Fn(&T::Key, &T::Value, RemovalCause),
    ) {
        self.assert_own(guard.table());
        let writer = guard.writer();
        if writer.is_reporting.replace(true) {
            return;
        }
        let next = || writer.unreported.borrow_mut().pop_front();
        while let Some((node, cause)) = next() {
            // SAFETY: the node is this map's, and nobody frees it before we retire it.
            let item = unsafe { Item::<T>::new(node) };
            if let Some(value) = item.value() {
                run_user_code("the eviction listener", || {
                    listener(item.key(), value, cause)
                });
            }
            // SAFETY: `Unlinked::report` passed its right to retire the node on to the queue.
            unsafe { guard.call().retire(node) };
            // The last round is left to the caller, who then learns whether it made a pass.
            if !writer.unreported.borrow().is_empty() {
                guard.collect();
            }
        }
        // One large eviction must not leave a large queue behind.
        writer.unreported.borrow_mut().shrink_to(64);
        writer.is_reporting.set(false);
    }
}
