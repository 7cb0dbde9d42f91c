//! `rainbarrel replay`: the hit ratio and the speed of a trace at several capacities.

mod args;
mod measure;
mod output;
mod plot;
mod progress;
mod synthetic;

use std::error::Error;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

pub(crate) use args::Args;
pub(crate) use output::OutputError;
use output::{Output, thousands};
use progress::Progress;

use crate::trace::{self, Layout, Trace, excerpt};

pub(crate) fn run(args: &Args) -> Result<(), Box<dyn Error>> {
    let (name, trace) = match &args.trace {
        Some(path) => read(path, args)?,
        None => {
            note(
                "No trace was given, so this one is made up. Name a file, or - for standard input.",
            );
            let name = format!("DNS-like workload, seed {}", args.seed);
            (name, synthetic::dns_like(args.requests, args.seed))
        }
    };
    let capacities = match &args.capacity[..] {
        [] => default_capacities(trace.distinct as u64),
        given => given.to_vec(),
    };
    let setup = args.setup();
    let output = Output {
        json: args.json,
        trace: &trace,
        setup,
    };

    // A reader that leaves early, as `head` does, must not cost the plot.
    let mut printed = output.heading(&name);
    let mut results = Vec::new();
    for capacity in capacities {
        if printed.is_err() && args.plot.is_none() {
            break;
        }
        let result = measure::replay(&trace.requests, capacity, setup)
            .map_err(|error| format!("cannot start {} threads: {error}", setup.threads))?;
        printed = printed.and_then(|()| output.row(&result));
        results.push(result);
    }
    if let Some(path) = &args.plot {
        let svg = plot::MissRatioCurve::new(&name, &trace, setup.policy, &results).to_string();
        fs::write(path, svg)
            .map_err(|error| format!("cannot write {}: {error}", printable(path)))?;
    }
    Ok(printed?)
}

/// The trace's name for messages, and its requests.
fn read(path: &Path, args: &Args) -> Result<(String, Trace), String> {
    let from_stdin = path == Path::new("-");
    let name = if from_stdin {
        "standard input".to_owned()
    } else {
        printable(path)
    };
    let layout = Layout {
        column: args.column.clone(),
        delimiter: args.delimiter,
        header: args.header,
        skip: args.skip,
    };

    let mut progress = Progress::new();
    let mut report = |requests: usize| {
        progress.show(|| format!("reading {name}: {} requests", thousands(requests as u64)))
    };
    let result = match from_stdin {
        true => trace::read(io::stdin().lock(), &layout, &mut report),
        false => File::open(path)
            .map_err(Into::into)
            .and_then(|file| trace::read(file, &layout, &mut report)),
    };
    drop(progress);
    let trace = result.map_err(|error| format!("{name}: {error}"))?;
    explain_keys(&trace);
    Ok((name, trace))
}

/// Says what was guessed or left out, since a wrong column gives a wrong answer that looks right.
fn explain_keys(trace: &Trace) {
    let first = excerpt(&trace.first_key);
    match trace.delimiter {
        Some(delimiter) => note(&format!(
            "Rows were split at {delimiter}. The first key is {first}."
        )),
        None if trace.first_key.iter().any(|byte| b",;\t ".contains(byte)) => {
            note(&format!(
                "Whole lines are the keys, such as {first}. --column chooses one column."
            ));
        }
        None => {}
    }
    if trace.keyless_rows > 0 {
        note(&format!(
            "Rows left out because the column is empty: {}.",
            thousands(trace.keyless_rows)
        ));
    }
}

fn note(text: &str) {
    // A note that cannot be shown is no reason to stop.
    let _ = writeln!(io::stderr(), "{text}");
}

/// A path with its control characters escaped.
fn printable(path: &Path) -> String {
    let escape = |c: char| {
        if c.is_control() {
            c.escape_default().to_string()
        } else {
            c.to_string()
        }
    };
    path.to_string_lossy().chars().map(escape).collect()
}

/// Round numbers from about half a percent of the keys upward, and then room for all of them.
fn default_capacities(distinct: u64) -> Vec<u64> {
    let round_numbers = (0..10).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)));
    round_numbers
        .filter(|n| (distinct / 200..=distinct * 4 / 5).contains(n))
        .chain([distinct])
        .collect()
}
