//! Why a checkpoint could not be saved or restored.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{fmt, io};

/// What is wrong with a checkpoint.
#[derive(Debug)]
#[non_exhaustive]
pub enum CheckpointProblem {
    /// The file could not be read or written.
    Io(io::Error),
    /// It does not start like a checkpoint.
    NotACheckpoint,
    /// It has a format version that this release does not know.
    UnknownVersion(u32),
    /// It is shorter than its header says.
    CutOff,
    /// It is longer than its header says.
    TrailingBytes,
    /// Its contents do not match its checksum.
    WrongChecksum,
    /// Its checksum holds, but a record makes no sense.
    Malformed(&'static str),
    /// The server's own [`Codec`](super::Codec) refused a section.
    Section(Box<dyn Error + Send + Sync>),
}

impl fmt::Display for CheckpointProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Io(error) => error.fmt(f),
            Self::NotACheckpoint => f.write_str("it is not a RAINS checkpoint"),
            Self::UnknownVersion(version) => {
                write!(
                    f,
                    "it has format version {version}, which this release cannot read"
                )
            }
            Self::CutOff => f.write_str("it is cut off"),
            Self::TrailingBytes => f.write_str("it has extra bytes at the end"),
            Self::WrongChecksum => f.write_str("it is damaged: the checksum does not match"),
            Self::Malformed(what) => write!(f, "it is malformed: {what}"),
            Self::Section(error) => write!(f, "a section cannot be decoded: {error}"),
        }
    }
}

impl Error for CheckpointProblem {}

impl From<io::Error> for CheckpointProblem {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// A checkpoint file, and what is wrong with it.
#[derive(Debug)]
pub struct CheckpointError {
    pub(super) path: PathBuf,
    pub(super) problem: CheckpointProblem,
}

impl CheckpointError {
    /// The file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What is wrong.
    pub fn problem(&self) -> &CheckpointProblem {
        &self.problem
    }

    /// Whether there is no such file, as on a server's first start.
    pub fn is_not_found(&self) -> bool {
        matches!(&self.problem, CheckpointProblem::Io(io) if io.kind() == io::ErrorKind::NotFound)
    }
}

impl fmt::Display for CheckpointError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "checkpoint {}: {}", self.path.display(), self.problem)
    }
}

impl Error for CheckpointError {}
