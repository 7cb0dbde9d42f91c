//! The `rainbarrel` program.

#![forbid(unsafe_code)]

mod namecache;
mod replay;
mod trace;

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
    /// Replay a log, to see how big a cache must be, who needs a quota, and how fast it goes
    Replay(Box<replay::Args>),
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
        Err(error) if error.is_reader_gone() => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
