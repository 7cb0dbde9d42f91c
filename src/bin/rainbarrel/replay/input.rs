//! Reads the logs that the options name, and tells the user what was guessed or left out.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use super::progress::Progress;
use super::{Args, Error};
use crate::trace::{self, Layout, Observer, Reader, Trace, printable, thousands};

/// What was said on standard error. The report repeats it.
#[derive(Default)]
pub(super) struct Notes(Vec<String>);

impl Notes {
    /// Says each text once.
    pub(super) fn add(&mut self, text: String) {
        if !self.0.contains(&text) {
            // A note that cannot be shown is no reason to stop.
            let _ = writeln!(io::stderr(), "{text}");
            self.0.push(text);
        }
    }

    pub(super) fn all(&self) -> &[String] {
        &self.0
    }
}

struct Watcher<'a> {
    /// The name of what is being read.
    current: &'a Cell<&'a str>,
    /// The name of the whole trace. Notes on anything else say what they are about.
    whole: &'a str,
    notes: &'a mut Notes,
    progress: Progress,
}

impl Observer for Watcher<'_> {
    fn note(&mut self, text: String) {
        let text = match self.current.get() {
            name if name == self.whole => text,
            name => format!("{name}: {text}"),
        };
        self.progress.suspend(|| self.notes.add(text));
    }

    fn progress(&mut self, requests: u64) {
        let name = self.current.get();
        self.progress
            .show(|| format!("reading {name}: {} requests", thousands(requests)));
    }
}

/// The trace, and its name for messages.
pub(super) fn read(
    args: &Args,
    layout: &Layout,
    notes: &mut Notes,
) -> Result<(String, Trace), Error> {
    let names: Vec<String> = args.trace.iter().map(|path| name_of(path)).collect();
    let whole = match &names[..] {
        [] => {
            notes.add(
                "No trace was given, so this one is made up. Name a file, or - for standard input."
                    .into(),
            );
            format!("{}, seed {}", args.workload.title(), args.seed)
        }
        [only] => only.clone(),
        [first, rest @ ..] => format!("{first} and {} more", rest.len()),
    };
    let current = Cell::new(&whole[..]);
    let failed = |error: trace::Error| Error::Trace {
        name: current.get().to_owned(),
        error,
    };
    let mut watcher = Watcher {
        current: &current,
        whole: &whole,
        notes,
        progress: Progress::new(),
    };
    let mut reader = Reader::new(layout, &mut watcher);
    if names.is_empty() {
        args.workload
            .generate(args.requests, args.seed, &mut reader)
            .map_err(failed)?;
    }
    for (path, name) in args.trace.iter().zip(&names) {
        current.set(name);
        read_file(path, &mut reader).map_err(failed)?;
    }
    current.set(&whole);
    let trace = reader.finish().map_err(|problem| failed(problem.into()))?;
    Ok((whole.clone(), trace))
}

fn read_file(path: &Path, reader: &mut Reader) -> Result<(), trace::Error> {
    match path == Path::new("-") {
        true => reader.read(io::stdin().lock()),
        false => reader.read(File::open(path)?),
    }
}

fn name_of(path: &Path) -> String {
    match path == Path::new("-") {
        true => "standard input".to_owned(),
        false => printable(&path.to_string_lossy()),
    }
}
