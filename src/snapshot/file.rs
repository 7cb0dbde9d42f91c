//! The file of a snapshot: a header, and blocks of records. `docs/snapshots.md` has the layout.

use super::error::SnapshotProblem;
use crc::{CRC_32_ISCSI, Crc, Table};
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};
use tempfile::NamedTempFile;

const MAGIC: &[u8] = b"rainbarrel snapshot\n";
const VERSION: u16 = 1;
/// A block's kind is the rank of its records, or one of these.
const START: u8 = 0xfe;
const END: u8 = 0xff;
pub(crate) const RANKS: usize = 9;
/// A block is written once it has this many bytes.
const BLOCK_BYTES: usize = 64 << 10;
/// The kind and the length before a block's contents, and the checksum after them.
const HEAD: usize = 5;
const TAIL: usize = 4;

static CHECKSUM: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISCSI);

fn checksum(head: &[u8], contents: &[u8]) -> [u8; TAIL] {
    let mut digest = CHECKSUM.digest();
    digest.update(head);
    digest.update(contents);
    digest.finalize().to_le_bytes()
}

fn unix_time() -> Duration {
    (SystemTime::UNIX_EPOCH.elapsed()).unwrap_or_default()
}

fn directory_of(path: &Path) -> &Path {
    let parent = path.parent().filter(|dir| !dir.as_os_str().is_empty());
    parent.unwrap_or(Path::new("."))
}

/// If it is dropped unfinished, its file is removed.
pub(crate) struct Writer {
    file: NamedTempFile,
    /// The records of each rank that are not yet written.
    unwritten: [Vec<u8>; RANKS],
    blocks: u64,
}

impl Writer {
    /// The snapshot's time is that of this call.
    pub(crate) fn beside(path: &Path) -> Result<Self, SnapshotProblem> {
        let started = unix_time().as_nanos() as u64;
        let file =
            (tempfile::Builder::new().prefix(".snapshot-")).tempfile_in(directory_of(path))?;
        let mut writer = Self {
            file,
            unwritten: Default::default(),
            blocks: 0,
        };
        writer
            .file
            .write_all(&[MAGIC, &VERSION.to_le_bytes()].concat())?;
        writer.write_block(START, &started.to_le_bytes())?;
        Ok(writer)
    }

    /// Where the next record of this rank goes.
    pub(crate) fn records(&mut self, rank: u8) -> &mut Vec<u8> {
        &mut self.unwritten[usize::from(rank)]
    }

    pub(crate) fn write_full_blocks(&mut self) -> Result<(), SnapshotProblem> {
        self.write_blocks_of(BLOCK_BYTES)
    }

    fn write_blocks_of(&mut self, least: usize) -> Result<(), SnapshotProblem> {
        for rank in 0..RANKS {
            if self.unwritten[rank].len() >= least {
                let records = std::mem::take(&mut self.unwritten[rank]);
                self.write_block(rank as u8, &records)?;
            }
        }
        Ok(())
    }

    fn write_block(&mut self, kind: u8, contents: &[u8]) -> Result<(), SnapshotProblem> {
        let too_long = |_| SnapshotProblem::Serialize("it takes 4 GiB or more".into());
        let length = u32::try_from(contents.len()).map_err(too_long)?;
        let head = [&[kind], &length.to_le_bytes()[..]].concat();
        for part in [&head, contents, &checksum(&head, contents)] {
            self.file.write_all(part)?;
        }
        self.blocks += 1;
        Ok(())
    }

    /// Puts the file in the place of `path`, in one step.
    pub(crate) fn finish(mut self, path: &Path) -> Result<(), SnapshotProblem> {
        self.write_blocks_of(1)?;
        self.write_block(END, &self.blocks.to_le_bytes())?;
        self.file.as_file().sync_all()?;
        self.file.persist(path).map_err(io::Error::from)?;
        // The new name must reach the disk too. Other systems cannot open a directory.
        if cfg!(unix) {
            File::open(directory_of(path))?.sync_all()?;
        }
        Ok(())
    }
}

pub(crate) struct Reader {
    file: File,
    length: u64,
    /// The last block that was read.
    contents: Vec<u8>,
    /// Where each rank's blocks begin.
    blocks: [Vec<u64>; RANKS],
    saved_at: Duration,
}

/// Is given the records of one block.
type Visit<'a> = dyn FnMut(&[u8]) -> Result<(), SnapshotProblem> + 'a;

impl Reader {
    /// Reads the whole file, and has `check` look at every block of records.
    pub(crate) fn open(path: &Path, check: &mut Visit<'_>) -> Result<Self, SnapshotProblem> {
        // Asked first, since opening a pipe waits for its other end.
        if !path.metadata()?.is_file() {
            return Err(SnapshotProblem::NotASnapshot);
        }
        let file = File::open(path)?;
        let mut reader = Self {
            length: file.metadata()?.len(),
            file,
            contents: Vec::new(),
            blocks: Default::default(),
            saved_at: Duration::ZERO,
        };
        let mut start = reader.read_header()?;
        for index in 0.. {
            let (kind, next) = reader.read_block(start)?;
            let number = reader.contents[..].try_into().map(u64::from_le_bytes);
            match (index, kind, number) {
                (0, START, Ok(nanos)) => reader.saved_at = Duration::from_nanos(nanos),
                (1.., END, Ok(blocks)) if blocks == index && next == reader.length => break,
                (1.., rank, _) if usize::from(rank) < RANKS => {
                    check(&reader.contents)?;
                    reader.blocks[usize::from(rank)].push(start);
                }
                _ => return Err(SnapshotProblem::Damaged(start)),
            }
            start = next;
        }
        Ok(reader)
    }

    /// Returns its length.
    fn read_header(&mut self) -> Result<u64, SnapshotProblem> {
        let (mut header, length) = (Vec::new(), (MAGIC.len() + size_of_val(&VERSION)) as u64);
        (&self.file).take(length).read_to_end(&mut header)?;
        match header.strip_prefix(MAGIC) {
            Some(&[low, high]) => match u16::from_le_bytes([low, high]) {
                VERSION => Ok(length),
                other => Err(SnapshotProblem::UnknownVersion(other)),
            },
            None if !MAGIC.starts_with(&header) => Err(SnapshotProblem::NotASnapshot),
            _ => Err(SnapshotProblem::Truncated),
        }
    }

    /// Returns its kind, and where the next begins.
    fn read_block(&mut self, start: u64) -> Result<(u8, u64), SnapshotProblem> {
        let (mut head, mut tail) = ([0; HEAD], [0; TAIL]);
        let framed = start + (HEAD + TAIL) as u64;
        let room = (self.length.checked_sub(framed)).ok_or(SnapshotProblem::Truncated)?;
        self.file.seek(SeekFrom::Start(start))?;
        self.file.read_exact(&mut head)?;
        let [kind, length @ ..] = head;
        let length = u64::from(u32::from_le_bytes(length));
        if length > room {
            return Err(SnapshotProblem::Truncated);
        }
        self.contents.clear();
        (&self.file).take(length).read_to_end(&mut self.contents)?;
        self.file.read_exact(&mut tail)?;
        match tail == checksum(&head, &self.contents) {
            true => Ok((kind, framed + length)),
            false => Err(SnapshotProblem::Damaged(start)),
        }
    }

    /// The time since the save began, or zero if the system's clock has been set back.
    pub(crate) fn age(&self) -> Duration {
        unix_time().saturating_sub(self.saved_at)
    }

    pub(crate) fn read_rank(
        &mut self,
        rank: u8,
        visit: &mut Visit<'_>,
    ) -> Result<(), SnapshotProblem> {
        for start in std::mem::take(&mut self.blocks[usize::from(rank)]) {
            self.read_block(start)?;
            visit(&self.contents)?;
        }
        Ok(())
    }
}
