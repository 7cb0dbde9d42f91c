//! The log, on standard error or in a file whose name may hold the date.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::Mutex;

use jiff::ZonedDateTime;
use tracing::level_filters::LevelFilter;

use crate::Result;
use crate::options::LogLevel;

pub(crate) fn start(level: LogLevel, file: Option<&str>) -> Result<()> {
    let level = match level {
        LogLevel::None => LevelFilter::OFF,
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warning | LogLevel::Message => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    // A log that cannot be written, as on a full disk, must not stop the service.
    let log = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_ansi(false)
        .log_internal_errors(false);
    match file {
        None => log.with_writer(io::stderr).init(),
        Some(pattern) => {
            let file = DatedFile::open(pattern)
                .map_err(|error| format!("cannot log to {pattern:?}: {error}"))?;
            log.with_writer(Mutex::new(file)).init();
        }
    }
    Ok(())
}

/// Moves on to a new file when the time changes what the pattern names.
struct DatedFile {
    pattern: String,
    name: String,
    file: File,
}

impl DatedFile {
    fn open(pattern: &str) -> io::Result<Self> {
        let name = name_now(pattern);
        Path::new(&name)
            .parent()
            .map_or(Ok(()), fs::create_dir_all)?;
        let file = File::options().create(true).append(true).open(&name)?;
        Ok(Self {
            pattern: pattern.to_owned(),
            name,
            file,
        })
    }
}

/// A name that is no valid pattern is taken literally.
fn name_now(pattern: &str) -> String {
    jiff::fmt::strtime::format(pattern, &ZonedDateTime::now())
        .unwrap_or_else(|_| pattern.to_owned())
}

impl Write for DatedFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if name_now(&self.pattern) != self.name
            && let Ok(next) = Self::open(&self.pattern)
        {
            *self = next;
        }
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
