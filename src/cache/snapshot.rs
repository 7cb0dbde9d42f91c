//! Saving a cache to a file, and filling one from it.

use super::Cache;
use crate::engine::saved::{self, PINNED, Saved};
use crate::raw::{HashRange, Reader};
use crate::snapshot::file::{self, RANKS};
use crate::snapshot::{Restored, SnapshotError, SnapshotProblem};
use crate::time::nanos;
use crate::types::Authority;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::hash::{BuildHasher, Hash};
use std::path::Path;

const _: () = assert!(RANKS == PINNED as usize + 1);

/// A list holds a named authority, since an `Option` could not tell one that is `None` from none.
type Record<K, V, A> = (K, V, Saved, Vec<A>);

fn named(path: &Path) -> impl FnOnce(SnapshotProblem) -> SnapshotError {
    |problem| SnapshotError {
        path: path.to_owned(),
        problem,
    }
}

fn for_each_record<R: DeserializeOwned>(
    mut block: &[u8],
    visit: &mut dyn FnMut(R),
) -> Result<(), SnapshotProblem> {
    while !block.is_empty() {
        visit(ciborium::from_reader(&mut block).map_err(|error| {
            SnapshotProblem::Deserialize(match error {
                ciborium::de::Error::Semantic(_, message) => message,
                other => other.to_string(),
            })
        })?);
    }
    Ok(())
}

impl<K: Hash + Eq, V, S: BuildHasher, A: Authority> Cache<K, V, S, A> {
    /// Writes the entries, stale ones too, to `path`, and returns how many. Each keeps its
    /// deadlines, pin, weight and authority, and a measure of how hot it is.
    ///
    /// The cache stays in use: this walks it as [`iter`](Self::iter) does, and holds under a
    /// mebibyte besides the entry at hand. The file is replaced in one step, once it is on the disk.
    /// The call blocks, so async code should make it on a thread for such work.
    ///
    /// ```
    /// use rainbarrel::Cache;
    ///
    /// # let directory = tempfile::tempdir().unwrap();
    /// # let path = directory.path().join("answers.snapshot");
    /// let answers = Cache::<String, u32>::new(100);
    /// answers.insert("example.ch.".into(), 7);
    /// answers.save_snapshot(&path)?;
    ///
    /// let restarted = Cache::<String, u32>::new(100);
    /// assert_eq!(restarted.load_snapshot(&path)?.stored, 1);
    /// assert_eq!(restarted.get("example.ch."), Some(7));
    /// # Ok::<(), rainbarrel::snapshot::SnapshotError>(())
    /// ```
    ///
    /// # Errors
    /// If the file cannot be written, or an entry does not serialize. An earlier file then stays.
    pub fn save_snapshot(&self, path: impl AsRef<Path>) -> Result<u64, SnapshotError>
    where
        K: Serialize,
        V: Serialize,
        A: Serialize,
    {
        self.save(path.as_ref()).map_err(named(path.as_ref()))
    }

    fn save(&self, path: &Path) -> Result<u64, SnapshotProblem>
    where
        K: Serialize,
        V: Serialize,
        A: Serialize,
    {
        let (engine, mut writer) = (self.engine(), file::Writer::beside(path)?);
        // Read after the file's time, so that the gap can only shorten a lifetime.
        let origin = engine.now();
        let (mut rest, mut count, mut failure) = (HashRange::ALL, 0, None);
        while Reader::new(&engine.map).visit_run(&mut rest, |found| {
            if let (Some((rank, saved, authority)), Some(value)) =
                (saved::save(engine, found.item, origin), found.item.value())
            {
                let record = (found.item.key(), value, saved, authority.as_slice());
                match ciborium::into_writer(&record, writer.records(rank)) {
                    Ok(()) => count += 1,
                    Err(ciborium::ser::Error::Value(message)) => {
                        failure = Some(SnapshotProblem::Serialize(message))
                    }
                    Err(ciborium::ser::Error::Io(error)) => failure = Some(error.into()),
                }
            }
        }) {
            failure
                .take()
                .map_or_else(|| writer.write_full_blocks(), Err)?;
        }
        failure.map_or_else(|| writer.finish(path), Err)?;
        Ok(count)
    }

    /// Adds the entries of a [snapshot](Self::save_snapshot): the pinned ones, and then the hottest
    /// first, as far as the cache and each quota have room. A key that has a fresh value keeps it.
    ///
    /// The time since the save, by the system's clock, counts against each lifetime. The cache may
    /// be in use, but what is removed from it during this call can come back. The call blocks.
    ///
    /// # Errors
    /// If the file is missing, damaged, or holds other types. The whole of it is checked first, so
    /// the cache is then unchanged.
    pub fn load_snapshot(&self, path: impl AsRef<Path>) -> Result<Restored, SnapshotError>
    where
        K: DeserializeOwned,
        V: DeserializeOwned,
        A: DeserializeOwned,
    {
        self.load(path.as_ref()).map_err(named(path.as_ref()))
    }

    fn load(&self, path: &Path) -> Result<Restored, SnapshotProblem>
    where
        K: DeserializeOwned,
        V: DeserializeOwned,
        A: DeserializeOwned,
    {
        let mut check = |block: &[u8]| for_each_record::<Record<K, V, A>>(block, &mut drop);
        let (engine, mut reader) = (self.engine(), file::Reader::open(path, &mut check)?);
        let origin = engine.now().saturating_sub(nanos(reader.age()));
        let (mut restored, mut stored) = (Restored::default(), [const { Vec::new() }; RANKS]);
        for rank in (0..=PINNED).rev() {
            let mut restore = |(key, value, saved, mut authority): Record<K, V, A>| {
                let (hash, recorded) = (self.inner.hash(&key), (rank, saved, authority.pop()));
                match saved::restore(engine, (hash, key, value), recorded, origin) {
                    saved::Restored::Stored => stored[usize::from(rank)].push(hash),
                    saved::Restored::Expired => restored.expired += 1,
                    saved::Restored::Skipped => restored.skipped += 1,
                }
            };
            reader.read_rank(rank, &mut |block| for_each_record(block, &mut restore))?;
        }
        for (rank, hashes) in (0..PINNED).zip(&stored) {
            saved::warm(engine, rank, hashes);
        }
        restored.stored = stored.iter().map(|hashes| hashes.len() as u64).sum();
        Ok(restored)
    }
}
