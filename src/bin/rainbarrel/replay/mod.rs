//! `rainbarrel replay`: how large a cache must be for a log, and who in it needs a quota.

mod amount;
mod answer;
mod args;
mod input;
mod outcome;
mod output;
mod progress;
mod sequential;
mod settings;
mod store;
mod study;
mod synthetic;
mod threaded;

use std::path::Path;
use std::{fs, io};

use amount::Unit;
use answer::Answer;
pub(crate) use args::Args;
use input::Notes;
use output::{Printer, Subject};
use study::Study;

use crate::trace::{self, Trace, printable};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{name}: {error}")]
    Trace { name: String, error: trace::Error },
    #[error("{0}")]
    Options(&'static str),
    #[error("cannot start {threads} threads: {error}")]
    Threads { threads: usize, error: io::Error },
    #[error("cannot write {name}: {error}")]
    File { name: String, error: io::Error },
    #[error("cannot write to standard output: {0}")]
    Output(io::Error),
}

impl Error {
    /// Whether standard output was closed early, as `head` does.
    pub(crate) fn is_reader_gone(&self) -> bool {
        matches!(self, Error::Output(error) if error.kind() == io::ErrorKind::BrokenPipe)
    }
}

pub(crate) fn run(args: &Args) -> Result<(), Error> {
    let layout = args.layout().map_err(Error::Options)?;
    let given_unit = args.unit().map_err(Error::Options)?;
    let mut notes = Notes::default();
    let (name, trace) = input::read(args, &layout, &mut notes)?;
    let unit = choose_unit(given_unit, &trace)?;
    let mut study = Study::new(&trace, unit, args.seed, threads(args, &trace, &mut notes));
    let capacities = match &args.capacity[..] {
        [] => unit.round_numbers_up_to(study.room_for_everything()),
        given => given.iter().map(|capacity| capacity.amount).collect(),
    };
    note_doubts(args, &study, &capacities, &mut notes);

    let settings = args.settings();
    let subject = Subject {
        name: &name,
        trace: &trace,
        selection: &layout.selection,
        unit,
        settings: &settings,
        threads: study.threads(),
        unavoidable: study.unavoidable(),
    };
    let mut printer = Printer::new(&subject, args.style());
    let writes_files = args.plot.is_some() || args.report.is_some();
    let mut rows = Vec::new();
    printer.heading();
    for &capacity in &capacities {
        for &settings in &settings {
            // A reader that leaves early, as `head` does, must not cost the files.
            if printer.has_failed() && !writes_files {
                return printer.finish();
            }
            let outcome = study.run_again(settings, capacity)?;
            printer.row(&outcome);
            rows.push(outcome);
        }
    }
    let answer = Answer::find(&mut study, &settings, &rows, args.target)?;
    printer.answer(&answer);
    if let Some(path) = &args.plot {
        write(path, &output::plot(&subject, &rows))?;
    }
    if let Some(path) = &args.report {
        write(path, &output::report(&subject, &rows, &answer, notes.all()))?;
    }
    printer.finish()
}

fn choose_unit(given: Option<Unit>, trace: &Trace) -> Result<Unit, Error> {
    match (given, trace.read_bytes) {
        (Some(Unit::Bytes), None) => Err(Error::Options(
            "a capacity or ceiling in bytes needs the size of each entry, and this trace has none; \
             see --size",
        )),
        (Some(unit), _) => Ok(unit),
        (None, Some(_)) => Ok(Unit::Bytes),
        (None, None) => Ok(Unit::Entries),
    }
}

/// How many threads share the requests, or `None` if they must be replayed in order.
fn threads(args: &Args, trace: &Trace, notes: &mut Notes) -> Option<usize> {
    let has_only_keys =
        trace.events.are_all_reads() && trace.read_bytes.is_none() && !trace.expires;
    let needs_details = args.target.is_some() || args.report.is_some() || args.authority.is_some();
    if has_only_keys && !needs_details && !trace.is_sampled() {
        return Some(args.threads());
    }
    if args.threads() > 1 {
        notes.add("This replay must keep the log's order, so it runs on one thread.".into());
    }
    None
}

/// Says where the options may not mean what the user thinks.
fn note_doubts(args: &Args, study: &Study, capacities: &[u64], notes: &mut Notes) {
    if let Some(capacity) = args
        .capacity
        .iter()
        .find(|capacity| capacity.may_mean_bytes)
    {
        notes.add(format!(
            "The capacity is {} entries. For bytes, write a unit, as in 512MiB.",
            Unit::Entries.show(capacity.amount)
        ));
    }
    let rough = capacities
        .iter()
        .copied()
        .filter(|&capacity| study.is_rough(capacity));
    if let Some(capacity) = rough.max() {
        notes.add(format!(
            "Up to a capacity of {}, the sample's cache holds so few entries that its results are rough.",
            study.unit().show(capacity)
        ));
    }
}

fn write(path: &Path, content: &str) -> Result<(), Error> {
    fs::write(path, content).map_err(|error| Error::File {
        name: printable(&path.to_string_lossy()),
        error,
    })
}
