//! Variables in file names.

use std::env;
use std::path::PathBuf;

use super::{Config, ConfigError};

const MAX_DEPTH: usize = 64;
/// Definitions can multiply each other, so the work is limited as well as the depth.
const MAX_BYTES_READ: usize = 64 << 10;

pub(super) fn file_name(config: &Config, value: &str) -> Result<PathBuf, ConfigError> {
    let mut expansion = Expansion {
        config,
        output: String::new(),
        bytes_read: 0,
    };
    expansion.append(value, 0)?;
    let name = expansion.output;
    if name.contains(char::REPLACEMENT_CHARACTER) {
        return Err(ConfigError::new(format_args!(
            "{name:?} was not written in UTF-8"
        )));
    }
    match name.strip_prefix('~') {
        None => Ok(name.into()),
        Some(rest) => env::home_dir()
            .map(|home| home.join(rest.trim_start_matches('/')))
            .ok_or_else(|| ConfigError::new("it starts with ~, but HOME is not set")),
    }
}

struct Expansion<'a> {
    config: &'a Config,
    output: String,
    bytes_read: usize,
}

struct Variable<'a> {
    name: &'a str,
    default: Option<&'a str>,
    /// All of it, from the `$` on.
    written: &'a str,
}

impl Expansion<'_> {
    fn append(&mut self, mut text: &str, depth: usize) -> Result<(), ConfigError> {
        self.count(text)?;
        while let Some(start) = text.find('$') {
            self.output.push_str(&text[..start]);
            let variable = Variable::at_start_of(&text[start..])?;
            text = &text[start + variable.written.len()..];
            self.append_variable(&variable, depth)?;
        }
        self.output.push_str(text);
        Ok(())
    }

    fn append_variable(
        &mut self,
        variable: &Variable<'_>,
        depth: usize,
    ) -> Result<(), ConfigError> {
        let name = variable.name;
        if depth == MAX_DEPTH {
            return Err(ConfigError::new(format_args!(
                "variable {name:?} is defined by itself, or more than {MAX_DEPTH} levels deep"
            )));
        }
        if let Some(value) = self.config.get("PATHS", name) {
            return self.append(value, depth + 1);
        }
        match (env::var_os(name), variable.default) {
            // The environment is taken literally.
            (Some(value), _) => {
                let value = value.to_string_lossy();
                self.count(&value)?;
                self.output.push_str(&value);
            }
            (None, Some(default)) => self.append(default, depth + 1)?,
            (None, None) => self.output.push_str(variable.written),
        }
        Ok(())
    }

    fn count(&mut self, text: &str) -> Result<(), ConfigError> {
        self.bytes_read += text.len();
        if self.bytes_read > MAX_BYTES_READ {
            return Err(ConfigError::new(format_args!(
                "it expands to over {MAX_BYTES_READ} bytes"
            )));
        }
        Ok(())
    }
}

impl<'a> Variable<'a> {
    /// `text` starts with `$`.
    fn at_start_of(text: &'a str) -> Result<Self, ConfigError> {
        if !text.starts_with("${") {
            let written = &text[..text.find(['/', '\\', ' ']).unwrap_or(text.len())];
            return Ok(Self {
                name: &written[1..],
                default: None,
                written,
            });
        }
        let mut open = 0;
        let end = text
            .find(|character| {
                open += i32::from(character == '{') - i32::from(character == '}');
                character == '}' && open == 0
            })
            .ok_or_else(|| ConfigError::new("a ${ is never closed"))?;
        let inside = &text[2..end];
        let (name, default) = inside
            .split_once(":-")
            .map_or((inside, None), |(name, default)| (name, Some(default)));
        Ok(Self {
            name,
            default,
            written: &text[..=end],
        })
    }
}
