//! Why a checkpoint could not be saved or restored.

use std::error::Error;
use std::io;
use std::path::{Path, PathBuf};

/// What is wrong with a checkpoint.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CheckpointProblem {
    /// The file could not be read or written.
    #[error("{0}")]
    Io(io::Error),
    /// It does not start like a checkpoint.
    #[error("it is not a RAINS checkpoint")]
    NotACheckpoint,
    /// It has a format version that this release does not know.
    #[error("it has format version {0}, which this release cannot read")]
    UnknownVersion(u32),
    /// It is shorter than its header says.
    #[error("it is cut off")]
    CutOff,
    /// It is longer than its header says.
    #[error("it has extra bytes at the end")]
    TrailingBytes,
    /// Its contents do not match its checksum.
    #[error("it is damaged: the checksum does not match")]
    WrongChecksum,
    /// Its checksum holds, but a record makes no sense.
    #[error("it is malformed: {0}")]
    Malformed(&'static str),
    /// The server's own [`Codec`](super::Codec) refused a section.
    #[error("a section cannot be decoded: {0}")]
    Section(Box<dyn Error + Send + Sync>),
}

// Not `#[from]`, which would make the error a `source()` as well as the message.
impl From<io::Error> for CheckpointProblem {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// A checkpoint file, and what is wrong with it.
#[derive(Debug, thiserror::Error)]
#[error("checkpoint {}: {problem}", .path.display())]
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
