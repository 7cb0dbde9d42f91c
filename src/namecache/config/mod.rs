//! GNUnet's configuration files.

mod expand;
mod files;
mod syntax;

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha512};

/// The size of `sockaddr_un.sun_path`, which needs one byte for a terminator.
const SOCKET_PATH_SIZE: usize = if cfg!(target_os = "linux") { 108 } else { 104 };

/// GNUnet's configuration: options by section, both named without regard to case.
///
/// ```
/// use rainbarrel::namecache::Config;
///
/// let config = Config::parse("[PATHS]\nRUN = /run/gnunet\n[namecache]\nUNIXPATH = $RUN/nc.sock")?;
/// assert_eq!(config.get("NameCache", "unixpath"), Some("$RUN/nc.sock"));
/// assert_eq!(config.socket_path()?.to_str(), Some("/run/gnunet/nc.sock"));
/// # Ok::<(), rainbarrel::namecache::ConfigError>(())
/// ```
#[derive(Clone, Default)]
pub struct Config {
    /// By section and option, in lower case.
    values: HashMap<(String, String), String>,
}

impl Config {
    /// Reads the configuration as GNUnet's programs do. Later values win:
    ///
    /// 1. GNUnet's usual defaults for NAMECACHE, which are built in.
    /// 2. Each `*.conf` in `$GNUNET_BASE_CONFIG`, or else in the installed `share/gnunet/config.d`.
    /// 3. `file`, or else `gnunet.conf` in `$XDG_CONFIG_HOME` or `~/.config`, if there is one.
    ///
    /// Each file may have up to 1 MiB, and may include others with `@INLINE@`,
    /// `@INLINE-MATCHING@` and `@INLINE-SECRET@`, up to 1,000 files in all.
    pub fn load(file: Option<&Path>) -> Result<Self, ConfigError> {
        files::load(file)
    }

    /// Parses one text, with no defaults. It reads no file, so an `@INLINE@` is an error.
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        let mut config = Self::default();
        syntax::parse(text, |item| match item {
            syntax::Item::Value {
                section,
                option,
                value,
            } => {
                config.set(section, option, value);
                Ok(())
            }
            _ => Err(ConfigError::new("only a file can include others")),
        })?;
        Ok(config)
    }

    /// The value of an option, as it was written.
    pub fn get(&self, section: &str, option: &str) -> Option<&str> {
        self.values.get(&key(section, option)).map(String::as_str)
    }

    /// The value of an option that names a file.
    ///
    /// `$VAR`, `${VAR}` and `${VAR:-default}` are filled in from `[PATHS]`, or else from the
    /// environment, and a leading `~` is the home folder. An unknown variable stays as written.
    pub fn file_name(&self, section: &str, option: &str) -> Result<Option<PathBuf>, ConfigError> {
        let expanded = self
            .get(section, option)
            .map(|value| expand::file_name(self, value));
        expanded
            .transpose()
            .map_err(|error| error.within(format_args!("[{section}] {option}")))
    }

    /// Where the NAMECACHE service listens: `[namecache] UNIXPATH`, shortened as GNUnet does if it
    /// is too long for a socket.
    pub fn socket_path(&self) -> Result<PathBuf, ConfigError> {
        let path = self.file_name("namecache", "UNIXPATH")?.unwrap_or_default();
        match &*path.to_string_lossy() {
            "" => Err(ConfigError::new("[namecache] UNIXPATH is not set")),
            long if long.len() >= SOCKET_PATH_SIZE => Ok(shorten(long).into()),
            _ => Ok(path.clone()),
        }
    }

    fn set(&mut self, section: &str, option: &str, value: &str) {
        self.values.insert(key(section, option), value.to_owned());
    }
}

/// Shows no values, as other services' sections may hold passwords.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("options", &self.values.len())
            .finish_non_exhaustive()
    }
}

fn key(section: &str, option: &str) -> (String, String) {
    (section.to_ascii_lowercase(), option.to_ascii_lowercase())
}

/// Drops trailing components, and appends 80 bits of the whole path's hash in Crockford's base 32.
fn shorten(path: &str) -> String {
    const DIGITS: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
    const TAG_LENGTH: usize = 16;

    let mut kept = path;
    while kept.len() + TAG_LENGTH >= SOCKET_PATH_SIZE {
        kept = kept.rsplit_once('/').map_or("", |(folder, _)| folder);
    }
    let bits = Sha512::digest(path)[..10]
        .iter()
        .fold(0, |bits, &byte| bits << 8 | u128::from(byte));
    let tag = (0..TAG_LENGTH)
        .rev()
        .map(|place| char::from(DIGITS[(bits >> (5 * place)) as usize % 32]));
    kept.chars().chain(tag).collect()
}

/// Why a configuration could not be read. The message names the file and line, or the option.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl ConfigError {
    fn new(message: impl fmt::Display) -> Self {
        Self(message.to_string())
    }

    fn within(self, place: impl fmt::Display) -> Self {
        Self(format!("{place}: {}", self.0))
    }
}
