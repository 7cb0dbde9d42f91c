use std::fmt;

/// Settings that contradict each other, or that make no sense. The message names them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError(String);

impl ConfigError {
    /// An error with this `message` if `contradictory`.
    pub(crate) fn when(contradictory: bool, message: fmt::Arguments<'_>) -> Result<(), Self> {
        match contradictory {
            true => Err(Self(message.to_string())),
            false => Ok(()),
        }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for ConfigError {}
