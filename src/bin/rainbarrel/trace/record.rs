//! Collects requests into a trace.

use super::authority::Authorities;
use super::clock::{Disorder, LogClock};
use super::left_out::{EMPTY_KEY, LeftOut};
use super::sample::Keys;
use super::time::TimeParser;
use super::{
    Error, Event, Events, Format, Layout, Mark, Observer, Problem, Request, Time, Trace, resolve,
    thousands,
};

/// A trace has at most this many marks, and at least half as many if it has the reads for them.
const MAX_MARKS: usize = 160;

pub(super) struct Recorder<'a> {
    layout: &'a Layout,
    observer: &'a mut dyn Observer,
    keys: Keys,
    events: Events,
    authorities: Authorities,
    times: TimeParser<'a>,
    clock: LogClock,
    totals: Totals,
    marks: Vec<Mark>,
    reads_per_mark: u64,
    pub(super) left_out: LeftOut,
    suggests_sampling: bool,
}

/// Counts over the whole log, sampled or not.
#[derive(Default)]
struct Totals {
    reads: u64,
    writes: u64,
    /// Reads that state a size, and the sum of those sizes.
    sized_reads: u64,
    read_bytes: f64,
    oversized: u64,
    has_ttls: bool,
}

impl<'a> Recorder<'a> {
    pub(super) fn new(layout: &'a Layout, observer: &'a mut dyn Observer) -> Self {
        Recorder {
            layout,
            observer,
            keys: Keys::new(layout.sampling),
            events: Events::default(),
            authorities: Authorities::default(),
            times: TimeParser::new(layout.time_format.as_ref()),
            clock: LogClock::default(),
            totals: Totals::default(),
            marks: Vec::new(),
            reads_per_mark: 1,
            left_out: LeftOut::default(),
            suggests_sampling: layout.sampling.is_none(),
        }
    }

    pub(super) fn note(&mut self, text: String) {
        self.observer.note(text);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.totals.reads + self.totals.writes == 0
    }

    pub(super) fn push(
        &mut self,
        request: Request,
        authority: Option<&[u8]>,
        line: u64,
    ) -> Result<(), Problem> {
        match request.time {
            Some(Time::Text(text)) => self.clock.see(self.times.parse(text)?, line),
            Some(Time::Micros(time)) => self.clock.see(time, line),
            None => {}
        }
        let (is_read, size) = (request.op.is_read(), self.totals.add(&request));
        let key = self.keys.number(request.key)?;
        let authority = match authority {
            Some(name) => self.authorities.count(name, is_read, key.is_some())?,
            None => 0,
        };
        if let Some(key) = key {
            self.events.push(Event {
                key,
                op: request.op,
                time: self.clock.elapsed().unwrap_or(0),
                size,
                ttl: request.ttl,
                authority,
            })?;
        }
        if is_read && self.totals.reads.is_multiple_of(self.reads_per_mark) {
            self.add_mark();
        }
        let requests = self.totals.reads + self.totals.writes;
        if requests.is_multiple_of(1024) {
            self.observer.progress(requests);
            self.watch_memory();
        }
        Ok(())
    }

    fn here(&self) -> Mark {
        Mark {
            events: self.events.len(),
            reads: self.totals.reads,
            time: self.clock.elapsed().unwrap_or(0),
        }
    }

    fn add_mark(&mut self) {
        self.marks.push(self.here());
        if self.marks.len() == MAX_MARKS {
            self.reads_per_mark *= 2;
            self.marks
                .retain(|mark| mark.reads.is_multiple_of(self.reads_per_mark));
        }
    }

    fn watch_memory(&mut self) {
        let bytes = self.events.bytes() + self.authorities.bytes();
        if self.keys.is_over_budget(bytes) {
            self.events
                .renumber_keys(&self.keys.shrink(), &mut self.marks);
            self.authorities.shrink(&mut self.events);
        }
        if self.suggests_sampling && self.keys.is_far_over_budget(bytes) {
            self.suggests_sampling = false;
            self.note(
                "This log is large. --sample would replay it sooner, in under 500 MiB.".into(),
            );
        }
    }

    fn expires(&self) -> bool {
        self.totals.has_ttls || self.layout.selection.fixed_ttl().is_some()
    }

    pub(super) fn end_file(&mut self) -> Result<(), Error> {
        match self.clock.end_file() {
            Some(Disorder::Severe(error)) if self.expires() => return Err(error),
            Some(Disorder::Severe(error)) => self.note(format!("Warning: {error}.")),
            Some(Disorder::Slight { late, first_line }) => self.note(format!(
                "Lines that are over 5 minutes out of order, and take the latest time so far: {}, \
                 first at line {first_line}.",
                thousands(late)
            )),
            None => {}
        }
        Ok(())
    }

    fn check(&mut self) -> Result<(), Problem> {
        if self.is_empty() {
            return Err(match std::mem::take(&mut self.left_out) {
                left_out if left_out.total() == 0 => Problem::Empty,
                left_out if left_out.is_only(EMPTY_KEY) => Problem::EmptyColumn,
                left_out => Problem::AllLeftOut(left_out),
            });
        }
        if self.left_out.total() > 0 {
            self.note(format!("{}.", self.left_out));
        }
        if self.totals.reads == 0 {
            return Err(Problem::NoReads);
        }
        if !self.events.iter().any(|event| event.op.is_read()) {
            return Err(Problem::EmptySample);
        }
        if self.expires() && self.clock.elapsed().is_none() {
            return Err(Problem::TtlWithoutTime);
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<Trace, Problem> {
        self.check()?;
        let (keys, sample_rate) = (self.keys.len(), self.keys.rate());
        // The numbers are no longer needed, and take much of the memory.
        self.keys = Keys::new(None);
        // The last stretch takes in the rest, so that none is too short to mean anything.
        self.marks.pop();
        self.marks.push(self.here());

        let is_cache_log = self.layout.format.is_some_and(Format::is_log_of_a_cache);
        let gaps = resolve::fill_in(&mut self.events, keys, is_cache_log);
        let fixed_ttl = self.layout.selection.fixed_ttl();
        if let Some(ttl) = fixed_ttl {
            self.events.set_all_ttls(ttl);
        }
        let lacks_ttls = self.totals.has_ttls && fixed_ttl.is_none();
        let estimate = |keys: u64| (keys as f64 / sample_rate) as u64;
        let counts = [
            (
                estimate(gaps.keys_without_size),
                "Keys that have no size in the log, and take the mean",
            ),
            (
                if lacks_ttls {
                    estimate(gaps.keys_without_ttl)
                } else {
                    0
                },
                "Keys that have no TTL in the log, and never expire",
            ),
            (
                self.totals.oversized,
                "Sizes that count as 4 GiB, the most that an entry can weigh",
            ),
        ];
        for (count, what) in counts.into_iter().filter(|&(count, _)| count > 0) {
            self.note(format!("{what}: {}.", thousands(count)));
        }
        if let Some(unit) = self.times.guessed_unit() {
            self.note(format!("Times were read as Unix time in {unit}."));
        }

        if self.layout.selection.size.is_some() && gaps.mean_unsized_read.is_none() {
            return Err(Problem::EmptySizeColumn);
        }
        if self.layout.format == Some(Format::RedisMonitor) {
            self.note(
                "MONITOR shows no replies, so a key counts as present until the log removes it."
                    .into(),
            );
        }

        let unsized_reads = (self.totals.reads - self.totals.sized_reads) as f64;
        let read_bytes = gaps
            .mean_unsized_read
            .map(|mean| self.totals.read_bytes + mean * unsized_reads);
        Ok(Trace {
            keys,
            sample_rate,
            reads: self.totals.reads,
            writes: self.totals.writes,
            read_bytes,
            duration: self.clock.elapsed(),
            expires: self.expires(),
            marks: self.marks,
            authorities: self.authorities.largest(&self.events, self.totals.reads),
            lines_left_out: self.left_out.total(),
            events: self.events,
        })
    }
}

impl Totals {
    /// Returns the request's size as an event holds it.
    fn add(&mut self, request: &Request) -> u32 {
        // An entry of weight 0 would be outside the cache's limit.
        let size = request
            .size
            .map_or(0, |size| size.clamp(1, u32::MAX.into()) as u32);
        self.oversized += u64::from(request.size > Some(u32::MAX.into()));
        self.has_ttls |= request.ttl.micros().is_some();
        if request.op.is_read() {
            self.reads += 1;
            self.sized_reads += u64::from(size > 0);
            self.read_bytes += f64::from(size);
        } else {
            self.writes += 1;
        }
        size
    }
}
