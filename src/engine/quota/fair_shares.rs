//! Fair shares: in a full cache, the authorities that hold the most give way first.
//!
//! The policy still chooses the victim, as long as that belongs to an authority which holds about
//! as much as any. Otherwise the heaviest gives up an entry from its own queue. Nothing here is
//! exact: the heaviest is the heaviest that writes and samples have met. So atomics are `Relaxed`.

use super::accounts::{AccountHandle, AccountRef, Accounts};
use super::floors::Floors;
use crate::engine::eviction::policy::Policy;
use crate::engine::segments::spread;
use crate::engine::txn::WriteTxn;
use crate::raw::{Entry, HashRange, Position};
use crate::sync::Relaxed;

/// Holdings that differ by no more than this part count as equal.
const TOLERANCE: u64 = 8;
/// Of so many evictions, one samples an entry in search of a heavier authority, and one asks the
/// policy in any case, to keep the level up to date.
const EVICTIONS_PER_SAMPLE: u32 = 4;
const EVICTIONS_PER_LEVEL: u32 = 64;
/// How many entries are sampled when no heaviest is known.
const FIRST_SAMPLES: u32 = 16;
/// A sample is the first entry in `2^4` buckets.
const SAMPLE_BITS: u32 = 4;
/// The level moves this part of the way to each victim's authority.
const LEVEL_INERTIA: i64 = 8;
/// An authority is held back once it has given way this many times more than not.
const HELD_BACK: u8 = 32;

/// Whose entry made the room.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Giver {
    Writer,
    Other,
}

/// The fair shares that one write respects.
#[derive(Clone, Copy)]
pub(crate) struct FairShares<'t, 'g> {
    txn: &'t WriteTxn<'g>,
    accounts: &'g Accounts<'g>,
    policy: &'t Policy,
    /// The entry that the room is for.
    new: Option<Entry<'t>>,
}

impl<'t, 'g> FairShares<'t, 'g> {
    /// `None` unless the cache has them.
    #[inline]
    pub(crate) fn of(
        txn: &'t WriteTxn<'g>,
        policy: &'t Policy,
        new: Option<Entry<'t>>,
    ) -> Option<Self> {
        let accounts = (txn.accounts).filter(|accounts| accounts.table.has_fair_shares)?;
        Some(Self {
            txn,
            accounts,
            policy,
            new,
        })
    }

    fn is_writer(self, account: AccountRef<'_>) -> bool {
        (self.new.and_then(Entry::owner)).is_some_and(|owner| owner.account == account.id())
    }

    /// What `account` held before this write, or zero if it has nothing to give.
    fn holding(self, account: AccountRef<'_>) -> u64 {
        let new = self.new.filter(|_| self.is_writer(account));
        let held = (account.weight()).saturating_sub(new.map_or(0, |new| new.weight().into()));
        match held > account.quota().floor().max(account.pinned()) {
            true => held,
            false => 0,
        }
    }

    /// The account of an entry that is chosen by lot, so that the larger are met more often.
    fn sample(self, lot: u64) -> Option<AccountHandle<'g>> {
        let guard = self.txn.cx.guard;
        let start = u64::from(spread(lot));
        let length = HashRange::ALL.end >> guard.depth().saturating_sub(SAMPLE_BITS);
        let end = (start + length).min(HashRange::ALL.end);
        let owner = (guard.walk(HashRange { start, end })).find_map(|entry| entry.owner())?;
        self.accounts.by_id(owner.account)
    }

    fn heaviest(self, writer: Option<AccountRef<'_>>, turn: u32) -> Option<AccountHandle<'g>> {
        let hint = &self.accounts.table.fair_shares.heaviest;
        let known = hint.load(Relaxed);
        let held = (self.accounts.by_id(known)).map_or(0, |handle| self.holding(handle.get()));
        let mut best = (held, known);
        let mut compare = |account: AccountRef<'_>| {
            if self.holding(account) > best.0 {
                best = (self.holding(account), account.id());
            }
        };
        writer.into_iter().for_each(&mut compare);
        let samples = match held {
            0 => FIRST_SAMPLES,
            _ => turn.is_multiple_of(EVICTIONS_PER_SAMPLE).into(),
        };
        for number in 0..samples {
            let lot = u64::from(turn) * u64::from(FIRST_SAMPLES) + u64::from(number);
            (self.sample(lot).iter()).for_each(|handle| compare(handle.get()));
        }
        if best.1 != known {
            hint.store(best.1, Relaxed);
        }
        self.accounts.by_id(best.1).filter(|_| best.0 > 0)
    }

    /// Evicts one entry: the policy's `next_victim`, by way of `evict`, or one of the heaviest
    /// authority. `None` if it did not.
    pub(crate) fn evict_one(
        self,
        next_victim: impl FnOnce() -> Option<Position<'g>>,
        evict: impl FnOnce(&Position<'g>) -> bool,
    ) -> Option<Giver> {
        let (cx, level) = (self.txn.cx, &self.accounts.table.fair_shares.level);
        let turn =
            (cx.thread().fair_evictions).replace(cx.thread().fair_evictions.get().wrapping_add(1));
        let writer = self.new.and_then(|new| self.accounts.of(new));
        let writer = writer.as_ref().map(AccountHandle::get);
        let heaviest = self.heaviest(writer, turn);
        let heaviest = heaviest.as_ref().map(AccountHandle::get);
        let most = heaviest.map_or(0, |heaviest| self.holding(heaviest));
        let is_above = |held: u64, other: u64| held > other + other / TOLERANCE;
        // Of those that hold about the most, one that keeps asking for more gives way first.
        let giver = writer
            .filter(|&writer| writer.held_back.is_raised() && !is_above(most, self.holding(writer)))
            .or(heaviest);
        let (held, usual) = (giver.map_or(0, |it| self.holding(it)), level.load(Relaxed));
        // Asking the policy on every insert of a flood would wear out what it knows of the others.
        let stands_out = is_above(held, usual)
            || (held > usual && giver.is_some_and(|giver| giver.held_back.is_raised()));
        if stands_out
            && usual > 0
            && !turn.is_multiple_of(EVICTIONS_PER_LEVEL)
            && let Some(who) = giver.and_then(|giver| self.take_from(giver))
        {
            return Some(who);
        }
        let victim = next_victim()?;
        let owner = self.accounts.of(victim.entry()?)?;
        let (owner, owners) = (owner.get(), self.holding(owner.get()));
        let step = (owners as i64 - usual as i64) / if usual == 0 { 1 } else { LEVEL_INERTIA };
        if step != 0 {
            level.store(usual.saturating_add_signed(step), Relaxed);
        }
        if is_above(held, owners)
            && let Some(who) = giver.and_then(|giver| self.take_from(giver))
        {
            (victim.entry().into_iter()).for_each(|entry| self.policy.spare(entry));
            return Some(who);
        }
        // The policy may have chosen the heaviest's entry by itself.
        let mean = cx.capacity().weight() / self.accounts.table.open_accounts().max(1);
        match owners >= most && is_above(owners, mean) {
            true => self.press(owner),
            false => writer.into_iter().chain([owner]).for_each(ease),
        }
        evict(&victim).then_some(Giver::Other)
    }

    /// Evicts an entry from the queue of `giver`.
    fn take_from(self, giver: AccountRef<'_>) -> Option<Giver> {
        if !Floors::new(self.txn, self.accounts, self.policy).evict_own(giver, self.new) {
            self.accounts.table.fair_shares.heaviest.store(0, Relaxed);
            return None;
        }
        self.press(giver);
        Some(match self.is_writer(giver) {
            true => Giver::Writer,
            false => Giver::Other,
        })
    }

    /// Notes that `account` has given way.
    fn press(self, account: AccountRef<'_>) {
        let pressure = account.pressure.load(Relaxed);
        if pressure < HELD_BACK {
            account.pressure.store(pressure + 1, Relaxed);
        } else if !account.held_back.is_raised() {
            account.set_held_back(true);
        }
    }

    /// Notes that the new entry found free room.
    pub(crate) fn note_free_room(self) {
        let capacity = self.txn.cx.capacity();
        if !capacity.is_nearly_full() {
            let writer = self.new.and_then(|new| self.accounts.of(new));
            writer.iter().for_each(|writer| ease(writer.get()));
        }
    }
}

/// Notes that `account` was treated like any other.
fn ease(account: AccountRef<'_>) {
    match account.pressure.load(Relaxed) {
        0 if account.held_back.is_raised() => account.set_held_back(false),
        0 => {}
        pressure => account.pressure.store(pressure - 1, Relaxed),
    }
}
