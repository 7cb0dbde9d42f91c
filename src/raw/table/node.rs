//! A node's memory: only the extra words that it needs, a 16-byte header, the key and the value.
//!
//! A node's address is that of its header. The extra words lie before it, the first nearest, so
//! that they are found without knowing the types of the key and the value.

use crate::raw::util::canary::Canary;
use crate::sync::{AtomicI64, AtomicPtr, AtomicU8, Relaxed};
use std::alloc::Layout;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;

/// A node's layout flags: which extra words it has, in this order, and two that take no word.
pub(super) mod flag {
    pub(in super::super) const DEADLINE: u8 = 1;
    /// The weight, and the owner's generation.
    pub(in super::super) const WEIGHT: u8 = 1 << 1;
    pub(in super::super) const OWNER: u8 = 1 << 2;
    pub(in super::super) const HARD_DEADLINE: u8 = 1 << 3;
    /// The value lives in an earlier node.
    pub(in super::super) const SHARED_VALUE: u8 = 1 << 4;
    pub(in super::super) const ATTACHMENT: u8 = 1 << 5;
    pub(in super::super) const PINNED: u8 = 1 << 6;
    /// There is no value.
    pub(in super::super) const PLACEHOLDER: u8 = 1 << 7;
}

/// What the `indexed` byte says while a node is pending. Changes to it are `SeqCst`.
pub(super) mod pending_state {
    /// Another thread has compared the key, and may be waiting for the value.
    pub(in super::super) const OBSERVED: u8 = 2;
    /// The node is marked, and its key may have been dropped.
    pub(in super::super) const CLOSED: u8 = 4;
}

pub(crate) const MAX_WORDS: usize = 6;

/// The number of extra words for each combination of the flags that take one.
const WORD_COUNTS: [u8; 64] = {
    let mut counts = [0; 64];
    let mut flags = 0;
    while flags < counts.len() {
        counts[flags] = flags.count_ones() as u8;
        flags += 1;
    }
    counts
};

#[inline(always)]
pub(super) fn word_count(flags: u8) -> usize {
    let count = usize::from(WORD_COUNTS[usize::from(flags) % WORD_COUNTS.len()]);
    // SAFETY: six flags take a word.
    unsafe { std::hint::assert_unchecked(count <= MAX_WORDS) };
    count
}

/// The number of extra words of a node that neither shares a value nor has an attachment.
#[inline(always)]
pub(crate) fn plain_words(flags: u8) -> Option<usize> {
    match flags {
        0 | flag::DEADLINE => Some(flags.into()),
        _ => (flags & (flag::SHARED_VALUE | flag::ATTACHMENT) == 0).then(|| word_count(flags)),
    }
}

/// The account that an entry is charged to, and what tells the entry from others of its hash there.
#[derive(Clone, Copy, Default, PartialEq, Debug)]
pub(crate) struct Owner {
    pub(crate) account: u64,
    pub(crate) generation: u32,
}

/// What the engine records with an entry. The core only stores these.
#[derive(Clone, Copy)]
pub(crate) struct Attributes {
    pub(crate) weight: u32,
    pub(crate) pinned: bool,
    /// The first value of a word that may change later.
    pub(crate) deadline: Option<i64>,
    /// How far that word may be moved.
    pub(crate) hard_deadline: Option<i64>,
    pub(crate) owner: Option<Owner>,
}

impl Attributes {
    /// Needs no extra word.
    pub(crate) const NONE: Self = Self {
        weight: 1,
        pinned: false,
        deadline: None,
        hard_deadline: None,
        owner: None,
    };

    /// How many extra words they take.
    pub(crate) fn words(&self) -> usize {
        word_count(self.flags())
    }

    /// Which extra words they take.
    #[inline(always)]
    pub(crate) fn shape(&self) -> Shape {
        Shape(self.flags() & !flag::PINNED)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn flags(&self) -> u8 {
        let Self {
            weight,
            pinned,
            deadline,
            hard_deadline,
            owner,
        } = self;
        let flag = |present: bool, flag: u8| if present { flag } else { 0 };
        flag(deadline.is_some(), flag::DEADLINE)
            | flag(*weight != 1 || owner.is_some(), flag::WEIGHT)
            | flag(owner.is_some(), flag::OWNER)
            | flag(hard_deadline.is_some(), flag::HARD_DEADLINE)
            | flag(*pinned, flag::PINNED)
    }
}

/// Which extra words a node has.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Shape(pub(super) u8);

impl Shape {
    /// What a server's entries mostly have: a deadline, a weight, and perhaps an owner. Code that
    /// has tested for this finds the words at fixed places.
    #[inline(always)]
    pub(crate) fn usual(has_owner: bool) -> Self {
        Self(flag::DEADLINE | flag::WEIGHT | if has_owner { flag::OWNER } else { 0 })
    }
}

/// A [`Shape`] that threads share, and that only gains words. `Relaxed`: it is a hint.
pub(crate) struct SharedShape(std::sync::atomic::AtomicU8);

impl SharedShape {
    pub(crate) fn new(shape: Shape) -> Self {
        Self(shape.0.into())
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> Shape {
        Shape(self.0.load(Relaxed))
    }

    /// Adds the words for a weight and for a deadline, if `shape` has them.
    pub(crate) fn widen(&self, shape: Shape) {
        let missing = shape.0 & (flag::WEIGHT | flag::DEADLINE) & !self.get().0;
        if missing != 0 {
            self.0.fetch_or(missing, Relaxed);
        }
    }
}

#[repr(C, align(8))]
pub(super) union Word {
    pub(super) deadline: ManuallyDrop<AtomicI64>,
    pub(super) bits: u64,
    pub(super) pointer: *const (),
}

/// Aligned so that a link has three bits for flags.
#[repr(C, align(8))]
pub(crate) struct Header {
    pub(super) next: AtomicPtr<()>,
    pub(super) hash: u32,
    pub(in crate::raw) flags: u8,
    pub(super) freq: AtomicU8,
    pub(super) queue: AtomicU8,
    pub(super) indexed: AtomicU8,
    /// For the node's memory, and for its key and value.
    pub(super) canary: Canary,
    pub(super) contents_canary: Canary,
}

impl Header {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn new(hash: u32, flags: u8) -> Self {
        Self {
            next: AtomicPtr::default(),
            hash,
            flags,
            freq: AtomicU8::new(0),
            queue: AtomicU8::new(0),
            indexed: AtomicU8::new(0),
            canary: Canary::new(),
            contents_canary: Canary::new(),
        }
    }

    /// # Safety
    /// The node is not freed during `'a`.
    #[inline(always)]
    pub(in crate::raw) unsafe fn of<'a>(node: NonNull<Self>) -> &'a Self {
        // SAFETY: the caller's promise.
        let header = unsafe { node.as_ref() };
        header.canary.touch();
        header
    }

    /// Where the word of `flag` is in a node with these `flags`, if it has one.
    ///
    /// # Safety
    /// The node was allocated for `flags`.
    #[inline(always)]
    pub(super) unsafe fn place(node: NonNull<Self>, flags: u8, flag: u8) -> Option<NonNull<Word>> {
        let earlier = match flag {
            flag::DEADLINE => 0,
            flag::WEIGHT => usize::from(flags & flag::DEADLINE),
            _ => word_count(flags & (flag - 1)),
        };
        // SAFETY: the node has one word for each flag, in the order of the flags.
        (flags & flag != 0).then(|| unsafe { node.cast::<Word>().sub(earlier + 1) })
    }

    /// # Safety
    /// The node has these `flags`, is not pending, and is not freed during `'a`.
    #[inline(always)]
    pub(super) unsafe fn word<'a>(node: NonNull<Self>, flags: u8, flag: u8) -> Option<&'a Word> {
        // SAFETY: the caller's promise. In a model, this checks it.
        unsafe { Self::of(node) };
        // SAFETY: the caller's promise; the words are written before the node has a value.
        unsafe { Some(Self::place(node, flags, flag)?.as_ref()) }
    }

    /// # Safety
    /// The node was allocated for `flags`, and no other thread reads its words.
    #[inline(always)]
    pub(super) unsafe fn write_word(
        node: NonNull<Self>,
        flags: u8,
        flag: u8,
        word: impl FnOnce() -> Word,
    ) {
        // SAFETY: the caller's promise.
        if let Some(place) = unsafe { Self::place(node, flags, flag) } {
            // SAFETY: the caller's promise.
            unsafe { place.write(word()) };
        }
    }

    /// # Safety
    /// As for [`Self::write_word`].
    #[inline(always)]
    pub(super) unsafe fn write_weight_and_owner(
        node: NonNull<Self>,
        flags: u8,
        weight: u32,
        owner: Owner,
    ) {
        let bits = u64::from(owner.generation) << 32 | u64::from(weight);
        // SAFETY: the caller's promise.
        unsafe { Self::write_word(node, flags, flag::WEIGHT, || Word { bits }) };
        // SAFETY: the caller's promise.
        unsafe {
            Self::write_word(node, flags, flag::OWNER, || Word {
                bits: owner.account,
            })
        };
    }

    /// # Safety
    /// As for [`Self::write_word`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) unsafe fn write_attributes(node: NonNull<Self>, flags: u8, attributes: &Attributes) {
        let Attributes {
            weight,
            pinned: _,
            deadline,
            hard_deadline,
            owner,
        } = *attributes;
        let deadline = || Word {
            deadline: ManuallyDrop::new(AtomicI64::new(deadline.unwrap_or(0))),
        };
        let hard_deadline = || Word {
            bits: hard_deadline.unwrap_or(0) as u64,
        };
        // SAFETY: the caller's promise.
        unsafe { Self::write_word(node, flags, flag::DEADLINE, deadline) };
        // SAFETY: the caller's promise.
        unsafe { Self::write_weight_and_owner(node, flags, weight, owner.unwrap_or_default()) };
        // SAFETY: the caller's promise.
        unsafe { Self::write_word(node, flags, flag::HARD_DEADLINE, hard_deadline) };
    }

    /// # Safety
    /// As for [`Self::word`].
    #[inline(always)]
    pub(crate) unsafe fn weight(node: NonNull<Self>, flags: u8) -> u32 {
        // SAFETY: the caller's promise; this word was written as bits.
        unsafe { Self::word(node, flags, flag::WEIGHT).map_or(1, |word| word.bits as u32) }
    }

    /// Ends the node's life, and returns the number of extra words that its memory has.
    ///
    /// # Safety
    /// The node is still allocated.
    #[inline(always)]
    pub(crate) unsafe fn end(node: NonNull<Self>) -> usize {
        // SAFETY: the caller's promise.
        let header = unsafe { node.as_ref() };
        header.canary.arm();
        word_count(header.flags)
    }
}

/// The size and alignment of a header with its key and value.
#[derive(Clone, Copy)]
pub(crate) struct NodeLayout(pub(super) Layout);

impl NodeLayout {
    pub(crate) fn size(self) -> usize {
        self.0.size()
    }

    /// The layout of a node with this many extra words, and the offset of its header.
    pub(crate) fn with_words(self, words: usize) -> (Layout, usize) {
        let offset = (words * size_of::<Word>()).next_multiple_of(self.0.align());
        let layout = Layout::from_size_align(offset + self.size(), self.0.align());
        (layout.expect("a node fits the address space"), offset)
    }
}

/// What untyped code needs to know of a map's keys and values.
#[derive(Clone, Copy)]
pub(crate) struct NodeType {
    pub(crate) layout: NodeLayout,
    pub(crate) needs_drop: bool,
    /// Drops the key, the value and the attachment of a node whose contents nobody uses any more.
    /// If it was the last to share a value, it returns the node of that, which the caller now owns.
    pub(crate) drop_contents: unsafe fn(NonNull<Header>) -> Option<NonNull<Header>>,
    /// The same for nodes that each have a value of their own, and no attachment.
    pub(crate) drop_all: unsafe fn(&[NonNull<Header>]),
}
