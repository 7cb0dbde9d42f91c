//! Dropping and freeing retired nodes, or leaving them with the threads that still name them.

use super::call::Call;
use super::handoff::Handoffs;
use super::hazard::Reach;
use super::lent::Lent;
use super::limbo::Limbo;
use super::local::Local;
use super::retired::Retired;
use crate::raw::table::node::Header;
use crate::raw::util::hash_address;
use crate::sync::{CHECKING, Relaxed, SeqCst, fence};
use std::cell::Cell;
use std::ptr::NonNull;

/// Nodes with destructors are claimed this many at a time. What they free then fits the
/// allocator's cache for the thread, and serves the caller's next keys and values.
pub(super) const DROPPED_TOGETHER: usize = if CHECKING { 1 } else { 7 };
const FREED_TOGETHER: usize = if CHECKING { 1 } else { 128 };

/// What names a node.
#[derive(Clone, Copy)]
enum Holder<'m> {
    Call(&'m Local, Reach),
    View(&'m Lent),
}

/// The threads that may still name nodes which no search can reach any more.
#[derive(Default)]
pub(super) struct Holders<'m> {
    locals: Vec<&'m Local>,
    /// A Bloom filter of the addresses that they name.
    filter: [u64; 4],
}

impl<'m> Holders<'m> {
    fn filter_bit(address: usize) -> (usize, u64) {
        let hash = hash_address(address) >> 24;
        (hash as usize / 64, 1 << (hash % 64))
    }

    pub(super) fn add(&mut self, local: &'m Local) {
        let mut note = |address| {
            let (word, bit) = Self::filter_bit(address);
            self.filter[word] |= bit;
        };
        local.for_each_hazard(|address, _| note(address));
        let lists_all = (local.views()).all(|lent| {
            lent.few_addresses()
                .map(|all| all.for_each(&mut note))
                .is_some()
        });
        if !lists_all {
            self.filter = [u64::MAX; 4];
        }
        self.locals.push(local);
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.locals.is_empty()
    }

    #[inline]
    fn may_name(&self, retired: Retired) -> bool {
        let (word, bit) = Self::filter_bit(retired.node().addr().get());
        self.filter[word] & bit != 0
    }

    /// One that needs the whole node if there is any, and else one that needs its header.
    fn find(&self, retired: Retired) -> Option<Holder<'m>> {
        let address = retired.node().addr().get();
        let mut of_header = None;
        for &local in &self.locals {
            match reach_of(local, address) {
                Some(Reach::Whole) => return Some(Holder::Call(local, Reach::Whole)),
                Some(Reach::Header) => of_header = Some(Holder::Call(local, Reach::Header)),
                None => {}
            }
            if let Some(lent) = local.views().find(|lent| lent.contains(address)) {
                return Some(Holder::View(lent));
            }
        }
        of_header
    }
}

fn reach_of(local: &Local, address: usize) -> Option<Reach> {
    let mut found = None;
    local.for_each_hazard(|named, reach| {
        if named == address && found != Some(Reach::Whole) {
            found = Some(reach);
        }
    });
    found
}

/// Frees the nodes of `limbo` before `end`.
///
/// # Safety
/// The limbo is of the call's map, and only `holders` can still name those nodes.
#[inline(never)]
pub(super) unsafe fn free_limbo(call: Call<'_>, limbo: &Limbo, end: u64, holders: &Holders<'_>) {
    while limbo.head() < end {
        // SAFETY: the caller's promise.
        if !(holders.is_empty() && unsafe { free_alike(call, limbo, end) }) {
            // SAFETY: the caller's promise.
            unsafe { free_each(call, limbo, end, holders) };
        }
    }
}

/// Frees one claim of the nodes before `end`.
///
/// # Safety
/// The limbo is of the call's map, and no thread can name those nodes.
#[inline(always)]
pub(super) unsafe fn free_some(call: Call<'_>, limbo: &Limbo, end: u64) {
    // SAFETY: the caller's promise.
    if !unsafe { free_alike(call, limbo, end) } {
        // SAFETY: the caller's promise.
        unsafe { free_each(call, limbo, end, &Holders::default()) };
    }
}

/// Frees one claim of nodes, of any kinds.
///
/// # Safety
/// As for [`free_limbo`].
#[inline(never)]
unsafe fn free_each(call: Call<'_>, limbo: &Limbo, end: u64, holders: &Holders<'_>) {
    let (mut buffer, mut weight) = ([Retired::NONE; DROPPED_TOGETHER], 0);
    for &retired in limbo.claim(end, &mut buffer) {
        match holders.may_name(retired) {
            // SAFETY: the caller's promise.
            true => unsafe { free(call, retired, holders) },
            // SAFETY: the caller's promise, and none of the holders names it.
            false => unsafe { destroy(call, retired) },
        }
        weight += u64::from(retired.weight);
    }
    limbo.count_freed(weight, std::ptr::eq(limbo, &call.writer.limbo));
}

/// The usual case: frees one claim of nodes that have one size, and own only their keys and values.
/// Plain data is not even read. Returns false if it has freed none.
///
/// # Safety
/// As for [`free_some`].
#[cfg_attr(not(debug_assertions), inline(always))]
unsafe fn free_alike(call: Call<'_>, limbo: &Limbo, end: u64) -> bool {
    let (head, node_type) = (limbo.head(), &call.reclaimer.node_type);
    let most = match node_type.needs_drop {
        true => DROPPED_TOGETHER,
        false => FREED_TOGETHER,
    };
    let most = most.min(end.saturating_sub(head) as usize);
    let Some(words) = limbo.peek(head, most).next().and_then(Retired::plain_words) else {
        return false;
    };
    let (weight, tags) = (Cell::new(0), Cell::new(0));
    let nodes = limbo.peek(head, most).map(|retired| {
        let node = retired.tagged.wrapping_byte_sub(words);
        weight.set(weight.get() + u64::from(retired.weight));
        tags.set(tags.get() | node.addr());
        // SAFETY: the address is within a few bytes of a node's.
        unsafe { NonNull::new_unchecked(node) }
    });
    let count = nodes.len();
    // Only where the tag was `words` is the address now aligned.
    let claim = || tags.get() % align_of::<Header>() == 0 && limbo.try_claim(head, count);
    let depot = &call.reclaimer.depot;
    if node_type.needs_drop || CHECKING {
        let mut buffer = [NonNull::dangling(); DROPPED_TOGETHER];
        (buffer.iter_mut().zip(nodes)).for_each(|(place, node)| *place = node);
        let nodes = &buffer[..count];
        if !claim() {
            return false;
        }
        // SAFETY: the caller's promise, the tags, and the claim.
        unsafe { (node_type.drop_all)(nodes) };
        // SAFETY: they hold nothing now.
        unsafe { call.deallocate_all(nodes, words) };
    } else {
        let (magazines, nodes) = (call.magazines(), nodes.map(NonNull::cast));
        // SAFETY: the caller's promise, the tags, and the claim.
        if !unsafe { magazines.give_all_if(depot, nodes, words, claim) } {
            return false;
        }
    }
    limbo.count_freed(weight.get(), std::ptr::eq(limbo, &call.writer.limbo));
    true
}

/// # Safety
/// The node is of the call's map, and no thread uses its key or value.
#[inline(always)]
unsafe fn drop_contents(call: Call<'_>, retired: Retired) {
    if retired.is_emptied() {
        return;
    }
    let drop_contents = call.reclaimer.node_type.drop_contents;
    // SAFETY: the caller's promise.
    if let Some(value_node) = unsafe { drop_contents(retired.node()) } {
        // SAFETY: the last node that shared its value has given it to us. It was unlinked before.
        unsafe { call.retire(value_node) };
    }
}

/// # Safety
/// The node is of the call's map, and no thread can reach it.
#[inline(always)]
unsafe fn destroy(call: Call<'_>, retired: Retired) {
    // SAFETY: the caller's promise.
    unsafe { drop_contents(call, retired) };
    // SAFETY: it holds nothing now.
    unsafe { call.deallocate(retired.node()) };
}

/// Frees the node, or as much of it as no thread names, and hands off the rest.
///
/// # Safety
/// The node is of the call's map, and only `holders` can still name it.
#[inline(never)]
pub(super) unsafe fn free(call: Call<'_>, mut retired: Retired, holders: &Holders<'_>) {
    let address = retired.node().addr().get();
    while let Some(holder) = holders.find(retired) {
        if let Holder::Call(_, Reach::Header) = holder {
            // SAFETY: no holder needs the whole node.
            unsafe { drop_contents(call, retired) };
            retired = retired.emptied();
        }
        count_handoff(call, retired, 1);
        let handoff = match holder {
            Holder::Call(local, _) => local.handoffs.push(retired),
            Holder::View(lent) => lent.handoffs.push(retired),
        };
        // Pairs with the fence in `acknowledge`, which a holder passes after it lets go: either
        // it finds the hand-off, or we find that it has let go.
        fence(SeqCst);
        let still_holds = match holder {
            Holder::Call(local, reach) => reach_of(local, address) == Some(reach),
            Holder::View(lent) => lent.contains(address),
        };
        if still_holds || handoff.take().is_none() {
            return;
        }
        count_handoff(call, retired, -1);
    }
    // SAFETY: the caller's promise, and none of the holders names it.
    unsafe { destroy(call, retired) };
}

/// Frees `handed_off` nodes, or hands them to their next holders.
///
/// # Safety
/// They are of the call's map, and `holders` was gathered after they were taken.
pub(super) unsafe fn free_handed_off(
    call: Call<'_>,
    handed_off: Vec<Retired>,
    holders: &Holders<'_>,
) {
    for retired in handed_off {
        // SAFETY: the caller's promise.
        unsafe { free(call, retired, holders) };
        count_handoff(call, retired, -1);
    }
}

fn count_handoff(call: Call<'_>, retired: Retired, sign: i64) {
    let [nodes, weight] = &call.reclaimer.handed_off;
    nodes.fetch_add(sign as u64, Relaxed);
    weight.fetch_add((sign * i64::from(retired.weight)) as u64, Relaxed);
}

/// The hand-offs that the thread of `local` should look at again: all but those of views that lend.
pub(super) fn due_handoffs(local: &Local) -> impl Iterator<Item = &Handoffs> {
    let cleared = local.views().filter(|lent| lent.is_empty());
    let all = std::iter::once(&local.handoffs).chain(cleared.map(|lent| &lent.handoffs));
    all.filter(|handoffs| !handoffs.is_empty())
}
