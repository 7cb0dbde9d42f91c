//! Finding configuration files, reading them, and following their includes.

use std::env;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::syntax::{self, Item};
use super::{Config, ConfigError};

const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_FILES: usize = 1000;
const MAX_NESTING: usize = 32;

/// What GNUnet's installed files say, for when they cannot be found.
const DEFAULTS: [(&str, &str, &str); 11] = [
    ("PATHS", "GNUNET_HOME", "${GNUNET_TEST_HOME:-$HOME}"),
    (
        "PATHS",
        "GNUNET_DATA_HOME",
        "${XDG_DATA_HOME:-$GNUNET_HOME/.local/share}/gnunet/",
    ),
    (
        "PATHS",
        "GNUNET_CACHE_HOME",
        "${XDG_CACHE_HOME:-$GNUNET_HOME/.cache}/gnunet/",
    ),
    ("PATHS", "GNUNET_TMP", "${TMPDIR:-${TMP:-/tmp}}/gnunet/"),
    (
        "PATHS",
        "GNUNET_USER_RUNTIME_DIR",
        "${TMPDIR:-${TMP:-/tmp}}/gnunet-${USERHOME:-${USER:-user}}-runtime/",
    ),
    (
        "PATHS",
        "GNUNET_RUNTIME_DIR",
        "${TMPDIR:-${TMP:-/tmp}}/gnunet-system-runtime/",
    ),
    (
        "namecache",
        "UNIXPATH",
        "$GNUNET_RUNTIME_DIR/gnunet-service-namecache.sock",
    ),
    ("namecache", "ACCEPT_FROM", "127.0.0.1;"),
    ("namecache", "ACCEPT_FROM6", "::1;"),
    ("namecache", "DATABASE", "sqlite"),
    (
        "namecache-sqlite",
        "FILENAME",
        "$GNUNET_DATA_HOME/namecache/sqlite.db",
    ),
];

pub(super) fn load(file: Option<&Path>) -> Result<Config, ConfigError> {
    let mut loader = Loader::default();
    for (section, option, value) in DEFAULTS {
        loader.config.set(section, option, value);
    }
    if let Some(folder) = base_folder() {
        fs::read_dir(&folder)
            .map_err(|error| ConfigError::new(error).within(format_args!("{folder:?}")))?;
        loader.read_matching(&folder, "*.conf")?;
    }
    if let Some(file) = file.map(Path::to_owned).or_else(users_file) {
        loader.read(&file, None)?;
    }
    Ok(loader.config)
}

/// GNUnet's programs find their defaults from where they are installed. We are installed
/// elsewhere, so we look from where they are.
fn base_folder() -> Option<PathBuf> {
    let set = |name| env::var_os(name).filter(|value| !value.is_empty());
    if let Some(folder) = set("GNUNET_BASE_CONFIG") {
        return Some(folder.into());
    }
    let search_path = set("PATH").unwrap_or_default();
    let programs = env::split_paths(&search_path)
        .filter_map(|folder| folder.join("gnunet-arm").canonicalize().ok());
    let landmarks = set("GNUNET_PREFIX")
        .map(PathBuf::from)
        .into_iter()
        .chain(starter())
        .chain(programs);
    landmarks
        .chain(["/usr/local", "/usr"].map(PathBuf::from))
        .find_map(|landmark| {
            landmark
                .ancestors()
                .map(|prefix| prefix.join("share/gnunet/config.d"))
                .find(|folder| folder.is_dir())
        })
}

/// The program that started us, if that is GNUnet's and the system tells.
fn starter() -> Option<PathBuf> {
    #[cfg(target_os = "linux")]
    return fs::read_link(format!("/proc/{}/exe", std::os::unix::process::parent_id()))
        .ok()
        .filter(|program| program.ends_with("gnunet-service-arm"));
    #[cfg(not(target_os = "linux"))]
    None
}

fn users_file() -> Option<PathBuf> {
    let folder = env::var_os("XDG_CONFIG_HOME")
        .filter(|value| !value.is_empty())
        .map(PathBuf::from);
    let folder = folder.or_else(|| Some(env::home_dir()?.join(".config")))?;
    Some(folder.join("gnunet.conf")).filter(|file| file.exists())
}

#[derive(Default)]
struct Loader {
    config: Config,
    /// The files being read, outermost first.
    open: Vec<PathBuf>,
    files_read: usize,
}

impl Loader {
    fn read(&mut self, file: &Path, only_section: Option<&str>) -> Result<(), ConfigError> {
        self.read_unnamed(file, only_section)
            .map_err(|error| error.within(format_args!("{file:?}")))
    }

    fn read_unnamed(&mut self, file: &Path, only_section: Option<&str>) -> Result<(), ConfigError> {
        let text = read_text(file).map_err(ConfigError::new)?;
        // Includes are relative to where a linked file really is. A pipe is nowhere.
        let file = file.canonicalize().unwrap_or_else(|_| file.to_owned());
        self.files_read += 1;
        if self.open.contains(&file) {
            return Err(ConfigError::new("it includes itself"));
        }
        if self.files_read > MAX_FILES || self.open.len() == MAX_NESTING {
            return Err(ConfigError::new(format_args!(
                "includes are limited to {MAX_FILES} files and {MAX_NESTING} levels"
            )));
        }
        let folder = file.parent().unwrap_or(&file).to_owned();
        self.open.push(file);
        syntax::parse(&text, |item| self.take(item, &folder, only_section))?;
        self.open.pop();
        Ok(())
    }

    fn take(
        &mut self,
        item: Item<'_>,
        folder: &Path,
        only_section: Option<&str>,
    ) -> Result<(), ConfigError> {
        match item {
            Item::Value {
                section,
                option,
                value,
            } => {
                if only_section.is_none_or(|only| only.eq_ignore_ascii_case(section)) {
                    self.config.set(section, option, value);
                }
                Ok(())
            }
            _ if only_section.is_some() => {
                Err(ConfigError::new("a secret file cannot include others"))
            }
            Item::Inline(file) => self.read(&folder.join(file), None),
            Item::InlineMatching(pattern) => self.read_matching(folder, pattern),
            Item::InlineSecret { section, file } => {
                let file = folder.join(file);
                // A secret is meant to be unreadable to the services that do not need it.
                if File::open(&file).is_ok() {
                    self.read(&file, Some(section))
                } else {
                    Ok(())
                }
            }
        }
    }

    fn read_matching(&mut self, folder: &Path, pattern: &str) -> Result<(), ConfigError> {
        let folder = glob::Pattern::escape(&folder.to_string_lossy());
        let whole = Path::new(&folder).join(pattern);
        let bad_pattern = |error: &dyn std::fmt::Display| {
            ConfigError::new(error).within(format_args!("{pattern:?}"))
        };
        // Matches come in sorted order.
        for file in glob::glob(&whole.to_string_lossy()).map_err(|error| bad_pattern(&error))? {
            let file = file.map_err(|error| bad_pattern(&error))?;
            if file.is_file() {
                self.read(&file, None)?;
            }
        }
        Ok(())
    }
}

/// Reads UTF-8, or UTF-16 with a byte order mark. Other bytes may stand in comments and in
/// options that we never use, so they are only marked here.
fn read_text(file: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(file)?
        .take(MAX_FILE_BYTES + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is over the limit of 1 MiB"));
    }
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(
            &rest
                .as_chunks()
                .0
                .iter()
                .copied()
                .map(unit)
                .collect::<Vec<_>>(),
        )
    };
    Ok(match bytes.as_slice() {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        bytes => String::from_utf8_lossy(bytes).into_owned(),
    })
}
