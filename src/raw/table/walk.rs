//! Visiting the entries of a range of hashes, in order.

use super::entry::Entry;
use super::link::{Link, Target};
use super::node::Header;
use super::search::{Cursor, Outdated};
use super::untyped::HashRange;
use crate::raw::reclaim::Reach;
use std::ptr::NonNull;

/// Each entry that stays in the table throughout is seen, or a successor of it. If an epoch begins
/// meanwhile, the entries of one hash may be seen again.
pub(crate) struct Walk<'g> {
    pub(super) cursor: Cursor<'g>,
    /// Read together with the mark of the entry last seen, so it skips that entry's successor.
    link: Link,
    /// From the hash of the entry last seen.
    rest: HashRange,
}

impl<'g> Walk<'g> {
    #[inline]
    pub(super) fn new(cursor: Cursor<'g>, range: HashRange) -> Self {
        let link = cursor.directory().start(range.start as u32).1;
        // The list's last link must end the walk.
        let end = range.end.min(HashRange::ALL.end);
        Self {
            cursor,
            link,
            rest: HashRange { end, ..range },
        }
    }

    /// The next node that is `PENDING`, or that is not. It is protected until the next call.
    #[inline]
    pub(super) fn try_next<const PENDING: bool>(
        &mut self,
        reach: Reach,
    ) -> Result<Option<NonNull<Header>>, Outdated> {
        loop {
            match self.link.target() {
                Target::Node(node) => {
                    // SAFETY: this search read the link, and the header is used only here.
                    let header = unsafe { self.cursor.protect::<false>(node, reach) }?;
                    let hash = u64::from(header.hash);
                    if hash >= self.rest.end {
                        return Ok(None);
                    }
                    self.link = Link::load(&header.next);
                    if hash >= self.rest.start
                        && !self.link.is_marked()
                        && self.link.is_pending() == PENDING
                    {
                        self.rest.start = hash;
                        return Ok(Some(node));
                    }
                }
                Target::Bucket(position) if position >= self.rest.end => {
                    return Ok(None);
                }
                Target::Bucket(position) => {
                    // SAFETY: this search read the link.
                    self.link = Link::load(unsafe { self.cursor.bucket::<false>(position) }?);
                }
            }
        }
    }

    pub(super) fn end_after(&mut self, hash: u32) {
        self.rest.end = u64::from(hash) + 1;
    }

    /// Goes back to the first entry of the hash last seen, in the current epoch.
    #[inline(always)]
    pub(super) fn restart(&mut self) {
        crate::hint::cold_path();
        self.cursor.renew();
        self.link = self.cursor.directory().start(self.rest.start as u32).1;
    }

    /// The next entry. This is no iterator, since an entry is protected only until the next.
    #[inline]
    pub(crate) fn next_entry(&mut self) -> Option<Entry<'_>> {
        loop {
            match self.try_next::<false>(Reach::Header) {
                // SAFETY: the cursor protects it for as long as `self` is borrowed.
                Ok(node) => return node.map(|node| unsafe { Entry::new(node) }),
                Err(Outdated) => self.restart(),
            }
        }
    }

    /// The first result of `choose` that is not `None`.
    #[inline]
    pub(crate) fn find_map<R>(
        mut self,
        mut choose: impl FnMut(Entry<'_>) -> Option<R>,
    ) -> Option<R> {
        loop {
            if let Some(chosen) = choose(self.next_entry()?) {
                return Some(chosen);
            }
        }
    }
}
