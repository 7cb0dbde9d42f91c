//! When a thread frees what it has retired, and when it takes over from other threads.
//!
//! After each batch a thread makes a *pass*: it frees the batches whose epochs all threads have
//! acknowledged. If its credit does not cover the rest, it puts the lagging threads to sleep.

use super::call::Call;
use super::free::{DROPPED_TOGETHER, Holders, due_handoffs};
use super::free::{free, free_handed_off, free_limbo, free_some};
use super::local::{Batch, Local, Writer};
use super::reclaimer::Reclaimer;
use crate::sync::{CHECKING, Relaxed};
use std::ptr;

/// A thread gives its magazines back to a sparse depot after this many retirements.
const TIDY_PERIOD: u64 = if CHECKING { 4 } else { 1 << 10 };
/// It takes over from threads that sleep, or no longer write, after this many.
const TAKEOVER_PERIOD: u64 = TIDY_PERIOD * 8;

/// What the other threads hold back, and the caller's outer calls and views.
struct Horizon<'m> {
    /// No search can reach nodes that are tagged with this epoch or an earlier one.
    epoch: u64,
    /// No running call began before this epoch.
    oldest_call: u64,
    holders: Holders<'m>,
}

/// `newest` is the latest tag that the caller asks about.
fn horizon<'m>(call: Call<'m>, newest: u64) -> Horizon<'m> {
    let (reclaimer, me) = (call.reclaimer, call.writer.local());
    let is_nested = call.writer.calls.load(Relaxed) > 1 || me.is_reading();
    let mut horizon = Horizon {
        epoch: u64::MAX,
        oldest_call: if is_nested {
            me.epoch.quiescent_at()
        } else {
            u64::MAX
        },
        holders: Holders::default(),
    };
    if is_nested || me.lends() {
        // An outer search must notice, and an outer call must look for hand-offs as it ends.
        reclaimer.epoch.begin(newest);
        horizon.holders.add(me);
    }
    reclaimer.threads.for_each_active(|local, state| {
        if ptr::eq(local, me) {
            return;
        }
        if !state.is_asleep() {
            horizon.epoch = horizon.epoch.min(state.epoch());
        }
        if !state.is_asleep() || state.is_in_call() {
            horizon.oldest_call = horizon.oldest_call.min(local.epoch.quiescent_at());
        }
        if state.holds_nodes() {
            horizon.holders.add(local);
        }
    });
    horizon
}

/// Whose retired nodes, credits and magazines a thread takes over.
#[derive(Clone, Copy, PartialEq)]
enum Takeover {
    Nobody,
    Sleepers,
    /// And those that have retired nothing for a whole period.
    Stalled,
    Everybody,
}

/// Does the calling thread's share of freeing. Returns whether it made a pass.
///
/// # Safety
/// The call has no reference to a node or to one of the map's arrays.
#[inline]
pub(crate) unsafe fn collect(call: Call<'_>) -> bool {
    let Writer {
        limbo, schedule, ..
    } = call.writer;
    #[cfg(rainbarrel_loom)]
    if !crate::sync::model::writes_free() {
        return false;
    }
    if schedule.is_freeing.replace(true) {
        return false;
    }
    let unreachable = schedule.unreachable_position.get();
    if limbo.head() < unreachable {
        // SAFETY: a pass found that no thread names these.
        unsafe { free_some(call, limbo, unreachable) };
    }
    let is_due = || {
        limbo.tail() >= schedule.batch_position.get()
            || limbo.retired_weight.get() >= schedule.due_weight.get()
    };
    let passed = is_due();
    // Destructors may retire further nodes.
    // SAFETY: the caller's promise.
    while is_due() && unsafe { pass(call) } {}
    plan_drops(call);
    schedule.is_freeing.set(false);
    passed
}

/// Sets the position at which a retirement next asks for [`collect`].
#[inline]
fn plan_drops(call: Call<'_>) {
    let Writer {
        limbo, schedule, ..
    } = call.writer;
    let (head, mut due) = (limbo.head(), schedule.batch_position.get());
    if head < schedule.unreachable_position.get() {
        due = due.min(limbo.tail() + DROPPED_TOGETHER as u64);
    }
    schedule.full_position.set(head + limbo.capacity());
    (schedule.due_position).set(due.saturating_sub(1).min(head + limbo.capacity()));
}

/// Returns false if the system has forbidden the barrier.
///
/// # Safety
/// As for [`collect`].
#[inline(never)]
unsafe fn pass(call: Call<'_>) -> bool {
    let (
        reclaimer,
        Writer {
            limbo, schedule, ..
        },
    ) = (call.reclaimer, call.writer);
    let (allowance, share) = (&reclaimer.allowance, reclaimer.allowance.share());
    let mut credit = limbo.adjust_credit(allowance, share).min(share);
    let most_nodes = allowance.nodes_for(credit).min(limbo.capacity());
    let batch = (most_nodes / 4).max(1);
    let is_over = |credit: u64| {
        limbo.weight() > credit
            || limbo.len() + batch > most_nodes.max(1)
            || call.writer.overflow_len.get() > 0
    };
    let free_unreachable = || {
        let end = schedule.unreachable_position.get();
        // SAFETY: as in `collect`.
        unsafe { free_limbo(call, limbo, end, &Holders::default()) }
    };

    let retired_before = limbo.retired_weight.get();
    free_unreachable();
    close_batch(call);
    if !reclaimer.node_type.needs_drop || is_over(credit) {
        free_unreachable();
    }
    let tidied = schedule.tidied_position.get();
    let is_period_over = |period: u64| limbo.tail() / period != tidied / period;
    let takeover = if allowance.is_overdrawn() {
        Takeover::Everybody
    } else if !allowance.is_shared(limbo.credit()) && !reclaimer.depot.is_sparse() {
        Takeover::Nobody
    } else if is_period_over(TAKEOVER_PERIOD) {
        Takeover::Stalled
    } else if credit < share / 2 {
        Takeover::Sleepers
    } else {
        Takeover::Nobody
    };
    let mut succeeded = true;
    let is_needed = (schedule.is_urgent.take() && limbo.len() > 0) || is_over(credit);
    if takeover != Takeover::Nobody || is_needed {
        succeeded = force(call, takeover, is_needed);
        credit = limbo.adjust_credit(allowance, share).min(share);
    }
    if is_period_over(TIDY_PERIOD) {
        schedule.tidied_position.set(limbo.tail());
        if reclaimer.depot.is_sparse() {
            // SAFETY: the magazines are filled from this depot.
            unsafe { call.magazines().empty_into(&reclaimer.depot) };
        }
    }
    reclaimer.depot.sweep_some();
    // SAFETY: the caller's promise.
    unsafe { free_deferred(call) };

    schedule.credit.set(credit);
    let (left, step) = (
        (credit + 1).saturating_sub(limbo.weight()),
        (credit / 4).max(1),
    );
    // With nothing left, only new retirements call for another pass: the rest may be in the hands
    // of a thread that has stopped.
    let from = if left == 0 {
        retired_before + 1
    } else {
        limbo.retired_weight.get()
    };
    schedule.due_weight.set(from + left.min(step));
    let has_overflow = call.writer.overflow_len.get() > 0;
    schedule.batch_position.set(if has_overflow {
        0
    } else {
        limbo.tail() + batch
    });
    succeeded
}

/// Tags what has been retired since the last batch, and notes which batches are out of reach.
fn close_batch(call: Call<'_>) {
    let (
        epoch,
        Writer {
            limbo, schedule, ..
        },
    ) = (&call.reclaimer.epoch, call.writer);
    let mut batches = schedule.batches.borrow_mut();
    let head = limbo.head();
    batches.retain(|batch| batch.end > head);
    if limbo.tail() == head {
        return;
    }
    // Each new epoch costs every reader a cache miss, so a batch first waits for another's.
    if let Some(previous) = batches.back() {
        epoch.begin(previous.epoch);
    }
    let newest = Batch {
        end: limbo.tail(),
        epoch: epoch.next(),
    };
    if batches.back().is_none_or(|last| last.end < newest.end) {
        batches.push_back(newest);
    }
    let horizon = horizon(call, newest.epoch);
    let passed = batches
        .iter()
        .take_while(|batch| batch.epoch <= horizon.epoch);
    let Some(end) = passed.last().map(|batch| batch.end) else {
        return;
    };
    drop(batches);
    if horizon.holders.is_empty() {
        schedule.unreachable_position.set(end);
    } else {
        // SAFETY: the horizon has passed these nodes.
        unsafe { free_limbo(call, limbo, end, &horizon.holders) };
    }
}

/// Frees all that this thread and those of `takeover` have retired, as far as nobody names it.
/// It does nothing if there are no others to take over from and it is not `needed` anyway.
/// Returns false if the system has forbidden the barrier.
#[cold]
fn force(call: Call<'_>, takeover: Takeover, needed: bool) -> bool {
    let (
        reclaimer,
        me,
        Writer {
            limbo, schedule, ..
        },
    ) = (call.reclaimer, call.writer.local(), call.writer);
    let candidates = (takeover != Takeover::Nobody).then(|| reclaimer.threads.all());
    let others: Vec<_> = (candidates.into_iter().flatten())
        .filter(|&other| !ptr::eq(other, me))
        .filter_map(|other| Some((other, &other.writer.get()?.limbo)))
        .filter(|(_, limbo)| limbo.credit() > 0 || limbo.len() > 0)
        .filter(|(other, limbo)| {
            takeover == Takeover::Everybody
                || other.epoch.state().is_asleep()
                || (takeover == Takeover::Stalled && limbo.has_stalled())
        })
        .map(|(_, limbo)| (limbo, limbo.revoke_credit(), limbo.published()))
        .collect();
    let mut succeeded = true;
    if needed || !others.is_empty() {
        let (end, newest) = (limbo.tail(), reclaimer.epoch.next());
        reclaimer.epoch.begin(newest);
        succeeded = reclaimer.threads.put_to_sleep(&reclaimer.epoch, newest, me);
        if reclaimer.barrier_failed.get() == succeeded {
            reclaimer.barrier_failed.set(!succeeded);
        }
        if succeeded {
            // A thread that is awake with an older epoch has only just woken, and names nothing.
            let holders = horizon(call, newest).holders;
            for retired in schedule.overflow.take() {
                // SAFETY: all threads have acknowledged a later epoch, or were put to sleep in it.
                unsafe { free(call, retired, &holders) };
                limbo.count_freed(retired.weight.into(), true);
                call.writer.overflow_len.add(u64::MAX);
            }
            for (limbo, end) in others
                .iter()
                .map(|other| (other.0, other.2))
                .chain([(limbo, end)])
            {
                // SAFETY: as above.
                unsafe { free_limbo(call, limbo, end, &holders) };
            }
        }
    }
    for (limbo, revoked, _) in others {
        limbo.settle_credit(&reclaimer.allowance, revoked);
    }
    if takeover != Takeover::Nobody && reclaimer.depot.is_sparse() {
        reclaimer
            .threads
            .all()
            .for_each(|other| take_magazines(reclaimer, other));
    }
    succeeded
}

/// Gives the magazines of an idle thread back to the depot.
fn take_magazines(reclaimer: &Reclaimer, other: &Local) {
    let state = other.epoch.state();
    let magazines = other
        .writer
        .get()
        .map(|writer| writer.magazines.load(Relaxed));
    if let Some(magazines) = magazines.filter(|magazines| !magazines.is_null())
        && state.is_idle()
        && !state.magazines_are_taken()
        && other.epoch.cas(state, state.with_magazines_taken()).is_ok()
    {
        // SAFETY: the thread is in no call, and learns of this before it enters another.
        unsafe { Box::from_raw(magazines).empty_into(&reclaimer.depot) };
    }
}

/// # Safety
/// As for [`collect`].
unsafe fn free_deferred(call: Call<'_>) {
    let reclaimer = call.reclaimer;
    if reclaimer.deferred.len() > 0 {
        let oldest_call = |newest| {
            reclaimer.epoch.begin(newest);
            horizon(call, newest).oldest_call
        };
        // SAFETY: the horizon covers all other calls, and the caller's promise this one.
        unsafe { reclaimer.deferred.free(oldest_call) };
    }
}

/// Frees the nodes that were left with the threads of `locals`, or hands them on.
fn free_handoffs<'m>(call: Call<'m>, locals: impl Iterator<Item = &'m Local>) {
    let nodes: Vec<_> = locals
        .flat_map(due_handoffs)
        .flat_map(|handoffs| handoffs.take_all())
        .collect();
    if !nodes.is_empty() {
        let holders = horizon(call, 0).holders;
        // SAFETY: no search could reach them when they were first handed off.
        unsafe { free_handed_off(call, nodes, &holders) };
    }
}

/// Frees all that no thread is using, whichever thread retired it, and every unused slab.
///
/// # Safety
/// As for [`collect`].
pub(crate) unsafe fn collect_all(call: Call<'_>) {
    /// Destructors that remove further entries are followed this far.
    const ROUNDS: usize = 8;
    let (
        reclaimer,
        Writer {
            limbo, schedule, ..
        },
    ) = (call.reclaimer, call.writer);
    if schedule.is_freeing.replace(true) {
        return;
    }
    for _ in 0..ROUNDS {
        let retired = limbo.retired_weight.get();
        force(
            call,
            Takeover::Everybody,
            limbo.weight() > 0 || reclaimer.deferred.len() > 0,
        );
        free_handoffs(call, reclaimer.threads.all());
        if limbo.retired_weight.get() == retired {
            break;
        }
    }
    if reclaimer.depot.is_sparse() {
        // SAFETY: the magazines are filled from this depot.
        unsafe { call.magazines().empty_into(&reclaimer.depot) };
    }
    reclaimer.depot.sweep_all();
    schedule.is_freeing.set(false);
    call.writer.request_pass();
    // SAFETY: the caller's promise.
    unsafe { collect(call) };
}

/// For a thread whose visit began in an older `epoch`: it acknowledges the new one, and frees what
/// was left with it, or what it has retired on a credit that was revoked.
#[cold]
#[inline(never)]
pub(crate) fn catch_up(reclaimer: &Reclaimer, local: &Local, mut epoch: u64) {
    while !reclaimer.epoch.is_current(epoch) {
        reclaimer.acknowledge(local);
        let writer = local.writer.get();
        let is_over = writer.is_some_and(|writer| writer.limbo.weight() > writer.limbo.credit());
        // A call that a destructor makes leaves this to the call that is freeing.
        let is_freeing = writer.is_some_and(|writer| writer.schedule.is_freeing.get());
        if is_freeing || (!is_over && due_handoffs(local).next().is_none()) {
            return;
        }
        let (call, entered) = Call::enter(reclaimer, local);
        let retired = call.writer.limbo.retired_weight.get();
        call.writer.schedule.is_freeing.set(true);
        free_handoffs(call, [local].into_iter());
        call.writer.schedule.is_freeing.set(false);
        // SAFETY: the call is new, and has no references.
        unsafe { collect(call) };
        call.leave();
        // Only the calls that destructors have made can leave more to do.
        if call.writer.limbo.retired_weight.get() == retired {
            reclaimer.acknowledge(local);
            return;
        }
        epoch = entered;
    }
}
