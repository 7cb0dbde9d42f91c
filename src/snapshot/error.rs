use std::io;
use std::path::PathBuf;

/// A snapshot could not be saved or loaded.
#[derive(Debug, thiserror::Error)]
#[error("snapshot {}: {problem}", path.display())]
#[non_exhaustive]
pub struct SnapshotError {
    /// The file.
    pub path: PathBuf,
    /// What is wrong.
    pub problem: SnapshotProblem,
}

impl SnapshotError {
    /// Whether there is no such file, as at a program's first start.
    pub fn is_not_found(&self) -> bool {
        matches!(&self.problem, SnapshotProblem::Io(error) if error.kind() == io::ErrorKind::NotFound)
    }
}

/// The cause of a [`SnapshotError`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SnapshotProblem {
    /// The file could not be read or written.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// It is some other kind of file.
    #[error("this is not a snapshot of a cache")]
    NotASnapshot,
    /// It is of a format that this library does not know.
    #[error("its format has version {0}, which this library does not read")]
    UnknownVersion(u16),
    /// It ends too early.
    #[error("it is cut short")]
    Truncated,
    /// The block that begins at this byte is not what was written.
    #[error("it is damaged, in the block at byte {0}")]
    Damaged(u64),
    /// A key, a value or an authority would not serialize.
    #[error("an entry cannot be serialized: {0}")]
    Serialize(String),
    /// It is whole, but its keys, values or authorities do not deserialize as this cache's.
    #[error("its entries are not of this cache's types: {0}")]
    Deserialize(String),
}
