//! What only some caches do for each entry that they link: those whose policy compares entries,
//! and those with pins, weightless entries, floors or fair shares.

use super::room::Room;
use crate::engine::parts::Parts;
use crate::engine::txn::WriteTxn;
use crate::raw::Entry;

/// For `new`, which has been linked in place of `old` and has yet to get its room. Returns whether
/// its authority has made that room out of its own fair share.
#[inline(always)]
pub(super) fn on_link(
    parts: &Parts,
    txn: &WriteTxn<'_>,
    new: Entry<'_>,
    old: Option<Entry<'_>>,
    was_fresh: bool,
) -> bool {
    let is_unevictable = |entry: Entry<'_>| !entry.is_evictable();
    (parts.policy.watches_links() || is_unevictable(new) || old.is_some_and(is_unevictable))
        && watch(parts, txn, new, old, was_fresh)
}

#[cold]
#[inline(never)]
fn watch(
    parts: &Parts,
    txn: &WriteTxn<'_>,
    new: Entry<'_>,
    old: Option<Entry<'_>>,
    was_fresh: bool,
) -> bool {
    let cx = txn.cx;
    let was_evictable = old.map(Entry::is_evictable);
    (cx.capacity())
        .add_unevictable(i64::from(!new.is_evictable()) - i64::from(was_evictable == Some(false)));
    (parts.policy).on_link(cx, new, !(was_fresh && was_evictable == Some(true)));
    parts.update_summary(cx, 1, false);
    Room::make_fairly_for(parts, txn, new)
}
