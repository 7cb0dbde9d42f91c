//! Compares rainbarrel with other caches. BENCHMARKS.md has the method, and `--help` the options.

mod contenders;
mod heap;
mod isolate;
mod options;
mod paired;
mod race;
mod report;
mod rounds;
mod sections;
mod shapes;
mod threads;
#[path = "../workloads/mod.rs"]
mod workloads;

use std::process::ExitCode;
use std::time::Instant;

use options::{Options, USAGE};
use report::Report;

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    // `cargo test --all-targets` runs benchmarks unoptimised, which would take hours.
    let under_test = cfg!(debug_assertions) && args.is_empty();
    if under_test || args.iter().any(|arg| arg == "--help" || arg == "-h") {
        print!("{USAGE}");
        return ExitCode::SUCCESS;
    }
    match Options::parse(args).and_then(|options| run(&options)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("error: {message}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result<(), String> {
    if let Some(name) = &options.splice {
        return report::splice_standard_input(options, name);
    }
    contenders::calibrate_clocks();
    let report = Report::start(options)?;
    for &(name, section) in sections::SECTIONS {
        if options.runs(name) {
            let started = Instant::now();
            section(options, &report)?;
            eprintln!("{name} took {:.0} s", started.elapsed().as_secs_f64());
        }
    }
    Ok(())
}
