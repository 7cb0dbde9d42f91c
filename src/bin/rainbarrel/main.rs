//! The `rainbarrel` program.

#![forbid(unsafe_code)]

mod namecache;
mod replay;
mod trace;

use std::error::Error;
use std::io;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Tools for the rainbarrel cache.
#[derive(Parser)]
#[command(name = "rainbarrel", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Replay a trace of requests, to see how big a cache must be and how fast it goes
    Replay(replay::Args),
    /// Look a block up in a NAMECACHE service; the exit status is 3 if there is none
    Get(namecache::GetArgs),
    /// Store blocks in a NAMECACHE service, and print their queries
    Put(namecache::PutArgs),
}

fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Replay(args) => replay::run(&args),
        Command::Get(args) => return namecache::get(&args),
        Command::Put(args) => return namecache::put(&args),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if reader_left(&*error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

/// Whether standard output was closed early, as `head` does.
fn reader_left(error: &(dyn Error + 'static)) -> bool {
    error
        .downcast_ref::<replay::OutputError>()
        .is_some_and(|error| error.0.kind() == io::ErrorKind::BrokenPipe)
}
