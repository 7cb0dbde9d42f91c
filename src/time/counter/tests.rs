//! The anchor against a mocked counter and system clock.

use super::{Anchor, WINDOW};
use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

const MICROSECOND: i64 = 1_000;
const MILLISECOND: i64 = 1_000_000;
const SECOND: i64 = 1_000_000_000;
/// As the documentation of `MonotonicClock` has it.
const TOLERANCE: i64 = 20 * MICROSECOND;

/// A machine whose counter makes three ticks a nanosecond.
struct Machine {
    anchor: Anchor,
    nanos: Cell<i64>,
    ticks: Cell<u64>,
    system_reads: Cell<u64>,
    last_reading: Cell<i64>,
}

impl Machine {
    fn new() -> Self {
        Self {
            anchor: Anchor::new(),
            nanos: Cell::new(0),
            ticks: Cell::new(1 << 40),
            system_reads: Cell::new(0),
            last_reading: Cell::new(0),
        }
    }

    fn pass(&self, nanos: i64) {
        self.nanos.set(self.nanos.get() + nanos);
        self.ticks.set(self.ticks.get() + 3 * nanos as u64);
    }

    /// Checks one reading. If it asks the system, the thread is held up before and after that.
    fn read(&self, (before, after): (i64, i64)) {
        let began = self.nanos.get();
        let system = || {
            self.system_reads.set(self.system_reads.get() + 1);
            self.pass(before);
            let nanos = self.nanos.get();
            self.pass(after);
            nanos
        };
        let bound = self.anchor.upper_bound(self.ticks.get());
        let reading = (self.anchor.extrapolate(self.ticks.get()))
            .unwrap_or_else(|| self.anchor.renew(|| self.ticks.get(), system));
        let is_close = |bound| (reading..reading + 6 * MILLISECOND).contains(&bound);
        assert!(bound.is_none_or(is_close), "{bound:?} for {reading}");
        let allowed = began - TOLERANCE..=self.nanos.get() + TOLERANCE;
        assert!(allowed.contains(&reading), "{reading} for {allowed:?}");
        assert!(reading >= self.last_reading.replace(reading), "went back");
    }

    /// Reads every 100 µs for a second, and returns how many readings asked the system.
    fn read_for_a_second(&self) -> u64 {
        let before = self.system_reads.get();
        for _ in 0..10_000 {
            self.pass(100 * MICROSECOND);
            self.read((10, 10));
        }
        self.system_reads.get() - before
    }
}

#[test]
fn the_system_is_asked_about_once_a_window() {
    let machine = Machine::new();
    machine.read_for_a_second();
    assert!(machine.read_for_a_second() <= 3 * SECOND as u64 / WINDOW + 1);
}

#[test]
fn time_goes_on_after_the_counter_jumps() {
    let jumps: [fn(u64) -> u64; 5] = [
        |_| 0,
        |ticks| ticks - 2 * WINDOW,
        |ticks| ticks + 2 * WINDOW,
        |ticks| ticks + (1 << 50),
        // Back by nearly all that the pause adds, so that the counter seems very slow.
        |ticks| ticks - 3 * SECOND as u64 + 2 * WINDOW,
    ];
    for jump in jumps {
        for pause in [0, SECOND] {
            let machine = Machine::new();
            machine.read_for_a_second();
            machine.pass(pause);
            machine.ticks.set(jump(machine.ticks.get()));
            assert!(machine.read_for_a_second() < 400, "the counter is not used");
        }
    }
}

#[test]
fn an_hour_under_load_adds_up_no_error() {
    let (machine, mut random) = (Machine::new(), fastrand::Rng::with_seed(1));
    let mut delay = || match random.u8(..4) {
        0 => random.i64(0..20 * MILLISECOND),
        1 => random.i64(0..5 * MICROSECOND),
        _ => 10,
    };
    while machine.nanos.get() < 3_600 * SECOND {
        machine.pass(delay());
        machine.read((delay(), delay()));
    }
}

#[test]
fn a_thread_that_stops_while_it_renews_stops_no_other() {
    let machine = Machine::new();
    machine.read_for_a_second();
    let _stopped = machine.anchor.calibration.lock();
    machine.read_for_a_second();
}

#[test]
fn no_reader_mixes_two_anchors() {
    let (anchor, ticks) = (Anchor::new(), AtomicU64::new(0));
    let read = || {
        let now = ticks.load(SeqCst);
        if let Some(reading) = anchor.extrapolate(now) {
            assert_eq!(reading, now as i64);
        }
        now < 1_000_000 * WINDOW
    };
    thread::scope(|scope| {
        scope.spawn(|| while read() {});
        while read() {
            let now = ticks.fetch_add(WINDOW, SeqCst) + WINDOW;
            anchor.renew(|| now, || now as i64);
        }
    });
}
