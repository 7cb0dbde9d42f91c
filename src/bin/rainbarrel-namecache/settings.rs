//! What the command line and GNUnet's configuration come to. The command line wins.

use std::path::PathBuf;

use rainbarrel::namecache::Config;

use crate::Result;
use crate::options::Options;
use crate::tcp::{Access, Endpoint};

pub(crate) const SECTION: &str = "namecache";

pub(crate) struct Settings {
    config: Config,
    socket: Option<PathBuf>,
    /// `None` keeps blocks in memory only.
    pub(crate) database: Option<PathBuf>,
    pub(crate) tcp: Option<Endpoint>,
    pub(crate) access: Access,
    pub(crate) user: Option<String>,
}

impl Settings {
    pub(crate) fn gather(options: &Options) -> Result<Self> {
        let standalone = options.socket.is_some() && options.config.is_none();
        let config = if standalone {
            Config::default()
        } else {
            Config::load(options.config.as_deref())?
        };
        Ok(Self {
            socket: options.socket.clone(),
            database: match &options.database {
                None if !standalone => configured_database(&config)?,
                given => given.clone(),
            },
            tcp: Endpoint::configured(&config)?,
            access: Access::configured(&config)?,
            user: value(&config, "USERNAME").map(str::to_owned),
            config,
        })
    }

    /// Needed only when no socket is inherited.
    pub(crate) fn socket(&self) -> Result<PathBuf> {
        Ok(self
            .socket
            .clone()
            .map_or_else(|| self.config.socket_path(), Ok)?)
    }
}

/// An option of our section, unless it is missing or empty.
pub(crate) fn value<'a>(config: &'a Config, option: &str) -> Option<&'a str> {
    config
        .get(SECTION, option)
        .filter(|value| !value.is_empty())
}

fn configured_database(config: &Config) -> Result<Option<PathBuf>> {
    let backend = value(config, "DATABASE").unwrap_or_default();
    match backend.to_ascii_lowercase().as_str() {
        "memory" => return Ok(None),
        "sqlite" => {}
        // It is a cache, so starting afresh is better than not starting.
        "flat" | "postgres" => {
            tracing::warn!("DATABASE = {backend} is not supported; using sqlite")
        }
        _ => {
            return Err(format!(
                "[{SECTION}] DATABASE is {backend:?}, but must be sqlite or memory"
            )
            .into());
        }
    }
    let file = config
        .file_name("namecache-sqlite", "FILENAME")?
        .filter(|file| !file.as_os_str().is_empty());
    Ok(Some(file.ok_or("[namecache-sqlite] FILENAME is not set")?))
}
