//! Following the list under hazard pointers. Nothing here writes to it: marked and pending
//! nodes are stepped over.

use super::buckets::Directory;
use super::link::{Link, LinkCell, Target};
use super::node::Header;
use super::untyped::Table;
use crate::raw::reclaim::{Hazards, Reach};
use crate::raw::util::prefetch;
use std::hint::select_unpredictable;
use std::ptr::NonNull;

/// A new epoch has begun, so the links that a search has read may lead to freed nodes.
pub(super) struct Outdated;

/// One search's hazard pointers. The last node that it protected stays so until it is dropped.
pub(super) struct Cursor<'m> {
    pub(super) table: &'m Table,
    pub(super) hazards: &'m Hazards,
    /// The epoch in which the search began.
    pub(super) epoch: u64,
}

impl Drop for Cursor<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.hazards.release();
    }
}

impl<'m> Cursor<'m> {
    /// # Safety
    /// The calling thread has acquired `hazards` from its record in `table`, and expects `epoch`.
    /// Before the cursor is used, it has passed a check of the epoch, in a call that lasts as long.
    #[inline(always)]
    pub(super) unsafe fn new(table: &'m Table, hazards: &'m Hazards, epoch: u64) -> Self {
        Self {
            table,
            hazards,
            epoch,
        }
    }

    #[inline(always)]
    pub(super) fn directory(&self) -> &'m Directory {
        // SAFETY: the promise of `new`. No caller keeps this past the cursor.
        unsafe { self.table.buckets.directory() }
    }

    /// With `INLINE` this makes no call, and always fails where readers need a fence.
    #[inline(always)]
    pub(super) fn check<const INLINE: bool>(&self) -> Result<(), Outdated> {
        let epoch = &self.table.reclaimer.epoch;
        let is_current = if INLINE {
            epoch.is_surely_current(self.epoch)
        } else {
            epoch.is_current(self.epoch)
        };
        if is_current { Ok(()) } else { Err(Outdated) }
    }

    /// Begins a new search in the current epoch. Nodes that are protected stay so.
    #[inline(always)]
    pub(super) fn renew(&mut self) {
        self.epoch = self.table.reclaimer.renew();
    }

    /// Protects `node` in place of the last one.
    ///
    /// # Safety
    /// This search has reached the node, and does not use the result after protecting another.
    #[inline(always)]
    pub(super) unsafe fn protect<'a, const INLINE: bool>(
        &self,
        node: NonNull<Header>,
        reach: Reach,
    ) -> Result<&'a Header, Outdated> {
        self.hazards.set_current(node, reach);
        self.check::<INLINE>()?;
        // SAFETY: the node was linked during this epoch, and is named before the next (rule 4).
        Ok(unsafe { Header::of(node) })
    }

    /// # Safety
    /// This search has read a link to the bucket at `position`.
    #[inline(always)]
    pub(super) unsafe fn bucket<const INLINE: bool>(
        &self,
        position: u64,
    ) -> Result<&'m LinkCell, Outdated> {
        let directory = self.directory();
        self.check::<INLINE>()?;
        // SAFETY: an epoch begins between the unlinking of a level's buckets and its removal.
        Ok(unsafe { directory.at(position as u32) })
    }

    /// The link of `header`, which is protected, for going on after user code has run. That code
    /// may begin an epoch each time, so starting again for that alone could go on for ever.
    #[inline(always)]
    pub(super) fn resume(&mut self, header: &Header, link: Link) -> Result<Link, Outdated> {
        if self.check::<false>().is_ok() {
            return Ok(link);
        }
        self.renew();
        Some(Link::load(&header.next))
            .filter(|link| !link.is_marked())
            .ok_or(Outdated)
    }

    /// The node of this hash that `matches`, which is shown protected nodes only.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn try_find<const INLINE: bool>(
        &mut self,
        hash: u32,
        reach: Reach,
        matches: &mut impl FnMut(NonNull<Header>) -> bool,
    ) -> Result<Option<NonNull<Header>>, Outdated> {
        let directory = self.directory();
        let mut link = Link::load(directory.of(hash));
        if let Some(first) = link.first_node() {
            // SAFETY: here and below, each header is done with before the next is protected.
            let header = unsafe { self.protect::<INLINE>(first, reach) }?;
            // No branch chooses between the first two nodes. A wrong guess would throw away the
            // work that the processor has begun on the caller's next lookups.
            link = select_unpredictable(
                header.hash < hash,
                Link::load(&header.next),
                Link::to_node(first),
            );
            if let Some(node) = link.next_node() {
                // SAFETY: as above.
                let header = unsafe { self.protect::<INLINE>(node, reach) }?;
                if header.hash == hash {
                    link = Link::load(&header.next);
                    if link.is_entry() {
                        if matches(node) {
                            return Ok(Some(node));
                        }
                        link = self.resume(header, link)?;
                    }
                }
            }
        } else if !link.is_ready() {
            crate::hint::cold_path();
            link = directory.start(hash).1;
        }
        crate::hint::cold_path();
        loop {
            match link.target() {
                Target::Node(node) => {
                    // SAFETY: as above.
                    let header = unsafe { self.protect::<INLINE>(node, reach) }?;
                    if header.hash > hash {
                        return Ok(None);
                    }
                    link = Link::load(&header.next);
                    if header.hash == hash && link.is_entry() {
                        if matches(node) {
                            return Ok(Some(node));
                        }
                        link = self.resume(header, link)?;
                    }
                }
                Target::Bucket(_) if link.ends_search_for(hash) => return Ok(None),
                Target::Bucket(position) => {
                    crate::hint::cold_path();
                    // SAFETY: the link was just read.
                    link = Link::load(unsafe { self.bucket::<INLINE>(position) }?);
                }
            }
        }
    }

    /// [`Self::try_find`], until it is not outdated.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn find(
        &mut self,
        hash: u32,
        reach: Reach,
        mut matches: impl FnMut(NonNull<Header>) -> bool,
    ) -> Option<NonNull<Header>> {
        loop {
            match self.try_find::<false>(hash, reach, &mut matches) {
                Ok(found) => return found,
                Err(Outdated) => {
                    crate::hint::cold_path();
                    self.renew();
                }
            }
        }
    }

    /// Starts loading what searches for up to `N` hashes will read. All take one step before any
    /// takes the next, so their cache misses overlap.
    #[inline]
    pub(super) fn prefetch_searches<const N: usize>(&mut self, hashes: &[u32]) {
        let (hashes, directory) = (&hashes[..hashes.len().min(N)], self.directory());
        let mut cells = [directory.of(0); N];
        for (cell, &hash) in cells.iter_mut().zip(hashes) {
            *cell = directory.of(hash);
            prefetch(*cell);
        }
        let mut links = [Link::END; N];
        for (link, cell) in links.iter_mut().zip(&cells[..hashes.len()]) {
            *link = Link::load(cell);
            prefetch(link.raw());
        }
        for (link, &hash) in links.iter().zip(hashes) {
            // SAFETY: the link was read in this search, and the header is used only here.
            let protect = |first| unsafe { self.protect::<true>(first, Reach::Header) };
            if let Some(Ok(header)) = link.first_node().map(protect) {
                // No branch here depends on the node, which may still be on its way.
                let next = Link::load(&header.next);
                prefetch(select_unpredictable(header.hash < hash, next, *link).raw());
            }
        }
    }
}
