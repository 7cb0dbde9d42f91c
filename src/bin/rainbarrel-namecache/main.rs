//! A drop-in for GNUnet's NAMECACHE service.

#![forbid(unsafe_code)]

mod inherited;
mod logging;
mod options;
mod process;
mod settings;
mod socket_file;
mod tcp;

use std::pin::pin;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Parser;
use rainbarrel::namecache::{Listener, MemoryStore, Service, SqliteOptions};

use crate::inherited::Inherited;
use crate::options::Options;
use crate::settings::Settings;
use crate::socket_file::SocketFile;

/// A message for the operator.
type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// What GNUnet's service exits with when it cannot start.
const CANNOT_START: u8 = 255;
/// More would only contend for the one database.
const MAX_WORKERS: usize = 4;
/// How often the wait for the database's check looks for a signal.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

fn main() -> ExitCode {
    let options = Options::parse();
    run(&options).unwrap_or_else(|error| {
        eprintln!("rainbarrel-namecache: {error}");
        if options.logfile.is_some() {
            tracing::error!("cannot start: {error}");
        }
        ExitCode::from(CANNOT_START)
    })
}

fn run(options: &Options) -> Result<ExitCode> {
    if options.daemonize && !options.detached {
        return process::start_in_background();
    }
    // First of all, while no descriptor of our own can be mistaken for an inherited one.
    let inherited = Inherited::take()?;
    logging::start(options.log, options.logfile.as_deref())?;
    let settings = Settings::gather(options)?;
    let workers = std::thread::available_parallelism()
        .map_or(1, usize::from)
        .min(MAX_WORKERS);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(workers)
        .enable_all()
        .build()?;
    runtime.block_on(serve(options, &settings, inherited))?;
    Ok(ExitCode::SUCCESS)
}

async fn serve(options: &Options, settings: &Settings, inherited: Inherited) -> Result<()> {
    let mut stop = pin!(process::stop_requested(inherited.control_pipe)?);
    let (listeners, _socket_file) = if inherited.sockets.is_empty() {
        bind(options, settings)?
    } else {
        let adopt = |socket| inherited::listener(socket, &settings.access);
        (
            inherited
                .sockets
                .into_iter()
                .map(adopt)
                .collect::<Result<_>>()?,
            None,
        )
    };
    let max_connections = process::room_for_connections(options.max_connections);
    if let Some(user) = &settings.user {
        process::become_user(user)?;
    }
    let service = tokio::select! {
        biased;
        () = &mut stop => return Ok(()),
        service = open_service(options, settings) => service?,
    };
    let service = service
        .verify_signatures(options.verify_signatures)
        .max_connections(max_connections);
    tracing::info!("ready");
    if options.detached {
        process::detach()?;
    }
    service.serve(listeners, stop).await;
    tracing::info!("stopped");
    Ok(())
}

fn bind(options: &Options, settings: &Settings) -> Result<(Vec<Listener>, Option<SocketFile>)> {
    let (listener, mut file) = SocketFile::bind(&settings.socket()?, options.socket_mode)?;
    if options.socket.is_none() {
        file.remove_empty_folder_too();
    }
    let mut listeners = vec![listener.into()];
    if let Some(endpoint) = &settings.tcp {
        for socket in endpoint.bind()? {
            listeners.push(settings.access.guard(socket)?);
        }
    }
    Ok((listeners, Some(file)))
}

async fn open_service(options: &Options, settings: &Settings) -> Result<Service> {
    let Some(path) = &settings.database else {
        tracing::info!("keeping blocks in memory only");
        return Ok(Service::new(MemoryStore::new(options.memory_limit)));
    };
    tracing::info!("keeping blocks in {path:?}");
    let store = SqliteOptions::new()
        .max_file_bytes(options.database_limit)
        .max_memory_bytes(options.memory_limit)
        .verify_signatures(options.verify_signatures)
        .open_in_background(path)?;
    // Most databases are ready by then, and a damaged one is refused before anything is written.
    let deadline = Instant::now() + Duration::from_secs(options.check_wait.into());
    let next_wait = || SIGNAL_INTERVAL.min(deadline.saturating_duration_since(Instant::now()));
    while !store.wait_until_ready(next_wait())? {
        if Instant::now() >= deadline {
            tracing::warn!("serving while {path:?} is checked; lookups may miss meanwhile");
            break;
        }
        tokio::task::yield_now().await;
    }
    Ok(Service::new(store))
}
