//! Dropping and freeing retired nodes, or leaving them with the threads that still name them.

use super::call::Call;
use super::handoff::Handoffs;
use super::hazard::Reach;
use super::lent::Lent;
use super::limbo::Limbo;
use super::local::Local;
use super::retired::Retired;
use crate::sync::{CHECKING, Relaxed, SeqCst, fence};

/// Nodes with destructors are claimed this many at a time. What they free then fits the
/// allocator's cache for the thread, and serves the caller's next keys and values.
pub(super) const DROPPED_TOGETHER: usize = if CHECKING { 1 } else { 4 };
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
        let hash = (address as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 56;
        (hash as usize / 64, 1 << (hash % 64))
    }

    pub(super) fn add(&mut self, local: &'m Local) {
        let mut note = |address| {
            let (word, bit) = Self::filter_bit(address);
            self.filter[word] |= bit;
        };
        local.hazards.for_each(|address, _| note(address));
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

    /// One that needs the whole node if there is any, and else one that needs its header.
    fn find(&self, retired: Retired) -> Option<Holder<'m>> {
        let address = retired.node().addr().get();
        let (word, bit) = Self::filter_bit(address);
        if self.filter[word] & bit == 0 {
            return None;
        }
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
    local.hazards.for_each(|named, reach| {
        if named == address && found != Some(Reach::Whole) {
            found = Some(reach);
        }
    });
    found
}

/// Frees the nodes of `limbo` before `end`, or at most one claim of them if `once`.
///
/// # Safety
/// The limbo is of the call's map, and only `holders` can still name those nodes.
#[inline(always)]
pub(super) unsafe fn free_limbo(
    call: &Call<'_>,
    limbo: &Limbo,
    end: u64,
    holders: &Holders<'_>,
    once: bool,
) {
    let count_as_freed = |nodes: &[Retired]| {
        let weight = nodes.iter().map(|node| u64::from(node.weight)).sum();
        match std::ptr::eq(limbo, &call.writer.limbo) {
            true => _ = limbo.freed_by_owner.add(weight),
            false => _ = limbo.freed_by_others.fetch_add(weight, Relaxed),
        }
    };
    let node_type = &call.visit.reclaimer.node_type;
    if node_type.needs_drop || !holders.is_empty() {
        let mut buffer = [Retired::NONE; DROPPED_TOGETHER];
        while let nodes @ [_, ..] = limbo.claim(end, &mut buffer) {
            if holders.is_empty() {
                // SAFETY: the nodes are ours.
                nodes
                    .iter()
                    .for_each(|node| unsafe { (node_type.prefetch_contents)(node.node()) });
                // SAFETY: the caller's promise.
                nodes
                    .iter()
                    .for_each(|&node| unsafe { destroy(call, node) });
            } else {
                // SAFETY: the caller's promise.
                nodes
                    .iter()
                    .for_each(|&node| unsafe { free(call, node, holders) });
            }
            count_as_freed(nodes);
            if once {
                return;
            }
        }
        return;
    }
    let mut buffer = [Retired::NONE; FREED_TOGETHER];
    while let nodes @ [_, ..] = limbo.claim(end, &mut buffer) {
        // SAFETY: the caller's promise; the keys and values are plain data.
        unsafe { destroy_plain(call, nodes) };
        count_as_freed(nodes);
    }
}

/// Plain data of one size, the usual case, goes to the magazines in one copy.
///
/// # Safety
/// As for [`destroy`], and neither keys nor values need a drop.
unsafe fn destroy_plain(call: &Call<'_>, nodes: &[Retired]) {
    let first = nodes[0];
    let differences = (nodes.iter()).fold(0, |bits, node| {
        bits | (node.tagged.addr() ^ first.tagged.addr())
    });
    match first
        .plain_words()
        .filter(|_| differences % 8 == 0 && !CHECKING)
    {
        Some(words) => {
            let memory = nodes.iter().map(|node| node.node().cast());
            // SAFETY: the caller's promise; equal low bits mean equal numbers of words.
            unsafe {
                call.magazines()
                    .give_all(&call.visit.reclaimer.depot, memory, words)
            }
        }
        // SAFETY: the caller's promise.
        None => nodes
            .iter()
            .for_each(|&node| unsafe { destroy(call, node) }),
    }
}

/// # Safety
/// The node is of the call's map, and no thread uses its key or value.
#[inline(always)]
unsafe fn drop_contents(call: &Call<'_>, retired: Retired) {
    if retired.is_emptied() {
        return;
    }
    // SAFETY: the caller's promise.
    if let Some(value_node) =
        unsafe { (call.visit.reclaimer.node_type.drop_contents)(retired.node()) }
    {
        // SAFETY: the last node that shared its value has given it to us. It was unlinked before.
        unsafe { call.retire(value_node) };
    }
}

/// # Safety
/// The node is of the call's map, and no thread can reach it.
#[inline(always)]
unsafe fn destroy(call: &Call<'_>, retired: Retired) {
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
pub(super) unsafe fn free(call: &Call<'_>, mut retired: Retired, holders: &Holders<'_>) {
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
    call: &Call<'_>,
    handed_off: Vec<Retired>,
    holders: &Holders<'_>,
) {
    for retired in handed_off {
        // SAFETY: the caller's promise.
        unsafe { free(call, retired, holders) };
        count_handoff(call, retired, -1);
    }
}

fn count_handoff(call: &Call<'_>, retired: Retired, sign: i64) {
    let [nodes, weight] = &call.visit.reclaimer.handed_off;
    nodes.fetch_add(sign as u64, Relaxed);
    weight.fetch_add((sign * i64::from(retired.weight)) as u64, Relaxed);
}

/// The hand-offs that the thread of `local` should look at again: all but those of views that lend.
pub(super) fn due_handoffs(local: &Local) -> impl Iterator<Item = &Handoffs> {
    let cleared = local.views().filter(|lent| lent.is_empty());
    let all = std::iter::once(&local.handoffs).chain(cleared.map(|lent| &lent.handoffs));
    all.filter(|handoffs| !handoffs.is_empty())
}
