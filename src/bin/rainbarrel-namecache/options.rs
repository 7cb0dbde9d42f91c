//! The command line.

use std::path::PathBuf;

use clap::{ArgAction, Parser, ValueEnum};

/// A drop-in for GNUnet's NAMECACHE service.
///
/// With --socket it runs by itself. Otherwise it reads GNUnet's configuration, as the stock
/// service does. Sockets passed in LISTEN_FDS are used in place of any of its own.
#[derive(Parser)]
#[command(
    name = "rainbarrel-namecache",
    version,
    disable_version_flag = true,
    args_override_self = true
)]
pub(crate) struct Options {
    /// Listen on this Unix socket
    #[arg(long, value_name = "PATH")]
    pub(crate) socket: Option<PathBuf>,

    /// Keep blocks in this SQLite file [default: as configured, or in memory only]
    #[arg(long, value_name = "FILE")]
    pub(crate) database: Option<PathBuf>,

    /// Read this GNUnet configuration file
    #[arg(short, long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,

    /// Refuse blocks whose signature is bad
    #[arg(long)]
    pub(crate) verify_signatures: bool,

    /// Keep at most this much in memory
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = size)]
    pub(crate) memory_limit: u64,

    /// Keep the database file to this size
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size)]
    pub(crate) database_limit: u64,

    /// Serve after this long, even if the database is still being checked and trimmed
    #[arg(long, value_name = "SECONDS", default_value_t = 2)]
    pub(crate) check_wait: u32,

    /// Past this many connections, close one of the client that has the most
    #[arg(long, value_name = "COUNT", default_value_t = 8192, value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) max_connections: u32,

    /// Give the socket these permissions, in octal
    #[arg(long, value_name = "MODE", default_value = "700", value_parser = mode)]
    pub(crate) socket_mode: u32,

    /// Log at this level and above
    #[arg(
        short = 'L',
        long,
        value_name = "LEVEL",
        ignore_case = true,
        default_value = "warning"
    )]
    pub(crate) log: LogLevel,

    /// Append the log to this file; %Y, %m, %d and the like are filled in
    #[arg(short, long, value_name = "FILE")]
    pub(crate) logfile: Option<String>,

    /// Go into the background once ready
    #[arg(short, long)]
    pub(crate) daemonize: bool,

    /// Marks the background process that --daemonize starts
    #[arg(long, hide = true)]
    pub(crate) detached: bool,

    /// Print version
    #[arg(short, short_alias = 'V', long, action = ArgAction::Version)]
    version: (),
}

/// GNUnet's levels.
#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum LogLevel {
    None,
    Error,
    Warning,
    Message,
    Info,
    Debug,
}

fn size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let (digits, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit())
            .unwrap_or(text.len()),
    );
    let factor: Option<u64> = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "k" | "kib" => Some(1 << 10),
        "m" | "mib" => Some(1 << 20),
        "g" | "gib" => Some(1 << 30),
        "kb" => Some(1_000),
        "mb" => Some(1_000_000),
        "gb" => Some(1_000_000_000),
        _ => None,
    };
    let factor = factor
        .filter(|_| !digits.is_empty())
        .ok_or("expected a whole number and a unit, such as 500MB or 2GiB")?;
    match digits
        .parse()
        .ok()
        .and_then(|count: u64| count.checked_mul(factor))
    {
        None => Err("that is too large".into()),
        // Most likely a unit was forgotten, and the largest block would not fit.
        Some(bytes) if bytes < 128 << 10 => Err("the minimum is 128KiB".into()),
        Some(bytes) => Ok(bytes),
    }
}

fn mode(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 8)
        .ok()
        .filter(|mode| *mode <= 0o777)
        .ok_or("expected octal permissions, such as 770")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        assert_eq!(size("64MiB"), Ok(64 << 20));
        assert_eq!(size(" 2 g "), Ok(2 << 30));
        assert_eq!(size("500MB"), Ok(500_000_000));
        assert_eq!(size("1048576"), Ok(1 << 20));
        for bad in [
            "",
            "MiB",
            "1.5GiB",
            "-1",
            "64",
            "9 parsecs",
            "99999999999999GiB",
        ] {
            assert!(size(bad).is_err(), "{bad}");
        }
    }
}
