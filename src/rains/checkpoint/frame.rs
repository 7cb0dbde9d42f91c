//! The bytes around a checkpoint's records, and the fields they are made of.
//!
//! `RAINSCKP`, the version (4 bytes), the body's length (8), the body, and the SHA-256 of all
//! before it. Numbers are big-endian.

use sha2::{Digest, Sha256};

use super::CheckpointProblem as Problem;
use crate::rains::Pinning;

const MAGIC: &[u8; 8] = b"RAINSCKP";
const VERSION: u32 = 1;
pub(super) const HEADER_LEN: usize = 20;
const CHECKSUM_LEN: usize = 32;

pub(super) fn seal(body: &[u8]) -> Vec<u8> {
    let length = (body.len() as u64).to_be_bytes();
    let mut file = [&MAGIC[..], &VERSION.to_be_bytes(), &length, body].concat();
    file.extend(Sha256::digest(&file));
    file
}

/// Judges a file by its first bytes and its length, so that a wrong one need not be read.
pub(super) fn check_header(start: &[u8], file_len: u64) -> Result<(), Problem> {
    if !MAGIC.starts_with(&start[..start.len().min(MAGIC.len())]) {
        return Err(Problem::NotACheckpoint);
    }
    let mut header = Reader(start.get(MAGIC.len()..HEADER_LEN).ok_or(Problem::CutOff)?);
    let version = u32::from_be_bytes(header.array()?);
    if version != VERSION {
        return Err(Problem::UnknownVersion(version));
    }
    let expected = header
        .number()?
        .saturating_add((HEADER_LEN + CHECKSUM_LEN) as u64);
    match file_len.cmp(&expected) {
        std::cmp::Ordering::Less => Err(Problem::CutOff),
        std::cmp::Ordering::Equal => Ok(()),
        std::cmp::Ordering::Greater => Err(Problem::TrailingBytes),
    }
}

/// Checks the whole file and returns a reader of its body.
pub(super) fn open(file: &[u8]) -> Result<Reader<'_>, Problem> {
    check_header(file, file.len() as u64)?;
    let (sealed, checksum) = file.split_at(file.len() - CHECKSUM_LEN);
    if Sha256::digest(sealed)[..] != *checksum {
        return Err(Problem::WrongChecksum);
    }
    Ok(Reader(&sealed[HEADER_LEN..]))
}

#[derive(Default)]
pub(super) struct Writer(pub(super) Vec<u8>);

impl Writer {
    pub(super) fn number(&mut self, number: u64) {
        self.0.extend(number.to_be_bytes());
    }

    pub(super) fn bytes(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.0.extend(bytes);
    }

    pub(super) fn pinning(&mut self, pinning: Pinning) {
        self.0.push(u8::from(pinning == Pinning::Pinned));
    }

    pub(super) fn list<T>(&mut self, records: &[T], mut write: impl FnMut(&mut Self, &T)) {
        self.number(records.len() as u64);
        for record in records {
            write(self, record);
        }
    }
}

/// The one place where a checkpoint's bytes are taken, with bounds checked.
pub(super) struct Reader<'a>(&'a [u8]);

const PAST_THE_END: Problem = Problem::Malformed("a record runs past the end");

impl<'a> Reader<'a> {
    fn array<const N: usize>(&mut self) -> Result<[u8; N], Problem> {
        let (first, rest) = self.0.split_first_chunk().ok_or(PAST_THE_END)?;
        self.0 = rest;
        Ok(*first)
    }

    pub(super) fn number(&mut self) -> Result<u64, Problem> {
        self.array().map(u64::from_be_bytes)
    }

    pub(super) fn bytes(&mut self) -> Result<&'a [u8], Problem> {
        let length = usize::try_from(self.number()?).unwrap_or(usize::MAX);
        self.0.split_off(..length).ok_or(PAST_THE_END)
    }

    pub(super) fn pinning(&mut self) -> Result<Pinning, Problem> {
        match self.array()? {
            [0] => Ok(Pinning::Evictable),
            [1] => Ok(Pinning::Pinned),
            _ => Err(Problem::Malformed("a pin is neither 0 nor 1")),
        }
    }

    /// Nothing is reserved for the stated count: each record takes bytes, so a false one runs out.
    pub(super) fn list<T>(
        &mut self,
        mut read: impl FnMut(&mut Self) -> Result<T, Problem>,
    ) -> Result<Vec<T>, Problem> {
        (0..self.number()?).map(|_| read(self)).collect()
    }

    pub(super) fn finish(self) -> Result<(), Problem> {
        let is_done = self.0.is_empty().then_some(());
        is_done.ok_or(Problem::Malformed("bytes follow the last record"))
    }
}
