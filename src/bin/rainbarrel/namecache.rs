//! `get` and `put`: single calls to a NAMECACHE service.

use std::error::Error;
use std::fs::{self, File};
use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use rainbarrel::namecache::{Block, Client, ClientError, Config, Query};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Tells a miss from a failure (1) and from a wrong command line (2).
const NOT_FOUND: u8 = 3;

#[derive(clap::Args)]
pub(crate) struct GetArgs {
    /// The block's key, as 128 hexadecimal digits
    query: Query,

    /// Write the block to this file, and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Take the block even if its signature is bad
    #[arg(long)]
    no_verify: bool,

    #[command(flatten)]
    service: ServiceArgs,
}

#[derive(clap::Args)]
pub(crate) struct PutArgs {
    /// Files that each hold one block, in binary; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    #[command(flatten)]
    service: ServiceArgs,
}

#[derive(clap::Args)]
struct ServiceArgs {
    /// The service's socket [default: the one in GNUnet's configuration]
    #[arg(long, value_name = "PATH", conflicts_with = "config")]
    socket: Option<PathBuf>,

    /// Find the socket in this GNUnet configuration file
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Give up on a reply after this many seconds
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    timeout: u32,
}

impl ServiceArgs {
    async fn connect(&self) -> Result<Client> {
        let socket = match &self.socket {
            Some(socket) => socket.clone(),
            None => Config::load(self.config.as_deref())?.socket_path()?,
        };
        self.in_time(Client::connect(socket)).await
    }

    async fn in_time<T>(
        &self,
        call: impl Future<Output = std::result::Result<T, ClientError>>,
    ) -> Result<T> {
        match tokio::time::timeout(Duration::from_secs(self.timeout.into()), call).await {
            Ok(Err(error @ ClientError::BadSignature)) => {
                Err(format!("{error}; --no-verify takes it anyway").into())
            }
            Ok(reply) => Ok(reply?),
            Err(_) => Err(format!("the service did not answer within {} s", self.timeout).into()),
        }
    }
}

/// A miss is an error of its own, so that it can have its own exit status.
#[derive(Debug, thiserror::Error)]
#[error("no block is cached under this query")]
struct Miss;

pub(crate) fn get(args: &GetArgs) -> ExitCode {
    run(async {
        let client = args
            .service
            .connect()
            .await?
            .verify_signatures(!args.no_verify);
        let block = args
            .service
            .in_time(client.lookup_block(&args.query))
            .await?
            .ok_or(Miss)?;
        let mut stdout = io::stdout();
        match &args.output {
            Some(file) if file != Path::new("-") => {
                fs::write(file, block.as_bytes())
                    .map_err(|error| format!("cannot write {file:?}: {error}"))?;
            }
            None if stdout.is_terminal() => writeln!(stdout, "{}", describe(&block))?,
            _ => stdout.write_all(block.as_bytes())?,
        }
        Ok(stdout.flush()?)
    })
}

pub(crate) fn put(args: &PutArgs) -> ExitCode {
    run(async {
        // Nothing is stored unless every file is a block.
        let read =
            |file: &PathBuf| Ok(read_block(file).map_err(|error| format!("{file:?}: {error}"))?);
        let blocks = args.files.iter().map(read).collect::<Result<Vec<_>>>()?;
        let client = args.service.connect().await?;
        for (file, block) in args.files.iter().zip(blocks) {
            let stored = args.service.in_time(client.cache_block(&block)).await;
            stored.map_err(|error| format!("{file:?}: {error}"))?;
            if SystemTime::UNIX_EPOCH.elapsed()?.as_micros() >= block.expiry_micros().into() {
                eprintln!("warning: {file:?} has expired, so it will not be served");
            }
            writeln!(io::stdout(), "{}", block.query())?;
        }
        Ok(())
    })
}

fn run(command: impl Future<Output = Result<()>>) -> ExitCode {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    match runtime
        .map_err(Box::from)
        .and_then(|runtime| runtime.block_on(command))
    {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            if error.is::<Miss>() {
                ExitCode::from(NOT_FOUND)
            } else {
                ExitCode::FAILURE
            }
        }
    }
}

fn read_block(file: &Path) -> Result<Block> {
    let source: Box<dyn Read> = if file == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(file)?)
    };
    let mut bytes = Vec::new();
    source
        .take(Block::MAX_LEN as u64 + 1)
        .read_to_end(&mut bytes)?;
    Ok(Block::parse(&bytes)?)
}

fn describe(block: &Block) -> String {
    let expiry = i64::try_from(block.expiry_micros())
        .ok()
        .and_then(|micros| jiff::Timestamp::from_microsecond(micros).ok());
    let expiry = expiry.map_or_else(
        || "never expires".to_owned(),
        |time| format!("expires at {time}"),
    );
    format!(
        "{} block of {} bytes that {expiry}; --output saves it",
        block.zone_type(),
        block.as_bytes().len()
    )
}
