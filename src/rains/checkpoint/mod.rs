//! Saving the keys and sections to a file, and restoring them after a restart.

mod error;
mod frame;
mod records;

use std::error::Error;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

pub use error::{CheckpointError, CheckpointProblem};

use super::{Caches, Inserted, Protocol, Refusal};

/// How a server's own section type is written to a checkpoint. Its wire format will do.
pub trait Codec: Sized {
    /// The section as bytes.
    fn encode(&self) -> Vec<u8>;

    /// The section that [`encode`](Self::encode) wrote, in this release of the server or an older.
    fn decode(bytes: &[u8]) -> Result<Self, Box<dyn Error + Send + Sync>>;
}

/// What became of a checkpoint's keys and sections.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    /// How many were stored. A cache that is now smaller evicts some of them again.
    pub stored: u64,
    /// How many had expired.
    pub expired: u64,
    /// How many were refused, mostly because pinned items fill a cache that is now smaller.
    pub refused: u64,
}

impl Restored {
    fn record(&mut self, outcome: Result<Inserted, Refusal>) {
        match outcome {
            Ok(_) => self.stored += 1,
            Err(Refusal::Expired) => self.expired += 1,
            Err(_) => self.refused += 1,
        }
    }
}

impl<P: Protocol<Assertion: Codec, Negative: Codec>> Caches<P> {
    /// Writes the unexpired keys, assertions and negative sections to `path`, with their validity,
    /// expiry and pin. The caches stay in use meanwhile.
    ///
    /// The file is replaced atomically: after a crash it is the old checkpoint or the new one.
    /// This blocks on the disk.
    pub fn save_checkpoint(&self, path: impl AsRef<Path>) -> Result<(), CheckpointError> {
        let path = path.as_ref();
        replace_file(path, &self.checkpoint_bytes()).map_err(|error| CheckpointError {
            path: path.to_owned(),
            problem: error.into(),
        })
    }

    /// Adds what the checkpoint at `path` holds, skipping what has expired. A file that is refused
    /// changes nothing.
    ///
    /// Its keys are trusted without another check, so only the server may be able to write it.
    pub fn restore_checkpoint(&self, path: impl AsRef<Path>) -> Result<Restored, CheckpointError> {
        let path = path.as_ref();
        let restored = read_file(path).and_then(|bytes| self.restore_checkpoint_bytes(&bytes));
        restored.map_err(|problem| CheckpointError {
            path: path.to_owned(),
            problem,
        })
    }

    /// What [`save_checkpoint`](Self::save_checkpoint) writes, for a server with its own storage.
    pub fn checkpoint_bytes(&self) -> Vec<u8> {
        frame::seal(&records::write(self))
    }

    /// [`restore_checkpoint`](Self::restore_checkpoint), from memory.
    pub fn restore_checkpoint_bytes(&self, bytes: &[u8]) -> Result<Restored, CheckpointProblem> {
        records::restore(self, frame::open(bytes)?)
    }
}

fn replace_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let parent = path.parent().filter(|dir| !dir.as_os_str().is_empty());
    let directory = parent.unwrap_or(Path::new("."));
    let mut file = tempfile::Builder::new()
        .prefix(".checkpoint-")
        .tempfile_in(directory)?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    // Makes the rename durable. Only Unix can open a directory for that.
    if cfg!(unix) {
        File::open(directory)?.sync_all()?;
    }
    Ok(())
}

fn read_file(path: &Path) -> Result<Vec<u8>, CheckpointProblem> {
    let metadata = path.metadata()?;
    // Opening a pipe would wait for a writer.
    if !metadata.is_file() {
        return Err(CheckpointProblem::NotACheckpoint);
    }
    let (file, mut bytes) = (File::open(path)?, Vec::new());
    // The open file's length, since a save may have replaced the one under `path` just now.
    let length = file.metadata()?.len();
    (&file)
        .take(frame::HEADER_LEN as u64)
        .read_to_end(&mut bytes)?;
    frame::check_header(&bytes, length)?;
    file.take(length).read_to_end(&mut bytes)?;
    Ok(bytes)
}
