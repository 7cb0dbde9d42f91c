//! A node's memory: a 16-byte header, the key, the value, and only the extra words it needs.

use crate::raw::alloc::pool::Pool;
use crate::raw::table::link::LinkCell;
use crate::raw::util::canary::Canary;
use crate::raw::util::memory::prefetch_owned;
use crate::raw::{MapTypes, catch_and_log};
use crate::sync::{AtomicI64, AtomicU8};
use std::alloc::Layout;
use std::mem::{ManuallyDrop, MaybeUninit, needs_drop};
use std::ptr::NonNull;
use std::sync::Arc;

/// Which extra words follow a node, in this order, and two flags that take no word.
pub(in crate::raw) mod shape {
    pub(in crate::raw) const DEADLINE: u8 = 1;
    pub(in crate::raw) const LIMIT: u8 = 1 << 1;
    /// The weight and the stamp.
    pub(in crate::raw) const WEIGHT: u8 = 1 << 2;
    pub(in crate::raw) const OWNER: u8 = 1 << 3;
    /// The value lives in an earlier node, which this one took over.
    pub(in crate::raw) const ORIGIN: u8 = 1 << 4;
    pub(in crate::raw) const ATTACHED: u8 = 1 << 5;
    pub(in crate::raw) const PINNED: u8 = 1 << 6;
    /// There is no value.
    pub(in crate::raw) const VACANT: u8 = 1 << 7;
}

pub(in crate::raw) const MAX_WORDS: usize = 6;

/// The number of extra words for each combination of the shape bits that take one.
const WORD_COUNTS: [u8; 64] = {
    let mut counts = [0; 64];
    let mut bits = 0;
    while bits < counts.len() {
        counts[bits] = bits.count_ones() as u8;
        bits += 1;
    }
    counts
};

#[inline]
fn word_count(shape: u8) -> usize {
    usize::from(WORD_COUNTS[usize::from(shape) % WORD_COUNTS.len()])
}

/// What the engine records with an entry. The core only stores these.
#[derive(Clone, Copy)]
pub(crate) struct Attributes {
    pub(crate) weight: u32,
    pub(crate) pinned: bool,
    /// The first value of a word that may change later.
    pub(crate) deadline: Option<i64>,
    /// How far that word may be moved.
    pub(crate) limit: Option<i64>,
    /// The entry's account and the stamp on its ticket there.
    pub(crate) owner: Option<(u64, u32)>,
}

impl Attributes {
    /// Needs no extra word.
    pub(crate) const PLAIN: Self = Self {
        weight: 1,
        pinned: false,
        deadline: None,
        limit: None,
        owner: None,
    };

    #[inline]
    fn shape(&self) -> u8 {
        let bit = |present: bool, bit: u8| if present { bit } else { 0 };
        bit(self.deadline.is_some(), shape::DEADLINE)
            | bit(self.limit.is_some(), shape::LIMIT)
            | bit(self.weight != 1 || self.owner.is_some(), shape::WEIGHT)
            | bit(self.owner.is_some(), shape::OWNER)
            | bit(self.pinned, shape::PINNED)
    }
}

pub(in crate::raw) enum Content<T: MapTypes> {
    Value(T::Value),
    /// The value of this node, which holds it inline.
    Origin(NonNull<Node<T>>),
    Vacant,
}

#[repr(C)]
pub(in crate::raw) union Word {
    pub(in crate::raw) deadline: ManuallyDrop<AtomicI64>,
    pub(in crate::raw) bits: u64,
    pub(in crate::raw) pointer: *const (),
}

/// Aligned so that a link has three bits for flags.
#[repr(C, align(8))]
pub(in crate::raw) struct Node<T: MapTypes> {
    pub(in crate::raw) next: LinkCell,
    pub(in crate::raw) hash: u32,
    pub(in crate::raw) shape: u8,
    pub(in crate::raw) uses: AtomicU8,
    pub(in crate::raw) area: AtomicU8,
    pub(in crate::raw) indexed: AtomicU8,
    pub(in crate::raw) canary: Canary,
    pub(in crate::raw) key: T::Key,
    pub(in crate::raw) value: MaybeUninit<T::Value>,
    words: [Word; 0],
}

impl<T: MapTypes> Node<T> {
    pub(in crate::raw) const RUNS_DESTRUCTORS: bool =
        needs_drop::<T::Key>() || needs_drop::<T::Value>();

    #[inline]
    pub(in crate::raw) fn layout(words: usize) -> Layout {
        let size = size_of::<Self>() + words * size_of::<Word>();
        Layout::from_size_align(size, align_of::<Self>()).expect("a node fits the address space")
    }

    #[inline(always)]
    pub(in crate::raw) fn create(
        pool: &Pool<T>,
        hash: u32,
        key: T::Key,
        content: Content<T>,
        attributes: &Attributes,
        attachment: Option<Arc<T::Attachment>>,
    ) -> NonNull<Self> {
        let (value, origin, mut shape) = match content {
            Content::Value(value) => (MaybeUninit::new(value), None, 0),
            Content::Origin(origin) => (MaybeUninit::uninit(), Some(origin), shape::ORIGIN),
            Content::Vacant => (MaybeUninit::uninit(), None, shape::VACANT),
        };
        shape |= attributes.shape() | attachment.as_ref().map_or(0, |_| shape::ATTACHED);
        let words = word_count(shape);

        let node = pool.take(words).cast::<Self>();
        let fields = Self {
            next: LinkCell::default(),
            hash,
            shape,
            uses: AtomicU8::new(0),
            area: AtomicU8::new(0),
            indexed: AtomicU8::new(0),
            canary: Canary::new(),
            key,
            value,
            words: [],
        };
        // SAFETY: the memory is unused, and large and aligned enough for a node.
        unsafe { node.write(fields) };

        let mut written = 0;
        let mut append = |word: Word| {
            // SAFETY: one word is appended for each that `shape` counts, and so has room for.
            unsafe { Self::words(node).add(written).write(word) };
            written += 1;
        };
        if let Some(deadline) = attributes.deadline {
            let deadline = ManuallyDrop::new(AtomicI64::new(deadline));
            append(Word { deadline });
        }
        if let Some(limit) = attributes.limit {
            append(Word { bits: limit as u64 });
        }
        if shape & shape::WEIGHT != 0 {
            let stamp = attributes.owner.map_or(0, |(_, stamp)| stamp);
            let bits = u64::from(stamp) << 32 | u64::from(attributes.weight);
            append(Word { bits });
        }
        if let Some((bits, _)) = attributes.owner {
            append(Word { bits });
        }
        if let Some(origin) = origin {
            let pointer = origin.as_ptr().cast_const().cast();
            append(Word { pointer });
        }
        if let Some(attachment) = attachment {
            let pointer = Arc::into_raw(attachment).cast();
            append(Word { pointer });
        }
        node
    }

    /// # Safety
    /// The node is allocated.
    #[inline]
    unsafe fn words(node: NonNull<Self>) -> NonNull<Word> {
        // SAFETY: the caller's promise; the words begin within the node or at its end.
        unsafe { node.byte_add(std::mem::offset_of!(Self, words)) }.cast()
    }

    /// The extra word that the shape `bit` stands for, if the node has it.
    ///
    /// # Safety
    /// The node is not freed during `'a`.
    #[inline]
    pub(in crate::raw) unsafe fn word<'a>(node: NonNull<Self>, bit: u8) -> Option<&'a Word> {
        // SAFETY: the caller's promise.
        unsafe { &(*node.as_ptr()).canary }.touch();
        // SAFETY: the caller's promise.
        let shape = unsafe { (*node.as_ptr()).shape };
        // SAFETY: `create` wrote one word for each bit, in the order of the bits.
        (shape & bit != 0).then(|| unsafe {
            Self::words(node)
                .add(word_count(shape & (bit - 1)))
                .as_ref()
        })
    }

    /// Changes the extra word that the shape `bit` stands for, if the node has it.
    ///
    /// # Safety
    /// No other thread has seen the node, and the word is one that is read as bits.
    pub(in crate::raw) unsafe fn overwrite(node: NonNull<Self>, bit: u8, bits: u64) {
        // SAFETY: the caller's promise.
        let shape = unsafe { (*node.as_ptr()).shape };
        if shape & bit != 0 {
            // SAFETY: as in `word`.
            unsafe {
                Self::words(node)
                    .add(word_count(shape & (bit - 1)))
                    .write(Word { bits })
            };
        }
    }

    /// The node that holds this node's value, if that is another.
    ///
    /// # Safety
    /// The node has not been freed.
    #[inline]
    pub(in crate::raw) unsafe fn origin(node: NonNull<Self>) -> Option<NonNull<Self>> {
        // SAFETY: the caller's promise; this word was written as a pointer.
        NonNull::new(
            unsafe { Self::word(node, shape::ORIGIN)?.pointer }
                .cast_mut()
                .cast(),
        )
    }

    /// # Safety
    /// The node has not been freed.
    #[inline]
    pub(in crate::raw) unsafe fn weight(node: NonNull<Self>) -> u32 {
        // SAFETY: the caller's promise; this word was written as bits.
        unsafe { Self::word(node, shape::WEIGHT).map_or(1, |word| word.bits as u32) }
    }

    /// The number of its extra words, if it has neither an origin nor an attachment.
    ///
    /// # Safety
    /// The node has not been freed.
    #[inline(always)]
    pub(in crate::raw) unsafe fn plain_words(node: NonNull<Self>) -> Option<usize> {
        // SAFETY: the caller's promise.
        let shape = unsafe { (*node.as_ptr()).shape };
        (shape & (shape::ORIGIN | shape::ATTACHED) == 0).then(|| word_count(shape))
    }

    /// Starts loading the heap memory of the key and the value, which dropping them will write.
    #[inline(always)]
    pub(in crate::raw) fn prefetch_for_drop(&self) {
        prefetch_owned(&self.key);
        if self.shape & (shape::ORIGIN | shape::VACANT) == 0 {
            // SAFETY: without those bits the value is inline.
            prefetch_owned(unsafe { self.value.assume_init_ref() });
        }
    }

    /// Drops the node with all that it owns.
    ///
    /// # Safety
    /// No thread can reach the node or its origin any more, and this is done once.
    #[inline(always)]
    pub(in crate::raw) unsafe fn destroy(node: NonNull<Self>, pool: &Pool<T>) {
        // SAFETY: the caller's promise.
        if let Some(origin) = unsafe { Self::origin(node) } {
            // SAFETY: an origin belongs to the last node that took it over.
            unsafe { Self::destroy_shell(origin, pool) };
        }
        // SAFETY: the caller's promise.
        unsafe { Self::destroy_shell(node, pool) };
    }

    /// Drops the node, but not its origin.
    ///
    /// # Safety
    /// No thread can reach the node any more, and this is done once.
    #[inline(always)]
    pub(in crate::raw) unsafe fn destroy_shell(node: NonNull<Self>, pool: &Pool<T>) {
        // SAFETY: the caller's promise.
        let key = unsafe { Self::into_key(node, pool) };
        if needs_drop::<T::Key>() {
            catch_and_log("a key's Drop", || drop(key));
        }
    }

    /// Like [`Self::destroy_shell`], but hands the key back.
    ///
    /// # Safety
    /// The same.
    #[inline(always)]
    pub(in crate::raw) unsafe fn into_key(node: NonNull<Self>, pool: &Pool<T>) -> T::Key {
        // SAFETY: the node is ours alone.
        let shape = unsafe { (*node.as_ptr()).shape };
        if needs_drop::<T::Value>() && shape & (shape::ORIGIN | shape::VACANT) == 0 {
            // SAFETY: without those bits the value is inline, and nothing has dropped it.
            catch_and_log("a value's Drop", || unsafe {
                (*node.as_ptr()).value.assume_init_drop()
            });
        }
        // SAFETY: the node is still allocated.
        if let Some(word) = unsafe { Self::word(node, shape::ATTACHED) } {
            // SAFETY: `create` stored this pointer from `Arc::into_raw`.
            let attachment = unsafe { Arc::from_raw(word.pointer.cast::<T::Attachment>()) };
            drop_attachment(attachment);
        }
        // SAFETY: the key is read once, as the memory is given up next.
        let key = unsafe { (&raw const (*node.as_ptr()).key).read() };
        // SAFETY: the node holds nothing now.
        unsafe { Self::release(node, word_count(shape), pool) };
        key
    }

    /// Gives up the memory of a node with this many extra words, and drops nothing.
    ///
    /// # Safety
    /// No thread can reach the node any more, and this is done once.
    #[inline(always)]
    pub(in crate::raw) unsafe fn release(node: NonNull<Self>, words: usize, pool: &Pool<T>) {
        // SAFETY: the node is still allocated.
        unsafe { &(*node.as_ptr()).canary }.arm();
        // SAFETY: the memory was taken from this map for this many words.
        unsafe { pool.give(node.cast(), words) };
    }
}

#[cold]
fn drop_attachment<A>(attachment: Arc<A>) {
    catch_and_log("a loaded value's Drop", || drop(attachment));
}
