//! Who gets a connection or may dial, and in which order.
//!
//! A caller is *queued* until there is room for a dial, and then *dialling*. Dials are counted
//! and not owned: a connection, new or released, goes to the earliest caller who can use it, and
//! a dial whose caller has gone serves the next one.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::mem;
use std::sync::Arc;
use std::task::{Poll, Waker};

use ahash::AHashMap;

use super::occupancy::{Full, Grace, Occupancy, PeerId, Reservation};
use super::{Loan, Want};
use crate::Refusal;
use crate::tls::endpoint::Peer;
use crate::tls::exclusive::Exclusive;
use crate::tls::lifecycle::{Id, Lifecycle};
use crate::tls::{Destination, Error};

/// A caller's place in the order of arrival.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Turn(u64);

/// A dial that has been allowed. It must reach [`Scheduler::end_dial`].
pub(super) struct Dial {
    peer: PeerId,
    caller: Turn,
    want: Want,
    /// `None` once its connection has the slot.
    reservation: Option<Reservation>,
}

/// What a caller does next.
pub(super) enum Next {
    Dial(Dial),
    /// `None` tells a `get` that another call has dialled a connection that it can share.
    Done(Result<Option<Loan>, Error>),
}

/// What is to be woken once the lock has been released.
#[derive(Default)]
pub(super) struct Wakeups {
    pub(super) callers: Vec<Waker>,
    pub(super) connections: Vec<Arc<Lifecycle>>,
}

struct Caller {
    peer: PeerId,
    want: Want,
    /// Once true, it makes room before it dials, so that nobody can take the room from it.
    has_waited: bool,
    waker: Option<Waker>,
    dial: Option<Dial>,
    outcome: Option<Result<Option<Loan>, Error>>,
}

/// The dials for one kind of connection. There are never more callers than dials.
#[derive(Default)]
struct Dials {
    count: usize,
    callers: BTreeSet<Turn>,
}

/// One peer's callers.
struct Line {
    peer: Peer,
    /// Those that have not left, in whatever state.
    caller_count: usize,
    queued: BTreeSet<Turn>,
    exclusive: Dials,
    shared: Dials,
    /// The caller of `get`. Others for the same peer wait for it outside the pool.
    getter: Option<Turn>,
    /// Its key in `heads`.
    head: Option<Turn>,
}

impl Line {
    fn dials(&mut self, want: Want) -> &mut Dials {
        match want {
            Want::Checkout => &mut self.exclusive,
            Want::Get | Want::Connect => &mut self.shared,
        }
    }
}

pub(super) struct Scheduler {
    pub(super) occupancy: Occupancy,
    pub(super) wakeups: Wakeups,
    max_queued: usize,
    pinned: HashSet<Destination>,
    is_shut_down: bool,
    last_number: u64,
    ids: AHashMap<Peer, PeerId>,
    lines: AHashMap<PeerId, Line>,
    callers: AHashMap<Turn, Caller>,
    /// The first queued caller of each peer that its own limit does not hold back.
    heads: BTreeMap<Turn, PeerId>,
}

impl Scheduler {
    pub(super) fn new(
        occupancy: Occupancy,
        max_queued: usize,
        pinned: HashSet<Destination>,
    ) -> Self {
        Self {
            occupancy,
            wakeups: Wakeups::default(),
            max_queued,
            pinned,
            is_shut_down: false,
            last_number: 0,
            ids: AHashMap::new(),
            lines: AHashMap::new(),
            callers: AHashMap::new(),
            heads: BTreeMap::new(),
        }
    }

    // Callers

    /// An idle connection, unless an earlier caller is queued.
    pub(super) fn lend_idle(&mut self, peer: &Peer) -> Option<Arc<Exclusive>> {
        let id = *self.ids.get(peer)?;
        let may_pass = self.line(id).queued.is_empty();
        may_pass.then(|| self.occupancy.lend_idle(id))?
    }

    /// Adds a caller, who must [`leave`](Self::leave) in the end.
    pub(super) fn arrive(&mut self, peer: &Peer, want: Want) -> Turn {
        let (id, turn) = (self.id_of(peer), Turn(self.next_number()));
        let line = self.line(id);
        line.caller_count += 1;
        if want == Want::Get {
            line.getter = Some(turn);
        }
        let caller = Caller {
            peer: id,
            want,
            has_waited: !line.queued.is_empty() || !self.heads.is_empty(),
            waker: None,
            dial: None,
            outcome: None,
        };
        self.callers.insert(turn, caller);
        self.enqueue(turn);
        self.caller(turn).has_waited = true;
        let max_queued = self.max_queued;
        let queued = &self.line(id).queued;
        if queued.len() > max_queued && queued.contains(&turn) {
            self.complete(turn, Err(Error::Busy));
            self.serve(id);
        }
        turn
    }

    /// Puts a caller in its peer's queue, at the place that its turn gives it.
    pub(super) fn enqueue(&mut self, turn: Turn) {
        if self.is_shut_down {
            return self.complete(turn, Err(Error::ShutDown));
        }
        let peer = self.caller(turn).peer;
        self.line(peer).queued.insert(turn);
        self.serve(peer);
    }

    pub(super) fn poll(&mut self, turn: Turn, waker: &Waker) -> Poll<Next> {
        let caller = self.caller(turn);
        if let Some(outcome) = caller.outcome.take() {
            Poll::Ready(Next::Done(outcome))
        } else if let Some(dial) = caller.dial.take() {
            Poll::Ready(Next::Dial(dial))
        } else {
            caller.waker = Some(waker.clone());
            Poll::Pending
        }
    }

    pub(super) fn is_queued(&mut self, turn: Turn) -> bool {
        let peer = self.caller(turn).peer;
        self.line(peer).queued.contains(&turn)
    }

    /// Removes a caller, and passes on whatever it was given and did not collect.
    pub(super) fn leave(&mut self, turn: Turn) {
        self.dequeue(turn);
        let Some(caller) = self.callers.remove(&turn) else {
            return;
        };
        self.line(caller.peer)
            .getter
            .take_if(|&mut get| get == turn);
        if let Some(Ok(Some(loan))) = caller.outcome {
            self.end_loan(loan);
        }
        if let Some(dial) = caller.dial {
            self.end_dial(dial, None);
        }
        self.line(caller.peer).caller_count -= 1;
        self.serve(caller.peer);
    }

    fn dequeue(&mut self, turn: Turn) {
        let Caller { peer, want, .. } = *self.caller(turn);
        let line = self.line(peer);
        line.queued.remove(&turn);
        line.dials(want).callers.remove(&turn);
    }

    fn complete(&mut self, turn: Turn, outcome: Result<Option<Loan>, Error>) {
        self.dequeue(turn);
        self.caller(turn).outcome = Some(outcome);
        self.wake(turn);
    }

    fn wake(&mut self, turn: Turn) {
        let waker = self.caller(turn).waker.take();
        self.wakeups.callers.extend(waker);
    }

    // Connections

    /// Gives a dial's connection its slot. `Busy` means that the room has gone meanwhile.
    pub(super) fn admit_dialled(
        &mut self,
        dial: &mut Dial,
        lifecycle: &Arc<Lifecycle>,
    ) -> Result<(), Error> {
        if let Some(reservation) = dial.reservation.take() {
            self.occupancy.cancel(dial.peer, reservation);
        }
        self.admit(dial.peer, lifecycle)
    }

    pub(super) fn admit_accepted(
        &mut self,
        peer: &Peer,
        lifecycle: &Arc<Lifecycle>,
    ) -> Result<(), Error> {
        let peer = self.id_of(peer);
        let admitted = self.admit(peer, lifecycle);
        self.serve(peer);
        admitted
    }

    fn admit(&mut self, peer: PeerId, lifecycle: &Arc<Lifecycle>) -> Result<(), Error> {
        if self.is_shut_down {
            return Err(Error::ShutDown);
        }
        if self.occupancy.is_pinned_out(peer) {
            return Err(Error::Refused(Refusal::FullOfPins));
        }
        self.take_slot(peer, Grace::Ignore).or(Err(Error::Busy))?;
        self.occupancy.insert(peer, lifecycle);
        Ok(())
    }

    /// With no `result`, the dial came to nothing and its caller queues again.
    pub(super) fn end_dial(&mut self, dial: Dial, result: Option<Result<Loan, Error>>) {
        if let Some(reservation) = dial.reservation {
            self.occupancy.cancel(dial.peer, reservation);
        }
        let line = self.line(dial.peer);
        let getter = line.getter.filter(|get| line.queued.contains(get));
        let dials = line.dials(dial.want);
        let first = dials.callers.first().copied();
        // Unless a dial is spare, somebody is left with none: its own caller, if still there.
        let own = dials.callers.get(&dial.caller).copied();
        let bereft = own.or(first.filter(|_| dials.callers.len() >= dials.count));
        match result {
            Some(Ok(loan)) => {
                if let (Loan::Shared(_), Some(getter)) = (&loan, getter) {
                    self.complete(getter, Ok(None));
                }
                match first {
                    Some(first) => self.complete(first, Ok(Some(loan))),
                    None => self.end_loan_unserved(loan),
                }
            }
            Some(Err(error)) => bereft
                .into_iter()
                .for_each(|turn| self.complete(turn, Err(error.clone()))),
            None => bereft.into_iter().for_each(|turn| {
                self.dequeue(turn);
                self.line(dial.peer).queued.insert(turn);
            }),
        }
        self.line(dial.peer).dials(dial.want).count -= 1;
        self.serve(dial.peer);
    }

    /// Takes back a connection that was on its way to a caller.
    pub(super) fn end_loan(&mut self, loan: Loan) {
        let id = loan.lifecycle().id;
        self.end_loan_unserved(loan);
        self.on_available(id);
    }

    fn end_loan_unserved(&mut self, loan: Loan) {
        // Its task does not mind a new connection until the loan has ended.
        self.wakeups.connections.push(Arc::clone(loan.lifecycle()));
        match loan {
            Loan::Exclusive(connection) => _ = self.push_idle(connection),
            Loan::Shared(connection) => {
                connection.lifecycle().end_loan();
                self.occupancy.list(connection.lifecycle().id);
            }
        }
    }

    /// Takes back a connection that was checked out.
    pub(super) fn release(&mut self, connection: Arc<Exclusive>) {
        if let Some(peer) = self.push_idle(connection) {
            self.serve(peer);
        }
    }

    fn push_idle(&mut self, connection: Arc<Exclusive>) -> Option<PeerId> {
        connection.lifecycle.end_loan();
        let peer = self.occupancy.list(connection.lifecycle.id)?;
        self.occupancy.push_idle(peer, connection);
        Some(peer)
    }

    pub(super) fn on_available(&mut self, id: Id) {
        if let Some(peer) = self.occupancy.list(id) {
            self.serve(peer);
        }
    }

    pub(super) fn on_closed(&mut self, id: Id) {
        if let Some(peer) = self.occupancy.remove(id) {
            self.serve(peer);
        }
    }

    pub(super) fn connections_of(&self, peer: &Peer) -> Vec<Arc<Lifecycle>> {
        let connections = |&id| self.occupancy.connections(Some(id));
        self.ids.get(peer).map(connections).unwrap_or_default()
    }

    /// Fails every caller, now and from now on.
    pub(super) fn shut_down(&mut self) {
        self.is_shut_down = true;
        let mut waiting = Vec::new();
        for line in self.lines.values_mut() {
            waiting.extend(mem::take(&mut line.queued));
            waiting.extend(line.exclusive.callers.iter().chain(&line.shared.callers));
        }
        for turn in waiting {
            self.complete(turn, Err(Error::ShutDown));
        }
    }

    // Serving

    /// Serves all who can be served, after something has changed for `peer`.
    fn serve(&mut self, peer: PeerId) {
        while let Some(&turn) = self.line(peer).exclusive.callers.first()
            && let Some(idle) = self.occupancy.lend_idle(peer)
        {
            self.complete(turn, Ok(Some(Loan::Exclusive(idle))));
        }
        self.set_head(peer, true);
        // In order of arrival, so that a busy peer cannot keep the room that it has from others.
        while let Some((_, &first)) = self.heads.first_key_value()
            && self.advance(first) != Err(Full::Pool)
        {}
        // What needs no room in the pool does not wait for those who do.
        while self.lines.contains_key(&peer) && self.advance(peer).is_ok() {}
        self.forget_if_unused(peer);
    }

    /// Tries to serve a peer's first queued caller. An empty queue counts as `Full::Peer`.
    fn advance(&mut self, peer: PeerId) -> Result<(), Full> {
        let first = self.line(peer).queued.first().copied();
        let served = first.map_or(Err(Full::Peer), |turn| self.try_serve(peer, turn));
        self.set_head(peer, served != Err(Full::Peer));
        served
    }

    fn try_serve(&mut self, peer: PeerId, turn: Turn) -> Result<(), Full> {
        let Caller {
            want, has_waited, ..
        } = *self.caller(turn);
        if want == Want::Checkout
            && let Some(idle) = self.occupancy.lend_idle(peer)
        {
            self.complete(turn, Ok(Some(Loan::Exclusive(idle))));
            return Ok(());
        }
        let dials = self.line(peer).dials(want);
        // A caller that was queued again may still hold a dial that it has not begun.
        if dials.count <= dials.callers.len() && self.caller(turn).dial.is_none() {
            if self.occupancy.is_pinned_out(peer) {
                self.complete(turn, Err(Error::Refused(Refusal::FullOfPins)));
                return Ok(());
            }
            let reservation = Some(self.reserve(peer, has_waited)?);
            self.line(peer).dials(want).count += 1;
            self.caller(turn).dial = Some(Dial {
                peer,
                caller: turn,
                want,
                reservation,
            });
            self.wake(turn);
        }
        let line = self.line(peer);
        let dials = line.dials(want);
        if dials.count <= dials.callers.len() {
            return Err(Full::Peer);
        }
        dials.callers.insert(turn);
        line.queued.remove(&turn);
        Ok(())
    }

    fn reserve(&mut self, peer: PeerId, has_waited: bool) -> Result<Reservation, Full> {
        let grace = if has_waited {
            Grace::Respect
        } else {
            Grace::Ignore
        };
        self.occupancy.check_room(peer, grace)?;
        if has_waited || self.occupancy.reached(peer).is_none() {
            self.take_slot(peer, grace).map(|()| Reservation::Slot)
        } else {
            self.occupancy.reserve(peer, Reservation::Deferred);
            Ok(Reservation::Deferred)
        }
    }

    fn take_slot(&mut self, peer: PeerId, grace: Grace) -> Result<(), Full> {
        let evicted = self.occupancy.make_room(peer, grace)?;
        self.occupancy.reserve(peer, Reservation::Slot);
        if let Some((loser, lifecycle)) = evicted {
            self.wakeups.connections.push(lifecycle);
            self.set_head(loser, true);
            self.forget_if_unused(loser);
        }
        Ok(())
    }

    fn set_head(&mut self, peer: PeerId, may_proceed: bool) {
        let line = self.line(peer);
        let new = line.queued.first().copied().filter(|_| may_proceed);
        let old = mem::replace(&mut line.head, new);
        if old != new {
            old.and_then(|turn| self.heads.remove(&turn));
            self.heads.extend(new.map(|turn| (turn, peer)));
        }
    }

    // Records

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    fn id_of(&mut self, peer: &Peer) -> PeerId {
        if let Some(&id) = self.ids.get(peer) {
            return id;
        }
        let id = PeerId(self.next_number());
        let is_pinned = matches!(peer, Peer::Dialled(to) if self.pinned.contains(to));
        self.occupancy.add_peer(id, is_pinned);
        self.ids.insert(peer.clone(), id);
        let line = Line {
            peer: peer.clone(),
            caller_count: 0,
            queued: BTreeSet::new(),
            exclusive: Dials::default(),
            shared: Dials::default(),
            getter: None,
            head: None,
        };
        self.lines.insert(id, line);
        id
    }

    fn forget_if_unused(&mut self, peer: PeerId) {
        let is_empty =
            |line: &Line| line.caller_count + line.exclusive.count + line.shared.count == 0;
        if self.lines.get(&peer).is_some_and(is_empty)
            && self.occupancy.remove_peer(peer)
            && let Some(line) = self.lines.remove(&peer)
        {
            self.ids.remove(&line.peer);
        }
    }

    fn line(&mut self, peer: PeerId) -> &mut Line {
        let line = self.lines.get_mut(&peer);
        line.expect("a peer is kept while it has a connection, a dial or a caller")
    }

    fn caller(&mut self, turn: Turn) -> &mut Caller {
        let caller = self.callers.get_mut(&turn);
        caller.expect("a caller is kept until it leaves")
    }
}
