//! Stops a thread at the n-th time it passes a point, for every n.

use crate::Call;
use crate::calls::WORKLOADS;
use crate::subject::Subject;
use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

/// Only turns a hang into a failure. The work takes about a millisecond.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Debug)]
pub(crate) enum Point {
    Hash,
    Eq,
    Clone,
    Drop,
    Weigher,
    Listener,
    #[cfg(rainbarrel_check)]
    Step,
}

thread_local! {
    /// Where this thread stops, and how often it passes there first.
    static COUNTDOWN: Cell<Option<(Point, usize)>> = const { Cell::new(None) };
    static WHILE_STOPPED: RefCell<Option<Box<dyn FnOnce()>>> = const { RefCell::new(None) };
}

pub(crate) fn pass(point: Point) {
    match COUNTDOWN.get().filter(|&(wanted, _)| wanted == point) {
        Some((_, 0)) => {
            COUNTDOWN.set(None);
            WHILE_STOPPED.take().expect("set with the countdown")();
        }
        Some((_, left)) => COUNTDOWN.set(Some((point, left - 1))),
        None => {}
    }
}

/// Returns whether the call got far enough to be stopped.
fn stop_once(point: Point, passes: usize, call: &Call, work: fn(&Subject)) -> bool {
    let subject = Arc::new((call.prepare)());
    // A panic would be contained if it were raised inside `Drop` or the listener.
    let (report, verdict) = mpsc::channel();
    let theirs = Arc::clone(&subject);
    WHILE_STOPPED.set(Some(Box::new(move || {
        let other = thread::spawn(move || {
            work(&theirs);
            if point == Point::Listener {
                theirs.assert_that_freeing_goes_on();
            }
        });
        report.send(other.join()).unwrap();
    })));
    COUNTDOWN.set(Some((point, passes)));
    (call.run)(&subject);
    COUNTDOWN.set(None);
    WHILE_STOPPED.set(None);
    let finished = verdict.recv().map(|result| result.is_ok());
    assert_ne!(finished, Ok(false), "the other thread failed");
    Arc::into_inner(subject).unwrap().finish();
    finished.is_ok()
}

/// Returns how many stops there were.
pub(crate) fn stop_at_each(point: Point, call: &'static Call) -> usize {
    let (begin, begun) = mpsc::channel();
    let stopped = thread::spawn(move || {
        #[cfg(rainbarrel_check)]
        rainbarrel::steps::before_each(Some(|_| pass(Point::Step)));
        let mut stops = 0;
        for (name, work) in WORKLOADS {
            let stop = |&passes: &usize| {
                begin.send((name, passes)).unwrap();
                stop_once(point, passes, call, work)
            };
            stops += (0..).take_while(stop).count();
        }
        stops
    });
    let mut last = ("", 0);
    let place = |(work, passes)| format!("{}, stopped at {point:?} {passes}, {work}", call.name);
    loop {
        match begun.recv_timeout(PATIENCE) {
            Ok(next) => last = next,
            Err(RecvTimeoutError::Timeout) => panic!("no progress: {}", place(last)),
            Err(RecvTimeoutError::Disconnected) => break,
        }
    }
    let stops = stopped.join().unwrap_or_else(|_| panic!("{}", place(last)));
    println!("{}: {stops} stops at {point:?}", call.name);
    stops
}
